"""Decoding text files however they were saved. Every textual format is read through this module."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lsketch.data.readers.failures import reading
from lsketch.data.readers.limits import MAX_LINE
from lsketch.errors import InputError, MissingFileError

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ARCHIVE_MARKS = (b"PK\x03\x04", b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")  # zip and xlsx, gzip, xz, zstd
_SAMPLE_BYTES = 1 << 16
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_UNDECODED = re.compile(r"[\udc80-\udcff]")
# "#" comments, but not the #N/A and #DIV/0! that a spreadsheet leaves in a row of data.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)')


class Encoding(NamedTuple):
    """A codec's name, and whether it is only the likeliest of the legacy code pages."""

    name: str
    guessed: bool = False


def read_text(path: Path, encoding: str | None = None) -> str:
    """The whole file, without a byte-order mark and with "\\n" line ends."""
    return "".join(read_lines(path, encoding))


def read_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Stream the lines of `read_text`, each with its "\\n"."""
    name = detect_encoding(path, encoding).name
    with (
        reading(path, f"{name} text", "Save it as UTF-8, or name its encoding with data.encoding."),
        open(path, encoding=name, errors="lsketch-cut-off") as stream,
    ):
        while line := stream.readline(MAX_LINE):
            if len(line) == MAX_LINE:
                raise InputError(f"{path} has a line above the limit of {MAX_LINE:,} characters. Is it the right file?")
            # Joined files have a mark at each joint, and DOS programs end a file with Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip("\x1a")


def is_filler(line: str) -> bool:
    """Whether a line is blank, an empty spreadsheet row or a comment."""
    return not line.strip(' \t\n,;|"\xa0') or _COMMENT.match(line) is not None


def detect_encoding(path: Path, encoding: str | None = None) -> Encoding:
    """The first that applies of: a byte-order mark, `encoding`, UTF-16 or UTF-32, UTF-8, a legacy code page."""
    with reading(path, "text", "Give the path of a text file."):
        if not path.exists():
            raise MissingFileError(f"{path} does not exist. Check its spelling and folder.")
        with open(path, "rb") as stream:
            head = stream.read(_SAMPLE_BYTES)
        for mark, name in _MARKS:
            if head.startswith(mark):
                return Encoding(name)
        if encoding is not None:
            try:
                "a".encode(encoding)
            except (LookupError, ValueError):
                raise InputError(f"data.encoding is {encoding!r}; use a name such as utf-8 or cp1252.") from None
            return Encoding(encoding)
        if head.startswith(_ARCHIVE_MARKS):
            raise InputError(f"{path} is an archive or a workbook, not text. Unpack it, or export it as text.")
        if b"\0" in head:
            if wide := _wide_encoding(head):
                return Encoding(wide)
            if 20 * len(_CONTROL.findall(head.decode("latin-1"))) > len(head):  # text can have a stray NUL or two
                raise InputError(f"{path} is not a text file: it holds binary data. Unpack it, or export it as text.")
        return _narrow_encoding(path)


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark: in the right one, digits, spaces and line ends come out as themselves."""
    scores = {}
    for _, name in _MARKS[:4]:
        try:
            text = codecs.getincrementaldecoder(name)().decode(head)
        except UnicodeDecodeError:
            continue
        plain = len(text.encode("ascii", "ignore"))
        if not _CONTROL.search(text) and 10 * plain > len(text):
            scores[name] = plain
    return max(scores, key=scores.__getitem__, default=None)


def _narrow_encoding(path: Path) -> Encoding:
    """UTF-8 if the whole file is; a legacy file can be plain ASCII for its first gigabyte."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    multibyte = 0
    with open(path, "rb") as stream:
        while chunk := stream.read(_SAMPLE_BYTES):
            last = chunk
            text = decoder.decode(chunk)
            if text.isascii():
                continue
            undecoded = len(_UNDECODED.findall(text))
            multibyte += len(text) - len(text.encode("ascii", "ignore")) - undecoded
            if undecoded > multibyte:
                return Encoding(_code_page(text.encode("utf-8", "surrogateescape")), guessed=True)
            if undecoded:
                raise InputError(f"{path} mixes UTF-8 with another encoding, or is damaged. Save all of it as UTF-8.")
    if decoder.getstate()[0] and not multibyte:  # the only bytes beyond ASCII are the last ones
        return Encoding(_code_page(last), guessed=True)
    return Encoding("utf-8")


def _code_page(sample: bytes) -> str:
    """The likeliest legacy encoding. Statistics on a few accents are worthless, so those mean Western European."""
    runs = re.findall(rb"[\x80-\xff]+", sample)
    western = "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample) else "cp1252"
    if western == "cp1252" and sum(map(len, runs)) < 2 * len(runs):
        return western
    from charset_normalizer import from_bytes

    best = from_bytes(b"\n".join(line for line in sample.splitlines() if not line.isascii())).best()
    return western if best is None or best.encoding.startswith("utf") else best.encoding


def _forgive_cut_off(error: UnicodeError) -> tuple[str, int]:
    """Let a file end inside a character, so that its reader can report a cut-off last line."""
    endings = ("unexpected end of data", "truncated data", "incomplete multibyte sequence")
    if isinstance(error, UnicodeDecodeError) and error.reason in endings:
        return "\ufffd", len(error.object)
    raise error


codecs.register_error("lsketch-cut-off", _forgive_cut_off)
