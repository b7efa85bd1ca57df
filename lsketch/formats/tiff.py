"""The pages of a TIFF file as they are stored, but upright and with NaN for no data. tifffile reads them."""

import contextlib
import json
import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from lsketch.errors import InputError
from lsketch.formats.failures import reading
from lsketch.formats.limits import check_shape, check_stored
from lsketch.formats.variables import check_numeric
from lsketch.operators.packing import equal_to, without

SUFFIXES = frozenset({".tif", ".tiff"})
# TIFF's and EXIF's orientation: (mirror left to right first, then this many anticlockwise quarter turns)
ORIENTATIONS = {2: (True, 0), 3: (False, 2), 4: (True, 2), 5: (True, 1), 6: (False, 3), 7: (True, 3), 8: (False, 1)}
WHITE_IS_ZERO, RGB, PALETTE, CMYK, YCBCR = 0, 2, 3, 5, 6
_ORIENTATION_TAG = 274
_NO_DATA_TAG = 42113
_MOST_OPEN = 32  # files of one set


class Page(NamedTuple):
    """`values` is (H, W), or (H, W, samples). `tags` is tifffile's page."""

    values: np.ndarray
    tags: Any

    @property
    def is_colour(self) -> bool:
        return self.tags.photometric in (RGB, CMYK, YCBCR)

    def planes(self) -> Iterator[np.ndarray]:
        return iter([self.values] if self.values.ndim == 2 else np.moveaxis(self.values, 2, 0))


def read_pages(path: Path, notes: list[str]) -> Iterator[Page]:
    """Each page but previews and masks."""
    with reading(path, "a TIFF file"), logged_errors() as errors, open_tiff(path) as tiff:
        every = [page.aspage() for page in tiff.pages]
        pages = [page for page in every if not (page.is_reduced or page.is_mask)]
        masks = [page for page in every if page.is_mask and not page.is_reduced]
        # ImageJ describes only the first page of a large stack.
        undescribed = len(pages) == 1 and tiff.series[0].is_truncated
        promised = (tiff.imagej_metadata or {}).get("images", 0)
        if errors or not pages or (len(pages) < promised and not undescribed and pages[0].ndim == 2):
            raise _cut_off(path, len(pages))
        for page in pages:
            _check(path, page)
        if previews := sum(page.is_reduced for page in every):
            notes.append(f"Skipped {previews:,} preview page(s) of {path.name}.")
        notes += interleaving(path, dict(zip(tiff.series[0].axes, tiff.series[0].shape, strict=True)))
        markers = _markers(pages[0])
        for at, page in enumerate(pages):
            mask = masks[at if len(masks) == len(pages) else 0].asarray() if masks else None
            stack = tiff.series[0].shape if undescribed else _undescribed_shape(page)
            if stack is None:
                yield from _upright(page.asarray(), page, markers, mask)
                continue
            arrays = np.memmap(path, np.dtype(page.dtype).newbyteorder(tiff.byteorder), "r", page.dataoffsets[0], stack)
            yield from (
                part for array in arrays.reshape(-1, *page.shape) for part in _upright(array, page, markers, mask)
            )


def read_planes(planes: Iterable[tuple[Path, int]]) -> Iterator[Page]:
    """The pages with these files and numbers, in this order."""
    opened: dict[Path, Any] = {}
    with contextlib.ExitStack() as stack, logged_errors():
        for path, number in planes:
            with reading(path, "a TIFF file"):
                if path not in opened:
                    if len(opened) == _MOST_OPEN:
                        stack.close()
                        opened.clear()
                    opened[path] = stack.enter_context(open_tiff(path))
                pages = opened[path].pages
                if number >= len(pages):
                    raise _cut_off(path, len(pages))
                page = pages[number].aspage()
                _check(path, page)
                yield from _upright(page.asarray(), page, _markers(pages.first), None)


def open_tiff(path: Path) -> Any:
    """tifffile would itself open any path that OME metadata names."""
    return tifffile.TiffFile(path, is_ome=False)


def _cut_off(path: Path, pages: int) -> InputError:
    return InputError(f"{path} is cut off or damaged after {pages} page(s). Copy or save it again.")


def _check(path: Path, page: Any) -> None:
    check_numeric(path, np.dtype(page.dtype or object))
    check_shape(path, page.shape)
    stored = page.size * page.bitspersample // 8 if page.compression == 1 else sum(page.databytecounts)
    check_stored(path, stored, path.stat().st_size)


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
    return [f"{path.name} has {sizes} planes; read them as one sequence, the last fastest."] * (len(outer) > 1)


def _upright(stored: np.ndarray, page: Any, markers: list[float], mask: np.ndarray | None) -> Iterator[Page]:
    mirror, turns = ORIENTATIONS.get(page.tags.valueof(_ORIENTATION_TAG, 1), (False, 0))
    stored = np.moveaxis(stored, page.axes.index("S"), -1) if "S" in page.axes else stored
    for values in stored if "Z" in page.axes else [stored]:  # a page can be a whole volume
        hidden = False if mask is None else np.broadcast_to(mask.T == 0, values.T.shape).T
        values = without(values, equal_to(values, markers) | hidden)
        yield Page(np.rot90(values[:, ::-1] if mirror else values, turns), page)


def read_tiff(path: Path) -> Iterator[tuple[np.ndarray, int | None]]:
    """Each page's values with the axis of its samples, in their stored order; that is None for an (H, W) page."""
    return (as_stored(page) for page in read_pages(path, []))


def as_stored(page: Page) -> tuple[np.ndarray, int | None]:
    if page.values.ndim == 2:
        return page.values, None
    return (np.moveaxis(page.values, 2, 0), 0) if page.tags.axes[0] == "S" else (page.values, 2)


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
