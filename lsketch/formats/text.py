"""Reading the lines of a text file, however it was encoded or compressed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from lsketch.errors import InputError, MissingFileError
from lsketch.formats.failures import FREE_TEXT_BYTES, MAX_LINE, MAX_TEXT_RATIO, Note, reading

Lines = Iterator[tuple[int, str]]  # numbered from 1
_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open, rb"\xfd7zXZ": lzma.open}
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_LE, codecs.BOM_BE, codecs.BOM_UTF32_BE)
_SAVE_AS_TEXT = "Save it as plain text in UTF-8, or name its encoding with data.encoding."
# "#" comments, but not the #N/A and #DIV/0! that a spreadsheet leaves in a row of data.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)')


def opener_of(path: Path) -> Any:
    """Return the function that unpacks the file, or None if it is not compressed."""
    with open(path, "rb") as stream:
        head = stream.read(10)
    return next((opener for mark, opener in _OPENERS.items() if re.match(mark, head)), None)


@contextmanager
def _unpacked(path: Path) -> Iterator[Any]:
    if not path.exists():
        raise MissingFileError(f"{path} does not exist. Check its spelling and folder.")
    with reading(path, "text"), (opener_of(path) or open)(path, "rb") as stream:
        yield stream


def find_encoding(path: Path, encoding: str | None, notes: list[str]) -> str:
    """Go by a byte-order mark, `encoding`, or the content. Refuse a file that unpacks to an absurd size."""
    sample = b""
    with _unpacked(path) as stream:
        limit = max(FREE_TEXT_BYTES, MAX_TEXT_RATIO * path.stat().st_size)
        while block := stream.read(1 << 16) + stream.readline(MAX_LINE):
            if not sample and not block.isascii():
                sample = block + b"\0" * (-len(block) % 4)  # completes a line end of UTF-16 or UTF-32
            if (sample or encoding) and isinstance(stream, io.BufferedReader):  # only a compressed file has a limit
                break
            if stream.tell() > limit:
                raise InputError(
                    f"{path} unpacks to over {FREE_TEXT_BYTES >> 20} MiB and past the limit of {MAX_TEXT_RATIO} times "
                    "its size. If you trust it, unpack it yourself."
                )
    if encoding and not sample.startswith(BYTE_ORDER_MARKS):
        return encoding
    # Chunks of size 0 turn off the statistics, which misjudge short texts: the first encoding that fits is taken.
    match = from_bytes(sample, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False).best()
    if match is None:
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. {_SAVE_AS_TEXT}")
    if match.encoding == "cp1252":
        notes.append(Note(f"{path.name} is not UTF-8; read it as cp1252. If that is wrong, set data.encoding.", "cp"))
    return match.encoding


def read_lines(path: Path, encoding: str | None = None, notes: list[str] | None = None) -> Iterator[str]:
    """Stream the lines, each ending in "\\n" whatever the file's line ends are."""
    encoding = find_encoding(path, encoding, [] if notes is None else notes)
    with _unpacked(path) as content, reading(path, f"{encoding} text", _SAVE_AS_TEXT):
        stream = io.TextIOWrapper(content, encoding)
        while line := stream.readline(MAX_LINE):
            if len(line) == MAX_LINE:
                raise InputError(f"{path} has a line above the limit of {MAX_LINE:,} characters. Is it the right file?")
            if "\0" in line[:2] and line.strip("\0\n"):
                raise InputError(f"{path} holds binary data, or UTF-16 without a byte-order mark. {_SAVE_AS_TEXT}")
            # Joined files have a byte-order mark at each joint, and DOS programs end a file with Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip("\x1a")


def is_filler(line: str, comments: bool | None = None) -> bool:
    """Tell whether a line is blank, an empty spreadsheet row or, unless `comments` is False, a comment."""
    return not line.strip(' \t\n,;|"\xa0') or (comments is not False and _COMMENT.match(line) is not None)
