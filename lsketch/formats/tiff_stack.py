"""A labelled array from a TIFF file's pages, and back: a hyperstack's axes, its scales, and its place on the map."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
import xarray as xr

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import Note, reading
from lsketch.formats.labelled import Labelled, SampleSource, axis_names, lazy, store_mapped
from lsketch.formats.ome import Image
from lsketch.formats.tiff import Page, pose

_AXES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "S": "band"}
_OME_STEPS = {"time": "TimeIncrement", "z": "PhysicalSizeZ", "y": "PhysicalSizeY", "x": "PhysicalSizeX"}
_PIXEL_SIZE, _TIE_POINT, _TRANSFORMATION, _GEO_KEYS, _GDAL_METADATA = 33550, 33922, 34264, 34735, 42112
_CRS_KEYS = (2048, 3072)  # geographic and projected
_GEOTIFF_TAGS = (_PIXEL_SIZE, _TIE_POINT, _TRANSFORMATION, _GEO_KEYS, 34736, 34737)
_NAN_IS_NO_DATA = (42113, "s", 0, "nan", True)  # GDAL's tag
_LETTERS = {name: letter for letter, name in _AXES.items()} | {"colour": "S", "frame": "T"}


def labelled_pages(file: Path, pages: list[Page], image: Image | None, notes: list[str], unpack: bool) -> Labelled:
    """Label like pages as one array, with GDAL's scale and offset applied if `unpack`."""
    first = pages[0]
    with reading(file, "a TIFF file"):
        outer = _outer_axes(pages, image)
        dims = axis_names([_AXES.get(axis) for axis, _ in (*outer, *first.sides.items())])
        shape = tuple(side for _, side in (*outer, *first.sides.items()))
        sizes = dict(zip(dims, shape, strict=True))
        coordinates = _coordinates(first.tags, image, sizes)
        if image and len(image.channels) == sizes.get("channel"):
            coordinates["channel"] = xr.Variable("channel", np.array(image.channels, object))
        scale, offset = _packing(first.tags, sizes)
        tags = _tags(first.tags, image)
    is_packed = bool((scale != 1).any() or offset.any())
    if is_packed and not unpack:
        notes.append(Note(f"Read {file.name} as stored, without its GDAL scale and offset.", "packed"))
    is_scaled = is_packed and unpack
    dtype = np.result_type(first.tags.dtype, np.float32) if is_scaled else first.tags.dtype
    numbers = np.arange(len(pages)).reshape(shape[: len(outer)])

    def read(index: tuple[Any, ...]) -> np.ndarray:
        wanted = numbers[index[: len(outer)]]
        planes = [pages[number].as_stored()[index[len(outer) :]] for number in wanted.flat]
        values = (np.stack(planes) if planes[1:] else planes[0]).reshape(*wanted.shape, *planes[0].shape)
        if not is_scaled:
            return values
        return (values * scale.set_dims(sizes).values[index] + offset.set_dims(sizes).values[index]).astype(dtype)

    along = tuple(dim for dim in dims if dim not in ("y", "x"))
    chunks = {dim: sizes[dim] for dim in dims[len(outer) :]}
    values = lazy(file, shape, dtype, read)
    return Labelled.of(file, values, dims, coordinates, along=along, chunks=chunks, tags={"tiff": tags})


def _outer_axes(pages: list[Page], image: Image | None) -> list[tuple[str, int]]:
    """Those that count the pages: as the file describes them, or else one."""
    first = pages[0]
    if image:
        outer = [(axis, side) for axis, side in image.sides.items() if side > 1]
    else:
        series = first.tags.parent.series[0]
        outer = list(zip(series.axes, series.shape, strict=True))[: -len(first.sides)]
    is_whole = math.prod(side for _, side in outer) == len(pages) and not {"X", "Y", "S"} & dict(outer).keys()
    return outer if is_whole else [("Q", len(pages))]


def _coordinates(tags: Any, image: Image | None, sizes: dict[str, int]) -> dict[str, xr.Variable]:
    """Evenly spaced ones. Each keeps its step, which a single index would not show."""
    if not any(pose(tags)) and (on_the_map := _map_coordinates(tags.tags, sizes)):
        return on_the_map
    said: Any = image.scales if image else tags.parent.imagej_metadata or {}
    if image:
        units = {dim: said.get(f"{key}Unit", "s" if dim == "time" else "µm") for dim, key in _OME_STEPS.items()}
        steps: dict[str, Any] = {dim: said.get(key) for dim, key in _OME_STEPS.items()}
    else:
        units = dict.fromkeys("zyx", said.get("unit", "")) | {"time": said.get("tunit", "s")}
        steps = {"time": said.get("finterval") or 1 / (said.get("fps") or math.inf), "z": said.get("spacing")}
        steps |= {dim: 1 / side for dim, side in zip("xy", tags.resolution, strict=True) if side and "unit" in said}
    return {
        dim: xr.Variable(dim, step * np.arange(sizes[dim]), {"units": units[dim], "positive": "down"}, {"step": step})
        for dim, given in steps.items()
        if dim in sizes and re.fullmatch(r"[\d.]+(e[-+]?\d+)?", str(given), re.IGNORECASE) and (step := float(given))
    }


def _map_coordinates(tags: Any, sizes: dict[str, int]) -> dict[str, xr.Variable]:
    """A GeoTIFF's, of the pixels' centres. If it is turned against the map, of its top row and its left column."""
    columns, rows = (np.arange(sizes[dim]) + 0.5 for dim in "xy")
    names = "x", "y"
    if _PIXEL_SIZE in tags and _TIE_POINT in tags:
        across, down = tags[_PIXEL_SIZE].value[:2]
        column, row, _, east, north = tags[_TIE_POINT].value[:5]
        x, y = east + across * (columns - column), north - down * (rows - row)
    elif _TRANSFORMATION in tags:
        (a, b, _, east), (c, d, _, north) = np.reshape(tags[_TRANSFORMATION].value, (4, 4))[:2]
        x, y = east + a * columns + b / 2, north + d * rows + c / 2
        names = ("x_of_top_row", "y_of_left_column") if b or c else names
    else:
        return {}
    keys = zip(*[iter(tags.valueof(_GEO_KEYS, ()))] * 4, strict=False)  # id, place, count, value
    codes = {key: value for key, _, _, value in keys if key in _CRS_KEYS}
    system = {"crs": f"EPSG:{codes[max(codes)]}"} if codes else {}
    return {names[0]: xr.Variable("x", x, system), names[1]: xr.Variable("y", y)}


def _packing(tags: Any, sizes: dict[str, int]) -> list[xr.Variable]:
    """GDAL's scale and offset, of each band."""
    found = {"scale": np.ones(sizes.get("band", 1)), "offset": np.zeros(sizes.get("band", 1))}
    for item in ElementTree.fromstring(tags.tags.valueof(_GDAL_METADATA) or "<none/>").iterfind("Item[@sample]"):
        if (role := item.get("role", item.get("name", "").lower())) in found:
            found[role][int(item.attrib["sample"])] = float(str(item.text))
    return [xr.Variable("band", each) if "band" in sizes else xr.Variable((), each[0]) for each in found.values()]


def _tags(page: Any, image: Image | None) -> dict[str, Any]:
    """tifffile's options for writing the like."""
    options: dict[str, Any] = {
        "ome": bool(image and (image.scales or image.channels)),
        "imagej": page.parent.imagej_metadata,
    }
    if not any(pose(page)):  # or the reader has turned the pixels
        tags = [page.tags[code] for code in _GEOTIFF_TAGS if code in page.tags]
        options["extratags"] = [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in tags]
        if min(page.resolution) > 0:
            options |= {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    return options


def check_ome(labels: Labelled) -> None:
    if labels.array.ndim - labels.is_colour > 5:
        raise InputError(f"OME-TIFF has five axes, and the array has {labels.array.ndim}. Write to .tif, .nc or .h5.")


def write_tiff(path: Path, labels: Labelled, dtype: np.dtype, samples: SampleSource, is_ome: bool = False) -> None:
    options = dict(labels.tags.get("tiff", {}))
    imagej = options.pop("imagej", None)
    axes = "".join(_LETTERS.get(str(dim), "Q") for dim in labels.array.dims) if "tiff" in labels.tags else ""
    if (options.pop("ome", False) and re.fullmatch("[TZC]*YX", axes)) or is_ome:
        if labels.array.dims[-1] in labels.along and len(labels.features) > 1:  # its pictures come last
            labels = replace(labels, dataset=labels.dataset.transpose(*labels.along, ...))
        options |= {"ome": True, "metadata": {"axes": _ome_axes(labels), **_ome_scales(labels)}}
        if "channel" in labels.array.dims[:-2] and "channel" in labels.array.coords:
            options["metadata"]["Channel"] = {"Name": [*map(str, labels.array["channel"].values)]}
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
        scales[_OME_STEPS[dim]] = step
        scales[f"{_OME_STEPS[dim]}Unit"] = {"um": "µm", "micron": "µm", "sec": "s", "": "pixel"}.get(units, units)
    return scales


def _imagej_scales(labels: Labelled, said: dict[str, Any]) -> dict[str, Any]:
    steps = _steps(labels)
    scales: dict[str, Any] = {key: said[key] for key in ("unit", "tunit") if key in said}
    for key, dim, power in (("finterval", "time", 1), ("fps", "time", -1), ("spacing", "z", 1)):
        now, before = steps.get(dim, (1, 1))
        if key in said:
            scales[key] = float(f"{float(said[key]) * (now / before) ** power:.12g}")
    return scales
