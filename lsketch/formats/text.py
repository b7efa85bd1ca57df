"""Decoding text files however they were saved. Every textual format is read through this module."""

import codecs
import io
import math
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

from charset_normalizer import from_bytes

from lsketch.errors import InputError, MissingFileError
from lsketch.formats.failures import FREE_TEXT_BYTES, MAX_LINE, reading
from lsketch.formats.packed import chunks, open_bytes, opener_of

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ARCHIVE_MARKS = (b"PK\x03\x04", b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")  # zip, xlsx, zstd; packed twice
_SAMPLE_BYTES = 1 << 16
_GIVE_TEXT = "Give the path of a text file."
_NOT_CP1252 = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")
_HIGH_BYTES = re.compile(rb"[\x80-\xff]+")
_DOUBLE_BYTE = ["gb18030", "cp949", "euc_jp", "big5"]  # the first includes GBK, and the second EUC-KR
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_UNDECODED = re.compile(r"[\udc80-\udcff]")
# "#" comments, but not the #N/A and #DIV/0! that a spreadsheet leaves in a row of data.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)')

_Chunks = Callable[[], Iterator[bytes]]  # a file's bytes, from the start at each call


class Encoding(NamedTuple):
    """A codec's name, and whether it is only the likeliest of the legacy code pages."""

    name: str
    guessed: bool = False

    def notes(self, path: Path, fix: str = "set data.encoding") -> list[str]:
        return [f"{path.name} is not UTF-8; read it as {self.name}. If that is wrong, {fix}."] if self.guessed else []


def read_text(path: Path, encoding: str | None = None) -> str:
    """The whole file, without a byte-order mark and with "\\n" line ends."""
    return "".join(read_lines(path, encoding))


def read_lines(path: Path, encoding: str | None = None, notes: list[str] | None = None) -> Iterator[str]:
    """Stream the lines of `read_text`, each with its "\\n". `notes` is told if the encoding is a guess."""
    found = detect_encoding(path, encoding)
    if notes is not None:
        notes += found.notes(path)
    yield from _decoded_lines(path, open_bytes(path), found)


def read_lines_once(path: Path, encoding: str | None, notes: list[str], most: int) -> Iterator[str]:
    """`read_lines` in one read, for a file that may be held in memory. More than `most` lines are refused unparsed."""
    with reading(path, "text", _GIVE_TEXT), closing(_text_chunks(path, most)) as unread:
        _require_file(path)
        head = next(unread, b"")
        found = _encoding_by_head(path, head, encoding)  # refuses a binary file before it is loaded
        content = b"".join([head, *unread])
        starts = range(0, len(content), _SAMPLE_BYTES)
        found = found or _narrow_encoding(path, lambda: (content[at : at + _SAMPLE_BYTES] for at in starts))
    notes += found.notes(path)
    yield from _decoded_lines(path, nullcontext(io.BytesIO(content)), found)


def _decoded_lines(path: Path, opened: AbstractContextManager[IO[bytes]], found: Encoding) -> Iterator[str]:
    with (
        reading(path, f"{found.name} text", "Save it as UTF-8, or name its encoding with data.encoding."),
        opened as content,
        io.TextIOWrapper(content, found.name, errors="lsketch-cut-off") as stream,
    ):
        while line := stream.readline(MAX_LINE):
            if len(line) == MAX_LINE:
                raise _long_line(path)
            # Joined files have a mark at each joint, and DOS programs end a file with Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip("\x1a")


def _long_line(path: Path) -> InputError:
    return InputError(f"{path} has a line above the limit of {MAX_LINE:,} characters. Is it the right file?")


def _text_chunks(path: Path, most_lines: float = math.inf) -> Generator[bytes, None, None]:
    """The file's bytes, until it has too many lines, or one that is too long in any encoding."""
    feeds = returns = unbroken = 0
    for chunk in chunks(path, _SAMPLE_BYTES):
        feeds += chunk.count(b"\n")
        returns += chunk.count(b"\r")
        unbroken = 0 if b"\n" in chunk or b"\r" in chunk else unbroken + len(chunk)
        if unbroken > 4 * MAX_LINE:
            raise _long_line(path)
        if max(feeds, returns) > most_lines:
            raise InputError(f"{path} has more lines than the limit of {most_lines:,}. Divide the data.")
        yield chunk


def is_blank(line: str) -> bool:
    """Whether a line is blank or an empty spreadsheet row."""
    return not line.strip(' \t\n,;|"\xa0')


def is_filler(line: str, comments: bool | None = None) -> bool:
    """Whether a line is blank, or starts like a comment in a file that may have `comments`."""
    return is_blank(line) or (comments is not False and _COMMENT.match(line) is not None)


def after_comment_sign(line: str) -> str:
    return line.lstrip().lstrip('"').lstrip("#%/")


def detect_encoding(path: Path, encoding: str | None = None) -> Encoding:
    """The first that applies of: a byte-order mark, `encoding`, UTF-16 or UTF-32, UTF-8, a legacy code page."""
    with reading(path, "text", _GIVE_TEXT):
        _require_file(path)
        with open_bytes(path) as stream:
            head = stream.read(_SAMPLE_BYTES)
        if opener_of(path):  # meets the limit on unpacking now, and not after parsing all those lines
            sum(map(len, islice(chunks(path, 1 << 20), 1 + (FREE_TEXT_BYTES >> 20))))
        return _encoding_by_head(path, head, encoding) or _narrow_encoding(path, partial(_text_chunks, path))


def _require_file(path: Path) -> None:
    if not path.exists():
        raise MissingFileError(f"{path} does not exist. Check its spelling and folder.")


def _encoding_by_head(path: Path, head: bytes, encoding: str | None) -> Encoding | None:
    """None if it takes the whole file to tell."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return Encoding(name)
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, ValueError):
            raise InputError(f"data.encoding is {encoding!r}; use a name such as utf-8 or cp1252.") from None
        return Encoding(encoding)
    if head.startswith(_ARCHIVE_MARKS) or head[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(f"{path} is an archive or a workbook, not text. Unpack it, or export it as text.")
    if b"\0" in head:
        if wide := _wide_encoding(head):
            return Encoding(wide)
        if 20 * len(_CONTROL.findall(head.decode("latin-1"))) > len(head):  # text can have a stray NUL or two
            raise InputError(f"{path} is not a text file: it holds binary data. Unpack it, or export it as text.")
    return None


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


def _narrow_encoding(path: Path, content: _Chunks) -> Encoding:
    """UTF-8 if the whole file is; a legacy file can be plain ASCII for its first gigabyte."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    sample = bytearray()
    multibyte = undecoded = 0
    for chunk in content():
        text = decoder.decode(chunk)
        if not (text.isascii() and chunk.isascii()):
            strays = len(_UNDECODED.findall(text))
            undecoded += strays
            multibyte += len(text) - len(text.encode("ascii", "ignore")) - strays
            if len(sample) < _SAMPLE_BYTES:
                sample += b"".join(line for line in chunk.splitlines(keepends=True) if not line.isascii())
    if undecoded > multibyte or (decoder.getstate()[0] and not multibyte):  # the last bytes may be the only strays
        return Encoding(next(name for name in _code_pages(bytes(sample)) if _decodes(content, name)), guessed=True)
    if not undecoded:
        return Encoding("utf-8")
    for name in _double_byte_pages(bytes(sample)):
        if _decodes(content, name):
            return Encoding(name, guessed=True)
    raise InputError(
        f"{path} mixes UTF-8 with another encoding, or is damaged. Save all of it as UTF-8, or if it is all in one "
        "encoding, set data.encoding."
    )


def _double_byte_pages(sample: bytes) -> list[str]:
    """The likeliest East Asian encodings, for a sample in which many of their characters happen to be valid UTF-8.

    Their common characters are two bytes from 0xA1 up. Real UTF-8 has lower ones too, and Western strays stand alone.
    """
    strays = [line for line in sample.splitlines() if _UNDECODED.search(line.decode(errors="surrogateescape"))]
    runs = _HIGH_BYTES.findall(b"\n".join(strays))
    low = len(re.findall(rb"[\x80-\xa0]", sample))
    if sum(map(len, runs)) < 2 * len(runs) or 10 * low > sum(map(len, _HIGH_BYTES.findall(sample))):
        return []
    return [match.encoding for match in from_bytes(sample, cp_isolation=_DOUBLE_BYTE)] + _DOUBLE_BYTE


def _code_pages(sample: bytes) -> Iterator[str]:
    """The likeliest legacy encodings. Statistics on a few accents are worthless, so those mean Western European."""
    runs = _HIGH_BYTES.findall(sample)
    if sum(map(len, runs)) >= 2 * len(runs) or 20 * len(_NOT_CP1252.findall(sample)) > len(runs):
        yield from (match.encoding for match in from_bytes(sample) if not match.encoding.startswith("utf"))
    yield from ("cp1252", "latin-1")


def _decodes(content: _Chunks, name: str) -> bool:
    decoder = codecs.getincrementaldecoder(name)()
    try:
        for chunk in content():
            decoder.decode(chunk)
    except UnicodeError:
        return False
    return True


def _forgive_cut_off(error: UnicodeError) -> tuple[str, int]:
    """Let a file end inside a character, so that its reader can report a cut-off last line."""
    endings = ("unexpected end of data", "truncated data", "incomplete multibyte sequence")
    if isinstance(error, UnicodeDecodeError) and error.reason in endings:
        return "\ufffd", len(error.object)
    raise error


codecs.register_error("lsketch-cut-off", _forgive_cut_off)
