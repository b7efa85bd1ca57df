"""The axes of a TIFF input, and the tags that give its pixels a size and a place."""

import re
from pathlib import Path
from typing import Any

from lsketch.formats.failures import reading
from lsketch.formats.ome import Image
from lsketch.formats.tiff import open_tiff

_GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737)
_IMAGEJ_SCALES = ("unit", "spacing", "finterval", "fps", "tunit")
_ORIENTATION_TAG = 274


def tiff_series(path: Path, image: Image | None) -> tuple[str, tuple[int, ...], dict[str, Any]]:
    """The axes and the shape of the OME image or the first series, and tifffile's options for writing its like."""
    with reading(path, "a TIFF file"), open_tiff(path) as tiff:
        series = tiff.series[0]
        page = series.keyframe
        axes = series.axes
        shape = tuple(series.shape)
        if image:
            sides = {axis: side for axis, side in image.sides.items() if side > 1}
            axes = "".join(sides) + page.axes
            shape = (*sides.values(), *page.shape)
        options: dict[str, Any] = {"metadata": {"axes": axes}}
        if tiff.is_imagej and re.fullmatch("T?Z?C?YX", axes):
            described = tiff.imagej_metadata or {}
            options["imagej"] = True
            options["metadata"] |= {key: described[key] for key in _IMAGEJ_SCALES if key in described}
        elif image and image.scales and "S" not in axes:
            options["ome"] = True
            options["metadata"] |= image.scales
        if "S" in axes:
            options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
        if page.tags.valueof(_ORIENTATION_TAG, 1) == 1:  # or the reader has turned the pixels
            tags = [page.tags[code] for code in _GEOTIFF_TAGS if code in page.tags]
            options["extratags"] = [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in tags]
            if min(page.resolution) > 0:
                options |= {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
        return axes, shape, options
