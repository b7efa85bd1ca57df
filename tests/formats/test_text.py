import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsketch.errors import InputError, MissingFileError
from lsketch.formats.text import detect_encoding, read_text

UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@given(
    st.text("ab1 ,\né€日🙂"),
    st.sampled_from(UNICODE),
    st.sampled_from(["", "\ufeff"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_unicode_files_read_back_however_they_were_saved(tmp_path_factory, text, encoding, mark, newline):
    path = tmp_path_factory.getbasetemp() / "text.txt"
    path.write_text(f"{mark}key: {text}", encoding=encoding, newline=newline)
    assert read_text(path) == f"key: {text}"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("path: café", "cp1252"),
        ("# Größe – 5 €\nrank: 3\n", "cp1252"),
        ("a\n" * 100_000 + "naïve\n", "cp1252"),
        ("Очень вкусная еда и быстрое обслуживание, обязательно придём сюда ещё раз.\n", "cp1251"),
    ],
    ids=["last byte", "comment", "late", "cyrillic"],
)
def test_legacy_code_pages_are_recognised(tmp_path, text, encoding):
    (tmp_path / "old.txt").write_text(text, encoding=encoding)
    assert read_text(tmp_path / "old.txt") == text
    assert detect_encoding(tmp_path / "old.txt").guessed


def test_a_stray_nul_is_not_taken_for_utf_16(tmp_path):
    (tmp_path / "export.txt").write_text("business_id,text\na,padded\0\nb,plain\n")
    assert read_text(tmp_path / "export.txt").endswith("\nb,plain\n")


def test_a_named_encoding_is_used(tmp_path):
    (tmp_path / "old.txt").write_text("Łódź", encoding="cp1250")
    assert read_text(tmp_path / "old.txt", "cp1250") == "Łódź"
    for wrong in ("utf-8", "klingon", "hex"):
        with pytest.raises(InputError, match="data.encoding"):
            read_text(tmp_path / "old.txt", wrong)


@pytest.mark.parametrize(("content", "message"), [(bytes(range(256)), "binary"), ("éé".encode() + b"\xe9 a", "mixes")])
def test_what_is_not_text_is_refused(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "file")


def test_missing_files_and_folders_are_refused(tmp_path):
    with pytest.raises(MissingFileError):
        read_text(tmp_path / "missing")
    with pytest.raises(InputError, match="directory"):
        read_text(tmp_path)
