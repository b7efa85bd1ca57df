import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.feature_extraction.text import TfidfVectorizer

from lsketch.data.reviews import ReviewData
from lsketch.errors import InputError
from lsketch.formats.kinds.reviews import ReviewReader
from tests.tiny_files import write_reviews

pytestmark = pytest.mark.filterwarnings("error")

CSV = 'business_id,stars,text\na,4,"Nice café, ""really""\n# one"\nb,5,Great food\n'
REVIEWS = [("a", 'Nice café, "really"\n# one'), ("b", "Great food")]


def json_lines(reviews):
    return "".join(
        json.dumps({"business_id": group, "text": text}, ensure_ascii=False) + "\n" for group, text in reviews
    )


def parse(tmp_path, text):
    (tmp_path / "reviews").write_text(text, encoding="utf-8")
    notes = []
    return list(ReviewReader().reviews(tmp_path / "reviews", "utf-8", notes)), notes


def test_matrices_are_scikit_learns_tf_idf_fitted_on_the_training_groups(tmp_path):
    path = write_reviews(tmp_path / "reviews.json")
    data = ReviewData(path=str(path), terms=40, documents=25)
    found = data.read()
    records = [json.loads(line) for line in path.read_text().splitlines()]
    texts = [[record["text"] for record in records if record["business_id"] == name][:25] for name in found.names]
    reference = TfidfVectorizer(vocabulary=data.fitted["vocabulary"])
    reference.fit([text for index in data.split_of(12).train for text in texts[index]])
    assert (found.names, found.shape) == ([f"shop{index}" for index in range(12)], (40, 25))
    assert data.fitted["vocabulary"][0] == "word0"
    for matrix, group in zip(found.matrices, texts, strict=True):
        assert (matrix.format, matrix.dtype) == ("csr", np.float32)
        np.testing.assert_allclose(matrix.toarray(), reference.transform(group).T.toarray(), atol=1e-6)


def test_held_out_words_and_stop_words_stay_out_of_the_vocabulary(tmp_path):
    (tmp_path / "reviews.json").write_text(json_lines((group, f"the only{group}") for group in range(10)))
    data = ReviewData(path=str(tmp_path / "reviews.json"))
    assert data.read().shape == (7, 800)
    assert data.fitted["vocabulary"] == [f"only{group}" for group in data.split_of(10).train]


def test_a_stored_vocabulary_serves_a_single_new_group(tmp_path):
    (tmp_path / "new.json").write_text(json_lines([("new", "soup tea pie"), ("new", "pie")]))
    data = ReviewData(path=str(tmp_path / "new.json"), documents=3)
    data.fitted = {"vocabulary": ["tea", "cake", "soup"], "idf": [3.0, 1.0, 4.0]}
    np.testing.assert_allclose(data.read()[0].toarray(), [[0.6, 0, 0], [0, 0, 0], [0.8, 0, 0]], atol=1e-6)


@pytest.mark.parametrize("option", [{"groups": 3}, {"groups": None, "min_reviews": 2}])
def test_the_largest_groups_are_kept_in_file_order(tmp_path, option):
    (tmp_path / "reviews.json").write_text(json_lines((group, "soup") for group in "zaybbzbyc"))
    assert ReviewData(path=str(tmp_path / "reviews.json"), **option).read().names == ["z", "y", "b"]


def test_a_guessed_code_page_is_reported(tmp_path):
    (tmp_path / "old.json").write_text(json_lines((group, "café") for group in "abc"), encoding="cp1252")
    data = ReviewData(path=str(tmp_path / "old.json"))
    assert "data.encoding" in data.read().notes[0]
    assert data.fitted["vocabulary"] == ["café"]


@pytest.mark.parametrize(
    "text",
    [
        json_lines(REVIEWS),
        "\ufeffExport\n" + json_lines(REVIEWS).replace("\n", "\r\n\r\n# comment\r\n"),
        CSV,
        "Our reviews,,\n\n" + CSV.replace("\nb,", '\n,,\n# a, "comment\nb,').replace("text", " Text"),
        ';text;business_id\n0;"Nice café, ""really""\n# one";a\n1;Great food;b\n',
    ],
)
def test_files_as_people_save_them_give_the_same_reviews(tmp_path, text):
    titled = text.startswith(("\ufeffExport", "Our reviews"))
    reviews, notes = parse(tmp_path, text)
    assert reviews == REVIEWS
    assert ["as a title" in note for note in notes] == [True] * titled


@given(
    st.lists(st.text(',;\n"# {a'), min_size=1, max_size=3),
    st.permutations(["business_id", "text"]),
    st.sampled_from(",;\t"),
)
def test_quoted_texts_of_several_lines_are_read_without_a_note(tmp_path_factory, starts, columns, delimiter):
    reviews = [("shop", f"{start}\nnice, warm food") for start in starts]
    content = io.StringIO()
    writer = csv.DictWriter(content, columns, delimiter=delimiter)
    writer.writeheader()
    writer.writerows({"business_id": group, "text": text} for group, text in reviews)
    assert parse(tmp_path_factory.getbasetemp(), content.getvalue()) == (reviews, [])


@pytest.mark.parametrize("text", [json_lines(REVIEWS) + '{"business_id": "c", "te', CSV + 'c,3,"Half a', CSV + "c,3"])
def test_a_cut_off_last_line_is_reported(tmp_path, text):
    reviews, (note,) = parse(tmp_path, text)
    assert reviews == REVIEWS
    assert "cut off" in note


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"business_id": \n' + json_lines(REVIEWS), "line 1"),
        ('{"shop": "a", "text": "soup"}\n', "'business_id'.*data.group_field"),
        ('{"business_id": "a", "text": 5}\n', "line 1"),
        ('[{"business_id": "a", "text": "soup"}]', "JSON array"),
        ("shop,review\na,soup\n", "data.text_field"),
        (CSV + "c,3,hot, cold\n", "line 5: expected 3 cells"),
        ("business_id,text\n", "no review"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        parse(tmp_path, text)
