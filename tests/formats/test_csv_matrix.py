import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from lsketch.errors import InputError
from lsketch.formats.csv_matrix import CsvReader

MATRIX = [[1.5, -2, 1234.5], [0.25, 7, 3], [9, 8.5, -1]]
BODY = "1.5,-2,1234.5\n0.25,7,3\n9,8.5,-1\n"


def read_csv_matrix(path, **options):
    return CsvReader(**options).read(path, []).array.values


def indexed(*labels):
    return "".join(f"{label},{line}\n" for label, line in zip(labels, BODY.split(), strict=True))


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "matrix.csv").write_text(text, encoding="utf-8")
        return read_csv_matrix(tmp_path / "matrix.csv", **options).tolist()

    return read


SAME = {
    "clean": BODY,
    "tabs": BODY.replace(",", "\t"),
    "aligned": "  1.5   -2  1234.5\n 0.25    7       3\n    9  8.5      -1\n",
    "decimal commas": "1,5;-2;1234,5\n0,25;7;3\n9;8,5;-1\n",
    "quoted decimal commas": '"1,5",-2,"1234,5"\n"0,25",7,3\n9,"8,5",-1\n',
    "thousands point": "1,5;-2;1.234,5\n0,25;7;3\n9;8,5;-1\n",
    "thousands space": "1,5;\u22122;1\xa0234,5\n0,25;7;3\n9;8,5;-1\n",
    "thousands comma": BODY.replace("1234.5", '"1,234.5"'),
    "excel hint": "sep=;\n" + BODY.replace(",", ";"),
    "header": "a,b,c\n" + BODY,
    "title and header": "Run 5, May 2024\n\na,b,c\n" + BODY,
    "padded title": "Results,,\n,,\n" + BODY + ",,\n",
    "comments": "# made by hand\n" + BODY.replace("\n", "\n\n# more\n"),
    "trailing delimiter": BODY.replace("\n", ",\n"),
    "pandas": ",0,1,2\n" + indexed(0, 1, 2),
    "pandas with names": ",a,b,c\n" + indexed(7, 3, 5),
    "named index": "id,a,b,c\n" + indexed(1, 2, 3),
    "labels": indexed("x", "y", "z"),
    "dates": "day,a,b,c\n" + indexed("01.02.2024", "2024-02-02", "3/2/24"),
    "r": '"a","b","c"\n' + indexed('"1"', '"2"', '"3"'),
}


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them_give_the_same_matrix(read, name):
    assert read(SAME[name]) == MATRIX


@pytest.mark.parametrize(
    ("text", "option"),
    [
        ("0,1,2\n" + BODY, "header"),
        ("Run 5, May, by us\n0,1,2\n" + BODY, "header"),
        ("400,410,425\n" + BODY, "header"),
        ("name,2019,2020,2021\n" + indexed("x", "y", "z"), "header"),
        (indexed(0, 1, 2), "index_column"),
        ("t,a,b,c\n" + indexed(1, 2, 3), "index_column"),
    ],
)
def test_numbers_that_may_be_labels_need_an_option(read, text, option):
    with pytest.raises(InputError, match=f"Set data.{option} to true or false"):
        read(text)
    assert read(text, **{option: True}) == MATRIX
    assert np.size(read(text, **{option: False})) == 12


def test_an_ambiguous_separator_needs_the_decimal_option(read):
    with pytest.raises(InputError, match="line 1: the mark in '1.234' could be.*data.decimal"):
        read("1.234;5\n7;2.500\n")
    assert read("1.234;5\n7;2.500\n", decimal=",") == [[1234, 5], [7, 2500]]
    assert read("1.234,5\n7,2.500\n") == [[1.234, 5], [7, 2.5]]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (BODY + "4,5", 4),
        ("4,5\n" + BODY, 1),
        ("4,oops,5\n" + BODY, 1),
        (BODY + "4,1_0,5\n", 4),
        (indexed("5%", "6%", "7%"), 1),
        (indexed("x", "y", "Total"), 3),
    ],
)
def test_a_bad_row_is_named_never_dropped(read, text, line):
    with pytest.raises(InputError, match=f"matrix.csv, line {line}:"):
        read(text)


@given(
    arrays(float, st.tuples(st.integers(2, 5), st.integers(2, 5)), elements=st.floats(allow_nan=False)),
    st.sampled_from([",.", ";,", "\t,", " .", "|."]),
)
def test_any_matrix_reads_back_exactly(tmp_path_factory, matrix, style):
    path = tmp_path_factory.getbasetemp() / "matrix.csv"
    path.write_text("\n".join(style[0].join(f"{value:.17e}".replace(".", style[1]) for value in row) for row in matrix))
    np.testing.assert_array_equal(read_csv_matrix(path), matrix)


@pytest.mark.parametrize("name", SAME)
def test_the_resolved_options_read_the_file_the_same_way(tmp_path, name):
    (tmp_path / "a.csv").write_text(SAME[name], encoding="utf-8")
    options = CsvReader().read(tmp_path / "a.csv", []).tags["options"]
    assert None not in [options[each] for each in ("delimiter", "decimal", "index_column", "label_columns", "encoding")]
    assert read_csv_matrix(tmp_path / "a.csv", **options).tolist() == MATRIX


@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t"])
def test_numbers_in_labels_are_no_data(read, delimiter):
    text = "a,site,sample_id,b\n0.5,plot 12,17,2\n1.5,plot 3,4,1\n2.5,plot 8,9,7\n".replace(",", delimiter)
    assert read(text) == [[0.5, 2], [1.5, 1], [2.5, 7]]


def test_numbers_in_labels_can_be_taken_for_data(read):
    assert read("sample_id,a\n17,0.5\n4,1.5\n", numeric_labels=False) == [[17, 0.5], [4, 1.5]]
    assert read("plot 12\t0.5\nplot 3\t1.5\n", numeric_labels=False) == [[12, 0.5], [3, 1.5]]
    assert read("15 400.5\n6 410.5\n") == [[15, 400.5], [6, 410.5]]


def test_a_row_of_units_does_not_hide_the_header(read):
    assert read("sample_id,a,b\nnone,kg,m\n17,0.5,2\n4,1.5,1\n") == [[0.5, 2], [1.5, 1]]


def test_a_quote_that_is_never_closed_loses_no_row(read):
    with pytest.raises(InputError, match="line 2: a quote is never closed"):
        read('1,2,a\n3,4,"b\n5,6,c\n')


def test_empty_cells_are_nan(read):
    np.testing.assert_equal(
        read("a,b,c\n,4.5,5\nNA,NA,NA\n#N/A,4,\n"), [[np.nan, 4.5, 5], [np.nan] * 3, [np.nan, 4, np.nan]]
    )


def test_words_among_numbers_are_named(read):
    with pytest.raises(InputError, match=r"column 2 'code' \(such as 'A1'\).*label_columns"):
        read("a,code\n1.5,A1\n0.5,B2\n0.7,7\n")


def test_a_border_of_empty_cells_is_skipped_or_missing(read):
    text = ",,,\n,.1,.7,\n,,,\n,.5,.2,\n"
    assert read(text) == [[0.1, 0.7], [0.5, 0.2]]
    for headings in ("", "Run 5,,,\n,,,\na,b,c,d\n"):
        filled = np.nan_to_num(read(headings + text, gaps=True), nan=9)
        assert filled.tolist() == [[9, 9, 9, 9], [9, 0.1, 0.7, 9], [9, 9, 9, 9], [9, 0.5, 0.2, 9]]
