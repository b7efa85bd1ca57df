import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from lsketch.errors import InputError, MissingFileError
from lsketch.formats.text import read_lines


def read_text(path, encoding=None, notes=None):
    return "".join(read_lines(path, encoding, notes))


@given(
    st.text("ab1 ,\nÄÖÜßé€日🙂\x1b"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
@example("ÄÖÜß", "utf-8", "\n")
@example("é\n" * 50_000, "utf-16", "\n")
@example("a" + "日\n" * 50_000, "utf-8", "\n")
@example("# coding: cp1252\né", "utf-8", "\n")
def test_unicode_files_read_back_however_they_were_saved(tmp_path_factory, text, encoding, newline):
    path = tmp_path_factory.getbasetemp() / "text.txt"
    path.write_text(text, encoding=encoding, newline=newline)
    assert read_text(path) == text


@pytest.mark.parametrize(
    "text", ["path: café", "# Größe – 5 €\n", "a\n" * 100_000 + "naïve\n"], ids=["last byte", "symbols", "late"]
)
def test_windows_1252_is_read_and_noted(tmp_path, text):
    (tmp_path / "old.txt").write_text(text, encoding="cp1252")
    notes = []
    assert read_text(tmp_path / "old.txt", None, notes) == text
    assert "data.encoding" in notes[0]


def test_a_stray_nul_is_text(tmp_path):
    (tmp_path / "export.txt").write_text("business_id,text\na,padded\0\nb,plain\n")
    assert read_text(tmp_path / "export.txt").endswith("\nb,plain\n")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_overrides_a_named_encoding(tmp_path, encoding):
    (tmp_path / "marked.txt").write_text("Łódź\n1,2\n", encoding=encoding)
    assert read_text(tmp_path / "marked.txt", "cp1252") == "Łódź\n1,2\n"


def test_a_named_encoding_is_used(tmp_path):
    (tmp_path / "old.txt").write_text("Łódź", encoding="cp1250")
    assert read_text(tmp_path / "old.txt", "cp1250") == "Łódź"
    for wrong in ("utf-8", "klingon", "hex"):
        with pytest.raises(InputError, match="data.encoding"):
            read_text(tmp_path / "old.txt", wrong)


@pytest.mark.parametrize("content", [bytes(range(256)), "1,2\n".encode("utf-16-le"), "1,2\n".encode("utf-16-be")])
def test_what_is_not_text_in_a_known_encoding_is_refused(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match="data.encoding"):
        read_text(tmp_path / "file")


def test_missing_files_and_folders_are_refused(tmp_path):
    with pytest.raises(MissingFileError):
        read_text(tmp_path / "missing")
    with pytest.raises(InputError, match="directory"):
        read_text(tmp_path)
