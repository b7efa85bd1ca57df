"""Limits on what a file may claim, checked before anything is allocated. All are far above the paper's sizes."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

from lsketch.errors import InputError

MAX_SIDE = 10_000_000  # rows, columns or matrices along any one axis
MAX_ENTRIES = 2**31  # of a dense matrix or of an array that is loaded whole; stored entries of a sparse matrix
MAX_PIXELS = 2**27  # of a picture: four times an 8K frame
MAX_LINE = 2**26  # characters in a line of text
MAX_DEFLATE_RATIO = 1100  # zlib cannot compress by more than 1032 to 1
MAX_TEXT_RATIO = 250  # text may unpack to this many times its size
FREE_TEXT_BYTES = 2**27  # or to this many bytes, whatever its size
_LEAST_WRITTEN_SHARE = 1e-4  # of the chunks of an array that is far larger than its file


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


def check_written(path: Path, claimed: int, stored: int, written_share: Callable[[], float]) -> None:
    """Refuse a large array of which next to nothing was written. Its written chunks may be compressed to any size."""
    if claimed > max(1 << 30, stored * MAX_DEFLATE_RATIO) and written_share() < _LEAST_WRITTEN_SHARE:
        check_stored(path, claimed, stored * MAX_DEFLATE_RATIO)
