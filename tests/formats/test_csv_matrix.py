import contextlib
import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from lsketch.errors import InputError
from lsketch.formats import packed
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
    with pytest.raises(InputError, match="line 1: '1.234' could be 1.234 or 1234.*data.decimal"):
        read("1.234;5\n7;2.500\n")
    assert read("1.234;5\n7;2.500\n", decimal=",") == [[1234, 5], [7, 2500]]
    assert read("1.234,5\n7,2.500\n") == [[1.234, 5], [7, 2.5]]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (BODY + "4,5", 4),
        ("4,5\n" + BODY, 1),
        (",4.5,5\n" + BODY, 1),
        ("4,oops,5\n" + BODY, 1),
        ("NA,NA,NA\n" + BODY, 1),
        (BODY + "#N/A,4,5\n", 4),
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


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_file_is_read_once(tmp_path, monkeypatch, encoding, pack):
    path = tmp_path / "matrix.csv"
    path.write_bytes(pack(("µm,b,c\n" + BODY * 5000).encode(encoding)))
    positions = []

    @contextlib.contextmanager
    def recording(*args):
        with open(*args, buffering=0) as stream:
            yield stream
            positions.append(stream.tell())

    monkeypatch.setattr(packed, "open", recording, raising=False)
    assert read_csv_matrix(path).tolist() == MATRIX * 5000
    assert sum(positions) <= path.stat().st_size + 10  # the first bytes tell whether it is compressed


@pytest.mark.parametrize("encoding", ["gbk", "euc_kr", "big5", "shift_jis"])
def test_east_asian_labels_that_are_partly_valid_utf_8_are_read(encoding, tmp_path):
    rows = "".join(f"{label},{at}.5,0.25\n" for at, label in enumerate(["模式", "一品", "平原", "小模型"]))
    (tmp_path / "a.csv").write_text(f"名,水平,位置\n{rows}", encoding=encoding)
    assert read_csv_matrix(tmp_path / "a.csv").tolist() == [[at + 0.5, 0.25] for at in range(4)]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("a,species,b\n1.5,cat,2\n0.5,dog,3\n", r"column 2 'species' \(such as 'cat'\)"),
        ("1,5;2,5;yes\n0,5;3,5;no\n", r"column 3 \(such as 'yes'\)"),
        ("a b\nx 1.5 2020-01-01\ny 0.5 2020-01-02\n", "column 3 'b'"),
    ],
)
def test_a_column_of_words_is_named(text, named, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=named):
        read_csv_matrix(tmp_path / "a.csv")
