"""The pages of a TIFF file as measurements, read by tifffile."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.data.readers.failures import reading
from lsketch.data.readers.limits import check_shape, check_stored
from lsketch.data.readers.variables import check_real
from lsketch.errors import InputError

SUFFIXES = frozenset({".tif", ".tiff"})


def read_tiff(path: Path) -> Iterator[tuple[np.ndarray, int | None]]:
    """Each page but previews and masks, with the axis of its samples; that is None for an (H, W) page."""
    import tifffile

    with reading(path, "a TIFF file"), _logged_errors() as errors, tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)]
        # ImageJ describes only the first page of a large stack.
        undescribed = len(pages) == 1 and tiff.series[0].is_truncated
        if errors or not pages:
            raise InputError(f"{path} is cut off or damaged after {len(pages)} page(s). Copy or save it again.")
        for page in pages:
            check_real(path, np.dtype(page.dtype or object))
            check_shape(path, page.shape)
            stored = page.size * page.bitspersample // 8 if page.compression == 1 else sum(page.databytecounts)
            check_stored(path, stored, path.stat().st_size)
        if undescribed:
            arrays = iter(tifffile.memmap(path, mode="r").reshape(-1, *pages[0].shape))
            yield from ((array, _sample_axis(pages[0])) for array in arrays)
        else:
            yield from ((_decode(path, page), _sample_axis(page)) for page in pages)


def _sample_axis(page: Any) -> int | None:
    return None if page.ndim == 2 else page.axes.index("S") if "S" in page.axes else 0


def _decode(path: Path, page: Any) -> np.ndarray:
    import tifffile

    if page.compression in tifffile.TIFF.DECOMPRESSORS or page.ndim > 2:
        return page.asarray()
    # tifffile needs the optional imagecodecs package for LZW and JPEG; Pillow has both for pages of one band.
    from PIL import Image

    with Image.open(path, formats=["TIFF"]) as image:
        image.seek(page.index)
        return np.asarray(image).astype(page.dtype)


@contextlib.contextmanager
def _logged_errors() -> Iterator[list[str]]:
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
