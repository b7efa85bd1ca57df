"""What a reader says of a file: notes, and errors that name it where a library fails or a header is absurd.

The limits are checked before anything is allocated. All are far above the paper's sizes.
"""

import contextlib
import importlib
import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from lsketch.errors import InputError, LsketchError

_NEVER_THE_FILES_FAULT = NameError | DeprecationWarning | FutureWarning
MAX_SIDE = 10_000_000  # rows, columns or matrices along any one axis
MAX_ENTRIES = 2**31  # of a dense matrix or of an array that is loaded whole; stored entries of a sparse matrix
MAX_PIXELS = 2**27  # of a picture: four times an 8K frame
MAX_LINE = 2**26  # characters in a line of text
MAX_DEFLATE_RATIO = 1100  # zlib cannot compress by more than 1032 to 1
MAX_TEXT_RATIO = 250  # text may unpack to this many times its size
FREE_TEXT_BYTES = 2**27  # or to this many bytes, whatever its size
MAX_CHUNK_BYTES = 2**30
_FREE_UNWRITTEN_BYTES = 2**31  # an array up to this size is read in seconds, whatever its file holds
_FREE_SPARSE_SIDES = 2**21  # a sparse matrix may have this many rows and columns together, whatever its entries
_MOST_LINES_PER_ENTRY = 1000  # or this many for each entry
_MOST_ALIKE = 3


@contextlib.contextmanager
def reading(path: Path, what: str, fix: str = "If it is damaged or cut off, copy or save it again.") -> Iterator[None]:
    """Report any failure in the block as "cannot read `path` as `what`", unless the file cannot be its cause."""
    try:
        yield
    except LsketchError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: permission denied. Give your user read access to it.") from error
    except Exception as error:  # On damaged bytes the libraries raise anything from KeyError to struct.error.
        lacks_name = isinstance(error, AttributeError) and isinstance(error.obj, ModuleType)
        if lacks_name or isinstance(error, _NEVER_THE_FILES_FAULT):
            error.add_note(f"While reading {path}, lsketch made a call that does not suit an installed library.")
            raise
        cause = textwrap.shorten(str(getattr(error, "strerror", None) or error), 160) or type(error).__name__
        raise InputError(f"Cannot read {path} as {what}: {cause.rstrip('.')}. {fix}") from error


def quoted(text: str) -> str:
    """A piece of a file, short and escaped, for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")


def require_positive(**options: int | None) -> None:
    """Refuse a `data.<option>` that is set and below 1."""
    for name, value in options.items():
        if value is not None and value < 1:
            raise InputError(f"data.{name} is {value}; it must be at least 1.")


def optional(package: str, path: Path) -> Any:
    """Import the package that `path` needs, and that lsketch does not install by itself."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(f"Reading {path} needs the package {package}. Run: pip install {package}") from error


def check_shape(source: Path | str, shape: Sequence[int], entries: int | None = None) -> None:
    """Refuse an empty or absurd array. `entries` is how many are held at once, if not all of them."""
    size = "×".join(map(str, shape))
    entries = math.prod(shape) if entries is None else entries
    if min(shape, default=1) < 1 or entries < 0:
        raise InputError(f"{source} describes an array of size {size}, which holds nothing. Give one with data in it.")
    if max(shape, default=1) > MAX_SIDE or entries > MAX_ENTRIES:
        raise InputError(
            f"{source} describes an array of size {size} with {entries:,} entries; the limit is {MAX_SIDE:,} along an "
            f"axis and {MAX_ENTRIES:,} entries. If that size is right, divide the data; if not, the header is damaged."
        )


def check_picture(source: Path | str, width: int, height: int) -> None:
    """Refuse a frame or image of absurd size."""
    if width * height > MAX_PIXELS:
        raise InputError(
            f"{source} describes a picture of {width}×{height}; the limit is {MAX_PIXELS:,} pixels. Use a smaller one."
        )


def check_stored(path: Path, claimed: int, available: int) -> None:
    """Refuse a header that claims more bytes than the file can hold."""
    if claimed > available:
        raise InputError(
            f"{path} is cut off or its header is wrong: the header needs {claimed:,} bytes, and the file can hold "
            f"{available:,}. Copy or save it again."
        )


def check_written(
    path: Path, claimed: int, stored: int, written_share: Callable[[], float], least: float = 0.6
) -> None:
    """Refuse an array far larger than its file, unless the `least` share of its chunks is written, however small."""
    if claimed > max(_FREE_UNWRITTEN_BYTES, stored * MAX_DEFLATE_RATIO) and written_share() < least:
        raise InputError(
            f"{path} describes an array of {claimed:,} bytes, but holds only {written_share():.2%} of its chunks. If "
            "its writer stopped early, save the written part as an array of its own; if not, the header is wrong."
        )


def check_chunks(path: Path, chunks: Sequence[int], itemsize: int) -> None:
    """Refuse chunks that are too large to unpack, as is done again for each block that is read of them."""
    if chunks and math.prod(chunks) * itemsize > MAX_CHUNK_BYTES:
        raise InputError(
            f"{path} is stored in chunks of {'×'.join(map(str, chunks))}; the limit is {MAX_CHUNK_BYTES:,} bytes a "
            "chunk. Save it with smaller chunks, as by h5repack or nccopy."
        )


def check_occupied(source: Path | str, shape: Sequence[int], entries: int) -> None:
    """Refuse a vast sparse matrix that is all but empty: solvers hold many dense vectors of its sides' lengths."""
    if sum(shape) > max(_FREE_SPARSE_SIDES, _MOST_LINES_PER_ENTRY * entries):
        raise InputError(
            f"{source} describes a sparse array of size {'×'.join(map(str, shape))} with only {entries:,} entries. "
            "Memory goes by the size, so leave out its empty rows and columns, or correct the size."
        )


class Note(str):
    """A message that each file of a folder may give. `topic` is the same for all, and `amount` is what it counts."""

    topic: str
    amount: int | None

    def __new__(cls, text: str, topic: str = "", amount: int | None = None) -> Self:
        note = super().__new__(cls, text)
        note.topic = topic or text
        note.amount = amount
        return note


def condensed(notes: Iterable[str]) -> list[str]:
    """List the notes in order, with one in place of many that have one topic."""
    topics: dict[str, list[Note]] = {}
    for text in dict.fromkeys(notes):
        note = text if isinstance(text, Note) else Note(text)
        topics.setdefault(note.topic, []).append(note)
    return [str(note) for alike in topics.values() for note in (alike if len(alike) <= _MOST_ALIKE else [_sum(alike)])]


def _sum(alike: list[Note]) -> str:
    amount = sum(note.amount or 0 for note in alike)
    total = f", for {amount:,} in all" if amount else ""
    return f"{alike[0]} The like holds for {len(alike) - 1:,} more files{total}."
