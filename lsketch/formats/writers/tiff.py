"""An uncompressed TIFF file, written by tifffile."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lsketch.errors import ignoring_warnings
from lsketch.formats.writers.blocks import Samples, store_mapped
from lsketch.formats.writers.layout import Layout

_NAN_IS_NO_DATA = (42113, "s", 0, "nan", True)  # GDAL's tag


def write_tiff(path: Path, layout: Layout, dtype: np.dtype, samples: Samples) -> None:
    options: dict[str, Any] = {"photometric": "rgb" if layout.is_colour else "minisblack", **layout.tiff_options}
    axes = options.get("metadata", {}).get("axes", "")
    if "S" in axes and layout.shape[axes.index("S")] == 1:  # a range has left one sample in each pixel
        del options["metadata"], options["planarconfig"]
    if len(layout.shape) == 3 and layout.counting == (2,) and layout.shape[2] > 1:
        options.setdefault("planarconfig", "contig")  # one picture, with a sample of each band in every pixel
    if dtype != np.float32:
        options.pop("imagej", None)  # it has no other floats
    if dtype.kind == "f":  # tifffile rejects the tag on complex values
        options["extratags"] = [*options.get("extratags", []), _NAN_IS_NO_DATA]
    with ignoring_warnings(UserWarning):  # above 4 GB, ImageJ's own form describes only the first page
        mapped = tifffile.memmap(path, shape=layout.shape, dtype=dtype, **options)
    store_mapped(path, mapped, layout, samples)
