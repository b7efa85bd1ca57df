"""The pages of a TIFF file as they are stored, but upright and with NaN for no data. tifffile reads them."""

import contextlib
import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from lsketch.errors import InputError
from lsketch.formats.failures import Note, check_shape, check_stored, reading
from lsketch.formats.variables import check_numeric
from lsketch.operators.missing import equal_to, without

# TIFF's and EXIF's orientation: (mirror left to right first, then this many anticlockwise quarter turns)
ORIENTATIONS = {2: (True, 0), 3: (False, 2), 4: (True, 2), 5: (True, 1), 6: (False, 3), 7: (True, 3), 8: (False, 1)}
WHITE_IS_ZERO, RGB, PALETTE, CMYK, YCBCR = 0, 2, 3, 5, 6
_ORIENTATION_TAG = 274
_NO_DATA_TAG = 42113
_MOST_OPEN = 32  # files of one set


class Page(NamedTuple):
    """`tags` is tifffile's page, and `read` gives (H, W) or (H, W, samples) values."""

    tags: Any
    read: Callable[[], np.ndarray]

    @property
    def is_colour(self) -> bool:
        return self.tags.photometric in (RGB, CMYK, YCBCR)

    @property
    def sides(self) -> dict[str, int]:
        """Upright, with the samples where they are stored."""
        sides = {axis: side for axis, side in zip(self.tags.axes, self.tags.shape, strict=True) if axis != "Z"}
        return sides | {"Y": sides["X"], "X": sides["Y"]} if pose(self.tags)[1] % 2 else sides

    def as_stored(self) -> np.ndarray:
        """In the shape of `sides`."""
        return np.moveaxis(self.read(), 2, 0) if self.tags.axes[0] == "S" else self.read()


def pose(tags: Any) -> tuple[bool, int]:
    return ORIENTATIONS.get(tags.tags.valueof(_ORIENTATION_TAG, 1), (False, 0))


@contextlib.contextmanager
def open_pages(path: Path, notes: list[str]) -> Iterator[list[Page]]:
    """Each page but previews and masks."""
    with logged_errors() as errors, contextlib.ExitStack() as stack:
        with reading(path, "a TIFF file"):
            pages = list(_pages(path, stack.enter_context(open_tiff(path)), errors, notes))
        yield pages


def _pages(path: Path, tiff: Any, errors: list[str], notes: list[str]) -> Iterator[Page]:
    every = [page.aspage() for page in tiff.pages]
    pages = [page for page in every if not (page.is_reduced or page.is_mask)]
    masks = [page for page in every if page.is_mask and not page.is_reduced]
    # ImageJ describes only the first page of a large stack.
    undescribed = len(pages) == 1 and tiff.series[0].is_truncated
    promised = (tiff.imagej_metadata or {}).get("images", 0)
    if errors or not pages or (len(pages) < promised and not undescribed and pages[0].ndim == 2):
        raise _cut_off(path, len(pages))
    if previews := sum(page.is_reduced for page in every):
        notes.append(Note(f"Skipped {previews:,} preview page(s) of {path.name}.", "previews", previews))
    notes += interleaving(path, dict(zip(tiff.series[0].axes, tiff.series[0].shape, strict=True)))
    decoded = lru_cache(maxsize=1)(lambda at: pages[at].asarray())
    for at, page in enumerate(pages):
        _check(path, page)
        mask = masks[at if len(masks) == len(pages) else 0] if masks else None
        stored = [partial(decoded, at)]
        if stack := tiff.series[0].shape if undescribed else _undescribed_shape(page):
            arrays = np.memmap(path, np.dtype(page.dtype).newbyteorder(tiff.byteorder), "r", page.dataoffsets[0], stack)
            stored = [partial(np.asarray, array) for array in arrays.reshape(-1, *page.shape)]
        yield from (plane for each in stored for plane in _upright(path, page, each, _markers(pages[0]), mask))


@contextlib.contextmanager
def open_planes(planes: Sequence[tuple[Path, int]]) -> Iterator[list[Page]]:
    """The pages with these files and numbers, which are all like the first."""
    opened: dict[Path, Any] = {}
    with contextlib.ExitStack() as stack, logged_errors():

        def find(path: Path, number: int) -> Any:
            if path not in opened:
                if len(opened) == _MOST_OPEN:
                    stack.close()
                    opened.clear()
                opened[path] = stack.enter_context(open_tiff(path))
            if number >= len(opened[path].pages):
                raise _cut_off(path, len(opened[path].pages))
            return _check(path, opened[path].pages[number].aspage())

        decoded = lru_cache(maxsize=1)(lambda plane: find(*plane).asarray())
        with reading(planes[0][0], "a TIFF file"):
            first = find(*planes[0])
            markers = _markers(first.parent.pages.first)
        yield [page for plane in planes for page in _upright(plane[0], first, partial(decoded, plane), markers, None)]


def open_tiff(path: Path) -> Any:
    """tifffile would itself open any path that OME metadata names."""
    return tifffile.TiffFile(path, is_ome=False)


def _cut_off(path: Path, pages: int) -> InputError:
    return InputError(f"{path} is cut off or damaged after {pages} page(s). Copy or save it again.")


def _check(path: Path, page: Any) -> Any:
    check_numeric(path, np.dtype(page.dtype or object))
    check_shape(path, page.shape)
    stored = page.size * page.bitspersample // 8 if page.compression == 1 else sum(page.databytecounts)
    check_stored(path, stored, path.stat().st_size)
    return page


def _markers(page: Any) -> list[float]:
    return [float(page.tags[_NO_DATA_TAG].value.replace(",", "."))] if _NO_DATA_TAG in page.tags else []


def _undescribed_shape(page: Any) -> tuple[int, ...] | None:
    """tifffile can write several stacks like ImageJ's to one file, but finds only the first again."""
    description = json.loads(page.description) if (page.shaped_description or "").startswith("{") else {}
    return tuple(description["shape"]) if description.get("truncated") else None


def interleaving(path: Path, sides: Mapping[str, int]) -> list[str]:
    """A hyperstack's channels, depths and times follow each other in one sequence of pages."""
    outer = {axis: side for axis, side in sides.items() if axis not in "YXS" and side > 1}
    sizes = " × ".join(f"{side} ({axis})" for axis, side in outer.items())
    text = f"{path.name} has {sizes} planes, which count as one sequence, the last fastest."
    return [Note(text, "interleaved")] if len(outer) > 1 else []


def _upright(path: Path, tags: Any, stored: Callable[[], Any], markers: list[float], mask: Any) -> Iterator[Page]:
    """A page can be a whole volume."""

    def read(depth: Any) -> np.ndarray:
        with reading(path, "a TIFF file"):
            values = (np.moveaxis(stored(), tags.axes.index("S"), -1) if "S" in tags.axes else stored())[depth]
            hidden = False if mask is None else np.broadcast_to(mask.asarray().T == 0, values.T.shape).T
        values = without(values, equal_to(values, markers) | hidden)
        return np.rot90(values[:, ::-1] if mirror else values, turns)

    mirror, turns = pose(tags)
    return (Page(tags, partial(read, depth)) for depth in (range(tags.imagedepth) if "Z" in tags.axes else [...]))


@contextlib.contextmanager
def logged_errors() -> Iterator[list[str]]:
    """Collect the errors that tifffile only logs, such as a broken chain of pages, and keep its log quiet."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield errors
    finally:
        logger.removeFilter(collect)
