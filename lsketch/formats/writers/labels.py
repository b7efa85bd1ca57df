"""What a file says about its array beside the values: attributes and coordinates."""

import posixpath
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lsketch.errors import ignoring_warnings
from lsketch.formats import envi, signatures
from lsketch.formats.failures import optional, reading
from lsketch.formats.folders import suffix_of
from lsketch.formats.stacks import StoredArray
from lsketch.formats.writers.layout import Variable

# In any case, and without "_". They describe the stored values, and would be wrong for the unpacked ones.
_ABOUT_STORAGE = re.compile(
    "fillvalue|missingvalue|nodata(value)?|dataignorevalue|scalefactor|addoffset|valid(range|min|max)|actualrange"
)
_OF_HDF5_SCALES = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")
_POINTERS = ("coordinates", "bounds", "climatology", "grid_mapping")
NO_COORDINATE = b"This is a netCDF dimension but not a netCDF variable"

Find = Callable[[str], Variable | None]


def labels_of(array: StoredArray, dimensions: Sequence[str]) -> dict[str, Any]:
    """Fields of a `Layout`."""
    suffix = suffix_of(array.path)
    with reading(array.path, "an array with coordinates"):
        if suffix in (*signatures.NETCDF_SUFFIXES, signatures.OTHER_NETCDF):
            return _of_netcdf(array, dimensions)
        if suffix in (*signatures.HDF5_SUFFIXES, signatures.OTHER_HDF5):
            return _of_hdf5(array, dimensions)
        return _of_zarr(array, dimensions) if suffix == ".zarr" else {}


def labels_of_envi(path: Path, band_dimension: str, bands: int) -> dict[str, Any]:
    values, units = envi.wavelengths(path)
    if len(values) != bands:
        return {}
    wavelength = Variable((band_dimension,), values, {"units": str(units)} if units else {})
    return {"attributes": {"coordinates": "wavelength"}, "coordinates": {"wavelength": wavelength}}


def _of_netcdf(array: StoredArray, dimensions: Sequence[str]) -> dict[str, Any]:
    import netCDF4  # late, as in its reader

    with netCDF4.Dataset(str(array.path.resolve())) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        data = file[array.name]

        def find(name: str) -> Variable | None:
            group = data.group()
            while group is not None and name not in group.variables:
                group = group.parent
            if group is None:
                return None
            item = group.variables[name]
            return Variable(item.dimensions, np.asarray(item[...]), vars(item))

        return _labels(array, dimensions, vars(data), vars(file), find)


def _of_hdf5(array: StoredArray, dimensions: Sequence[str]) -> dict[str, Any]:
    with h5py.File(array.path, "r", locking=False) as file:
        data = file[array.name]
        scales = {name: axis[0] for name, axis in zip(dimensions, data.dims, strict=True) if len(axis)}

        def find(name: str) -> Variable | None:
            is_beside = isinstance(data.parent.get(name, getlink=True), h5py.HardLink)
            item = scales.get(name, data.parent[name] if is_beside else None)
            if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
                return None
            if np.bytes_(item.attrs.get("NAME", b"")).startswith(NO_COORDINATE):
                return None
            own = [axis.label or (posixpath.basename(axis[0].name) if len(axis) else "") for axis in item.dims]
            values = item.asstr(errors="replace")[()] if h5py.check_string_dtype(item.dtype) else item[()]
            return Variable((name,) if name in dimensions else tuple(own), np.asarray(values), _readable(item.attrs))

        return _labels(array, dimensions, _readable(data.attrs), _readable(file.attrs), find)


def _readable(attributes: Any) -> dict[str, Any]:
    return {key: attributes[key] for key in attributes if key not in _OF_HDF5_SCALES}


def _of_zarr(array: StoredArray, dimensions: Sequence[str]) -> dict[str, Any]:
    zarr = optional("zarr", array.path)
    with ignoring_warnings():
        root = zarr.open(zarr.storage.LocalStore(array.path, read_only=True), mode="r")
        if isinstance(root, zarr.Array):
            return _labels(array, dimensions, root.attrs, {}, lambda name: None)
        arrays = {name: item for name, item in root.members(max_depth=None) if isinstance(item, zarr.Array)}

        def find(name: str) -> Variable | None:
            item = arrays.get(posixpath.join(posixpath.dirname(array.name), name))
            if item is None:
                return None
            own = item.attrs.get("_ARRAY_DIMENSIONS") or getattr(item.metadata, "dimension_names", None) or ()
            values = np.asarray(item[...])
            attributes = {key: value for key, value in item.attrs.items() if key != "_FillValue"}
            return Variable(tuple(own), values.astype(object) if values.dtype.kind == "T" else values, attributes)

        return _labels(array, dimensions, arrays[array.name].attrs, root.attrs, find)


def _labels(
    array: StoredArray, dimensions: Sequence[str], own: Mapping[str, Any], of_file: Mapping[str, Any], find: Find
) -> dict[str, Any]:
    name = posixpath.basename(array.name)
    attributes = {key: value for key, value in _plain(own).items() if not _is_about_storage(key)}
    sides = dict(zip(dimensions, array.shape, strict=True))
    coordinates: dict[str, Variable] = {}
    wanted = [*dimensions, *_pointed_at(attributes)]
    for other in wanted:  # it grows, by a coordinate's bounds
        if other != name and other not in coordinates and (found := find(other)) and _fits(found, sides):
            coordinates[other] = found._replace(attributes=_plain(found.attributes))
            wanted += _pointed_at(coordinates[other].attributes)
    if "coordinates" in attributes:
        kept = [other for other in str(attributes.pop("coordinates")).split() if other in coordinates]
        attributes |= {"coordinates": " ".join(kept)} if kept else {}
    name = "data" if name in dimensions else name
    return {"name": name, "attributes": attributes, "file_attributes": _plain(of_file), "coordinates": coordinates}


def _is_about_storage(key: str) -> bool:
    return _ABOUT_STORAGE.fullmatch(key.lower().replace("_", "")) is not None


def _pointed_at(attributes: Mapping[str, Any]) -> list[str]:
    names = (name.rstrip(":") for key in _POINTERS for name in str(attributes.get(key, "")).split())
    return [name for name in names if "/" not in name]


def _fits(coordinate: Variable, sides: Mapping[str, int]) -> bool:
    names, values, _ = coordinate
    if len(names) != values.ndim or not all(names) or values.dtype.kind not in "iufSUO":
        return False
    return all(sides.get(name, side) == side for name, side in zip(names, values.shape, strict=True))


def _plain(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The text and the lists of numbers, which every format can hold. Names that start with _ are the libraries'."""
    plain: dict[str, Any] = {}
    for key, value in attributes.items():
        if (key.startswith("_") and key != "_FillValue") or "/" in key or key in _OF_HDF5_SCALES:
            continue
        if isinstance(value, str | bytes):
            plain[key] = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        elif (numbers := np.asarray(value, object if isinstance(value, list) else None)).ndim <= 1 and numbers.size:
            is_list_of_numbers = isinstance(value, list) and all(type(entry) in (int, float) for entry in value)
            if is_list_of_numbers or numbers.dtype.kind in "iuf":
                plain[key] = value
    return plain
