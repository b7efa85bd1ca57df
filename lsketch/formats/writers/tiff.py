"""An uncompressed TIFF file, written by tifffile."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.labelled import Labelled
from lsketch.formats.tiff_stack import AXES, OME_STEPS
from lsketch.formats.writers.blocks import Samples, store_mapped

_NAN_IS_NO_DATA = (42113, "s", 0, "nan", True)  # GDAL's tag
_LETTERS = {name: letter for letter, name in AXES.items()} | {"colour": "S", "frame": "T"}


def check_ome(labels: Labelled) -> None:
    if labels.array.ndim - labels.is_colour > 5:
        raise InputError(f"OME-TIFF has five axes, and the array has {labels.array.ndim}. Write to .tif, .nc or .h5.")


def write_tiff(path: Path, labels: Labelled, dtype: np.dtype, samples: Samples, is_ome: bool = False) -> None:
    options = dict(labels.tags.get("tiff", {}))
    imagej = options.pop("imagej", None)
    axes = "".join(_LETTERS.get(str(dim), "Q") for dim in labels.array.dims) if "tiff" in labels.tags else ""
    if options.pop("ome", False) and re.fullmatch("[TZC]*YX", axes) or is_ome:
        if labels.array.dims[-1] in labels.along and len(labels.features) > 1:  # its pictures come last
            labels = replace(labels, dataset=labels.dataset.transpose(*labels.along, ...))
        options |= {"ome": True, "metadata": {"axes": _ome_axes(labels), **_ome_scales(labels)}}
    elif imagej is not None and re.fullmatch("T?Z?C?YX", axes):
        options |= {"imagej": dtype == np.float32, "metadata": {"axes": axes, **_imagej_scales(labels, imagej)}}
    elif "S" in axes and labels.array.shape[axes.index("S")] > 1:
        options |= {"metadata": {"axes": axes}, "planarconfig": "contig" if axes.endswith("S") else "separate"}
    elif axes and "S" not in axes:
        options["metadata"] = {"axes": axes}
    elif labels.array.ndim == 3 and labels.along == labels.array.dims[2:] and labels.count > 1:
        options["planarconfig"] = "contig"  # one picture, with a sample of each band in every pixel
    if dtype.kind == "f":  # tifffile rejects the tag on complex values
        options["extratags"] = [*options.get("extratags", []), _NAN_IS_NO_DATA]
    photometric: Any = "rgb" if labels.array.dims[-1] == "colour" else "minisblack"
    with ignoring_warnings(UserWarning):  # above 4 GB, ImageJ's own form describes only the first page
        mapped = tifffile.memmap(path, shape=labels.array.shape, dtype=dtype, photometric=photometric, **options)
    store_mapped(path, mapped, labels, samples)


def _ome_axes(labels: Labelled) -> str:
    """An axis that is not known to be time, depth or channel takes one of those that are left."""
    picture = "YXS" if labels.array.dims[-1] == "colour" else "YX"
    known = [_LETTERS.get(str(dim), "Q").replace("S", "C") for dim in labels.array.dims[: -len(picture)]]
    left = (letter for letter in "TZC" if letter not in known)
    outer = (letter if letter in "TZC" and letter not in known[:at] else next(left) for at, letter in enumerate(known))
    return "".join(outer) + picture


def _steps(labels: Labelled) -> dict[Any, tuple[float, float]]:
    """Along each evenly spaced axis: now, and in the input, from which a range may have taken every third."""
    return {
        dim: (float(f"{np.diff(each.values[:2]).sum() or step:.12g}"), step)
        for dim, each in labels.dataset.coords.items()
        if dim in labels.array.dims and (step := each.encoding.get("step"))
    }


def _ome_scales(labels: Labelled) -> dict[str, Any]:
    scales: dict[str, Any] = {}
    for dim, (step, _) in _steps(labels).items():
        units = labels.dataset[dim].attrs["units"]
        scales[OME_STEPS[dim]] = step
        scales[f"{OME_STEPS[dim]}Unit"] = {"um": "µm", "micron": "µm", "sec": "s", "": "pixel"}.get(units, units)
    return scales


def _imagej_scales(labels: Labelled, said: dict[str, Any]) -> dict[str, Any]:
    steps = _steps(labels)
    scales = {key: said[key] for key in ("unit", "tunit") if key in said}
    for key, dim, power in (("finterval", "time", 1), ("fps", "time", -1), ("spacing", "z", 1)):
        now, before = steps.get(dim, (1, 1))
        if key in said:
            scales[key] = float(f"{float(said[key]) * (now / before) ** power:.12g}")
    return scales
