"""`pca` on CSV files: which columns are data, and what becomes of the names."""

import base64
import csv
import re
from pathlib import Path

import numpy as np
import pytest

from tests.commands import assert_decomposes, pca, run

TABLE = np.random.default_rng(0).random((8, 3)).round(3)
IDS = [109, 11, 115, 12, 140, 7, 130, 2]
WORDS = ["ripe", "green"] * 4
NAMES = [f"plot {letter}" for letter in "abcdefgh"]


def write(header, before=None, after=None, end="", table=TABLE):
    columns = [*([before] if before else []), *table.T, *([after] if after else [])]
    lines = [header] * bool(header) + [",".join(map(str, cells)) for cells in zip(*columns, strict=True)]
    Path("a.csv").write_text("\n".join(lines) + "\n" + end, encoding="utf-8")
    return "a.csv"


def rows(file):
    with open(file, encoding="utf-8", newline="") as stream:
        return list(csv.reader(stream))


FILES = {
    "sample_id": ("sample_id,a,b,c", IDS),
    "PatientID last": ("a,b,c,PatientID", None, IDS),
    "ids as floats": ("Sample ID,a,b,c", [f"{each}.0" for each in IDS]),
    "classes": ("a,b,c,class", None, WORDS),
    "classes with gaps": ("a,b,c,class", None, ["ripe", "", "NA", "green"] * 2),
    "classes without a header": ("", None, WORDS),
    "names and dates": ("name,a,b,c,day", NAMES, [f"2020-01-0{day}" for day in range(1, 9)]),
    "a note of two lines": ("a,b,c,note", None, ['"fine,\nripe"', "green"] * 4),
    "empty rows": ("name,a,b,c", NAMES, None, ",,,\n,,,\n"),
    "trailing commas": ("a,b,c,", None, [""] * 8),
    "an empty column of notes": ("a,b,c,notes", None, [""] * 8),
    "mixed header": (",sugar,0,1", list(range(8))),
    "mixed header with a corner": ("name,sugar,400,410", NAMES),
}


@pytest.mark.parametrize("fill", [[], ["--data.fill", "mean"]], ids=["", "fill"])
@pytest.mark.parametrize("name", FILES)
def test_only_the_measurements_are_decomposed(name, fill, no_report):
    assert_decomposes(pca(write(*FILES[name]), *fill), TABLE)


@pytest.mark.parametrize(
    ("file", "option", "value"),
    [
        (("a,b,c,target", None, [0, 1] * 4), "label_columns", "[target]"),
        (("sample_id,a,b,c,class", IDS, [0, 1] * 4), "label_columns", "[class]"),
        (("sample_no,a,b,c", IDS), "label_columns", "sample_no"),
        (("a,b,c,code", None, ["A1", "B2", "C3", "7"] * 2), "label_columns", "[3]"),
        (("a,b,c,SEQN", None, list(range(1001, 1009))), "label_columns", "SEQN"),
        (("a,b,c,wavelength", None, [400.5 + step**2 for step in range(8)]), "label_columns", "wavelength"),
        (("customerid,a,b,c", IDS), "label_columns", "customerid"),
        (("Sample Name,a,b,c", IDS), "label_columns", "0"),
        (("sugar,0,1",), "header", "true"),
        (("7,3,5,class", None, WORDS), "header", "true"),
    ],
)
def test_what_may_be_labels_gets_a_question(file, option, value, refused, no_report):
    assert f"data.{option}" in refused("pca", write(*file), "--out", "out")
    assert_decomposes(pca("a.csv", f"--data.{option}", value), TABLE)


def test_a_column_can_be_left_out_or_kept(refused, no_report):
    assert_decomposes(pca(write("a,b,c"), "--data.label_columns", "b"), TABLE[:, ::2])
    assert "'a, b, c'" in refused("pca", "a.csv", "--out", "other", "--data.label_columns", "[d]")
    assert_decomposes(pca(write("a,b,c,id", None, IDS), "--data.label_columns", "[]"), np.c_[TABLE, IDS])


def test_gaps_in_the_last_column_are_gaps(refused, no_report):
    holed = TABLE.astype(str)
    holed[3:, 2] = ""
    assert "--data.fill" in refused("pca", write("a,b,c", table=holed), "--out", "out")
    assert_decomposes(pca("a.csv", "--data.fill", 0), np.where(holed == "", 0, TABLE))


def test_a_share_of_standardized_variance_chooses_the_rank(no_report):
    scaled = TABLE * [1, 1000, 0.001]
    assert run("pca", "--standardize", write("a,b,c", table=scaled), "--rank", 0.6, "--out", "out") == 0
    found = np.load("out/pca.npz")
    shares = np.linalg.eigvalsh(np.corrcoef(scaled.T))[::-1] / 3
    np.testing.assert_allclose(found["explained_variance_ratio"], shares[: np.searchsorted(shares.cumsum(), 0.6) + 1])
    np.testing.assert_allclose(found["scale"], scaled.std(axis=0))


@pytest.mark.draws
def test_names_stay_text_in_the_page_and_the_tables():
    names = ["007", "=1+1", "<script>x</script>", "$\\frac$", "色", "-a", "NA", "h"]
    results = pca(write("name,<b>a,@b,$c^$,kind", names, WORDS))
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert not re.search("<script|<b>|https?:", page)
    largest = np.abs(results["modes"][0]).argmax()
    assert f"<td>0</td><td>{['&lt;b&gt;a', '@b', '$c^$'][largest]} ({results['modes'][0, largest]:+.2f})" in page
    scores_plot = base64.b64decode(re.search(r'first two scores" src="data:image/svg\+xml;base64,([^"]*)', page)[1])
    assert all(f">{word}<" in scores_plot.decode() for word in ("色", "$\\frac$", "ripe", "kind"))
    header, *scores = rows("out/pca-scores.csv")
    assert header == ["name", "kind", "mode 0", "mode 1"]
    assert [row[0] for row in scores] == ["007", "'=1+1", *names[2:5], "'-a", "NA", "h"]
    np.testing.assert_array_equal(np.float64([row[2:] for row in scores]), results["scores"])
    assert [row[0] for row in rows("out/pca-loadings.csv")] == ["column", "<b>a", "'@b", "$c^$"]


@pytest.mark.parametrize("header", ["", "name\ta\tb\tc\n", "plot name\ta\tb\tc\n"])
@pytest.mark.parametrize("label", ["wine {}", "{} May 2020", "pH 7.{}"])
def test_numbers_in_labels_between_tabs_are_no_data(header, label, no_report):
    lines = ("\t".join([label.format(number), *map(str, row)]) for number, row in zip(IDS, TABLE, strict=True))
    Path("a.tsv").write_text(header + "\n".join(lines))
    assert_decomposes(pca("a.tsv"), TABLE)
