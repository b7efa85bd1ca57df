"""Lines that are easily lost or misread, and compressed text, in every reader of text."""

import bz2
import gzip
import lzma

import numpy as np
import pytest

from lsketch.cli.config_file import read_config
from lsketch.data.graphs import GraphData
from lsketch.data.matrices import MatrixFiles
from lsketch.data.reviews import ReviewData
from lsketch.errors import InputError, LsketchWarning
from lsketch.formats.kinds.choice import kinds_that_read
from tests.tiny_files import write_reviews

MTX = "%%MatrixMarket matrix coordinate real general\n2 2 {}\n{}\n"


@pytest.fixture
def read(tmp_path):
    def read(kind, name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return kind(path=str(tmp_path / name), **options).collection

    return read


def entries(collection):
    return [(matrix.toarray() if hasattr(matrix, "toarray") else matrix).tolist() for matrix in collection.matrices]


@pytest.mark.parametrize(
    "text",
    [
        "sample,400.5,410.5,420.5,430.5\na,.1,.7,.3,.4\nb,.5,.2,.9,.1\n",
        "cm-1;4000,2;3991,7;3970,1;3000\na;0,1;0,7;0,3;0,4\nb;0,5;0,2;0,9;0,1\n",
        "0.25,0.5,0.75,1.0\n.1,.7,.3,.4\n.5,.2,.9,.1\n",
        "id,nm,nm,nm,nm\nat,400.5,410.5,420.5,430.5\na,.1,.7,.3,.4\nb,.5,.2,.9,.1\n",
    ],
)
def test_a_row_of_wavelengths_is_asked_about(read, text):
    with pytest.raises(InputError, match="data.header"):
        read(MatrixFiles, "a.csv", text)
    found = read(MatrixFiles, "a.csv", text, header=True)
    assert entries(found) == [[[0.1, 0.7, 0.3, 0.4], [0.5, 0.2, 0.9, 0.1]]]


def test_a_column_of_times_is_asked_about_and_a_shuffled_index_is_left_out(read):
    with pytest.raises(InputError, match="data.index_column"):
        read(MatrixFiles, "a.csv", "t,a,b\n0.0,.3,.1\n0.5,.9,.2\n1.0,.4,.8\n1.5,.1,.7\n")
    assert read(MatrixFiles, "a.csv", ",0,1,2\n5,.1,.7,.3\n2,.5,.2,.9\n1,.4,.6,.8\n3,.3,.1,.2\n").shape == (4, 3)


def test_rows_that_start_like_comments_are_read_or_counted(read):
    text = "name,a,b\nheight,.1,.7\n% fat,.5,.2\n# visits,3,1\n# a remark\nage,.4,.6\n"
    assert entries(read(MatrixFiles, "a.csv", text)) == [[[0.1, 0.7], [0.5, 0.2], [3, 1], [0.4, 0.6]]]
    assert read(MatrixFiles, "a.csv", text, comments=True).shape == (2, 2)
    notes = read(MatrixFiles, "a.csv", ".1,.7\n# .5,.2\n,\n.4,.6\n").notes
    assert "Skipped 2 empty or commented row(s)" in notes[0]


def test_empty_cells_are_missing_values(read):
    text = "a,b,c\n.1,,.3\n.9,NA,\n.5,.2,.4\n"
    assert entries(read(MatrixFiles, "a.csv", text, fill=7)) == [[[0.1, 7, 0.3], [0.9, 7, 7], [0.5, 0.2, 0.4]]]


@pytest.mark.parametrize("size", [9, 60])
def test_smooth_matrices_are_not_taken_for_labels_but_doubtful_tables_are_asked_about(read, size):
    x = np.linspace(0, 1, size)
    for A in (np.exp(-(np.subtract.outer(x, x) ** 2) / 0.1), abs(np.subtract.outer(x, x)), np.outer(x + 1, x + 2)):
        assert entries(read(MatrixFiles, "a.csv", "\n".join(",".join(map(str, row)) for row in A))) == [A.tolist()]
    for text in ("443.1,490.2,560.5\n" + ".1,.7,.3\n" * 6, "country,2019,2020\nFR,11.5,2.1\nDE,3.2,4\n"):
        with pytest.raises(InputError, match="data.header"):
            read(MatrixFiles, "a.csv", text)
    for text in ("time,a\n0.0,.2\n0.1,.4\n0.2,.6\n", "NO,NO2\n12.1,30.2\n11.5,29.0\n"):
        with pytest.raises(InputError, match="data.index_column"):
            read(MatrixFiles, "a.csv", text)


def test_matrix_market_takes_plus_signs_and_loses_no_number(read):
    assert entries(read(MatrixFiles, "a.mtx", MTX.format(1, "+1 2 +1.5e+02"))) == [[[0, 150], [0, 0]]]
    assert "Summed 1 repeated" in read(MatrixFiles, "a.mtx", MTX.format(2, "1 1 1\n1 1 2")).notes[0]
    for body in ("1 2 3 4", "1 2 1.5.5", "1 2 1-2", "1 1 1\n2 2 2"):
        with pytest.raises(InputError, match="a.mtx, line"):
            read(MatrixFiles, "a.mtx", MTX.format(1, body))


def test_edges_that_start_like_comments_are_counted_and_can_be_read(read):
    text = "a b\n#python b\nb #python\n"
    assert "Skipped 1 comment line(s)" in read(GraphData, "a.edges", text).notes[0]
    assert read(GraphData, "a.edges", text, comments=False)[0].nnz == 3


def test_networkx_and_snap_files_are_read(read, tmp_path):
    assert read(GraphData, "a.txt", "0 1 {}\n1 2 {}\n")[0].nnz == 2
    with pytest.raises(InputError, match="data.drop_attributes"):
        read(GraphData, "b.txt", "0 1 {'weight': 2}\n1 2 {}\n")
    with pytest.raises(InputError, match="separator inside an id"):
        read(GraphData, ".cities", "a,b\nNew York,Boston\nb,c\n", drop_attributes=True)
    assert kinds_that_read(tmp_path)[0] == "graphs"
    (tmp_path / "README.txt").write_text("About these graphs")
    found = GraphData(path=str(tmp_path), drop_attributes=True).collection
    assert (found.names, found.notes) == (["a", "b"], ["Left out the attributes of 1 edge(s) of b.txt."])


def test_stray_quotes_lose_no_review(read):
    text = 'business_id\ttext\na\t"Best kettle\nb\tlid broke\nc\tshelf of 12"\nd\t"Hot" soup\ne\t"tea\nf\tjam\n'
    assert read(ReviewData, "a.tsv", text).names == list("abcdef")
    commas = text.replace("\t", ",").replace('"Hot"', "hot")
    assert read(ReviewData, "a.csv", commas).names == list("adef")
    assert read(ReviewData, "a.csv", commas, quoted=False).names == list("abcdef")


def test_a_guessed_encoding_is_noted(read, tmp_path):
    assert "data.encoding" in read(GraphData, "a.edges", b"caf\xe9 b\nb caf\xe9\n").notes[0]
    assert "data.encoding" in read(MatrixFiles, "a.csv", b"\xb5m,b\n.3,.1\n").notes[0]
    (tmp_path / "a.yaml").write_text("data: {path: Köln}", encoding="cp1252")
    with pytest.warns(LsketchWarning, match="a.yaml is not UTF-8"):
        read_config(tmp_path / "a.yaml")


@pytest.mark.parametrize(("suffix", "library"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma)])
def test_compressed_text_reads_as_plain_text_does_unless_it_is_cut_off(read, tmp_path, suffix, library):
    reviews = write_reviews(tmp_path / "plain.json", groups=6).read_bytes()
    texts = [(ReviewData, "a.json", reviews), (GraphData, "a.txt", b"1 2\r\n2 3\r\n")]
    texts += [
        (MatrixFiles, "a.mtx", MTX.format(1, "1 2 3").encode()),
        (MatrixFiles, "a.csv", ".5;.1\r".encode("utf-16")),
    ]
    for kind, name, content in texts:
        plain, unpacked = read(kind, name, content), read(kind, name + suffix, library.compress(content))
        assert (entries(unpacked), unpacked.names) == (entries(plain), plain.names)
        with pytest.raises(InputError, match="cut off"):
            read(kind, name + suffix, library.compress(content)[:-9])


def test_the_limits_hold_after_unpacking(read, monkeypatch):
    monkeypatch.setattr("lsketch.formats.failures.MAX_SIDE", 1000)
    with pytest.raises(InputError, match="the limit is 1,000"):
        read(MatrixFiles, "a.csv.gz", gzip.compress(b"1,2\n" * 2000))
    monkeypatch.undo()
    monkeypatch.setattr("lsketch.formats.text.FREE_TEXT_BYTES", 1 << 20)
    for kind in (GraphData, ReviewData):
        with pytest.raises(InputError, match="past the limit of 250 times"):
            read(kind, "a.csv.gz", gzip.compress(b"1,2\n" * (1 << 20)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends_make_no_difference(read, tmp_path, encoding, end):
    texts = [(GraphData, "a.edges", "é b\nb c\nc é\n"), (MatrixFiles, "a.csv", "µ;b\n0,5;2\n7;1,5\n")]
    texts += [(ReviewData, "r.csv", "business_id;text\n" + "".join(f"{name};café soup\n" for name in "abc"))]
    for kind, name, text in texts:
        assert entries(read(kind, name, text.replace("\n", end).encode(encoding))) == entries(read(kind, name, text))
    (tmp_path / "a.yaml").write_bytes(f"# é{end}model:{end}  rank: 3{end}".encode(encoding))
    assert read_config(tmp_path / "a.yaml") == {"model.rank": 3}
