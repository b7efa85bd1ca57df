"""What other libraries' arrays declare about their values and axes. None of those libraries is imported."""

import contextlib
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_PACKING_KEYS = frozenset({"scale_factor", "add_offset", "_Unsigned"})
_TIME_NAME = re.compile(r"t|(.*[_ ])?x?(time(s|stamps?|steps?)?|dates?|frames?)([_ (].*|\d+)?|(day|month|year)s?", re.I)
_TIME_UNITS = re.compile(r"\w+ since \d")


class Axis(NamedTuple):
    number: int
    name: str


def declarations(A: Any) -> dict[str, Any]:
    """What A declares about packing and no data, and has not applied itself."""
    found = attributes_of(A)
    if hasattr(type(A), "set_auto_scale"):  # netCDF4
        if getattr(A, "scale", True) and _PACKING_KEYS & found.keys():
            return {}
        return _default_fill(A.dtype, found) | found
    if getattr(A, "maskandscale", False) or hasattr(type(A), "columns"):  # SciPy's NetCDF has applied them
        return {}
    if hasattr(A, "encoding"):  # xarray keeps a valid range after unpacking and arithmetic have outdated it
        kept = {key: value for key, value in found.items() if not str(key).startswith("valid_")}
        return _missed_by_xarray(A.encoding) | kept
    # What HDF5 and Zarr give for unwritten entries marks no data if it is like -1 or 9999, or xarray stored it so.
    blank = getattr(A, "fillvalue", getattr(A, "fill_value", None)) if hasattr(A, "attrs") else None
    by_xarray = "_ARRAY_DIMENSIONS" in found and getattr(getattr(A, "metadata", None), "zarr_format", None) == 2
    if blank is not None and np.asarray(blank).dtype.kind in "iuf" and (by_xarray or not 0 <= blank < 999):
        found.setdefault("_FillValue", blank)
    return found


@contextlib.contextmanager
def as_stored(A: Any) -> Iterator[None]:
    """Make a NetCDF variable give its stored values: its library passes over markers of another type or name."""
    with contextlib.ExitStack() as restore:
        if hasattr(type(A), "set_auto_scale"):
            restore.callback(A.set_auto_scale, getattr(A, "scale", True))
            restore.callback(A.set_auto_mask, getattr(A, "mask", True))
            A.set_auto_maskandscale(False)
        elif hasattr(A, "maskandscale"):
            restore.callback(vars(A).update, maskandscale=A.maskandscale)
            vars(A).update(maskandscale=False)  # assigning it would add an attribute to the file
        yield


def attributes_of(A: Any) -> dict[str, Any]:
    if hasattr(type(A), "ncattrs"):
        return {key: A.getncattr(key) if hasattr(type(A), "getncattr") else getattr(A, key) for key in A.ncattrs()}
    found = getattr(A, "_attributes" if hasattr(A, "maskandscale") else "attrs", None)
    return dict(found) if isinstance(found, Mapping) else {}


def _default_fill(dtype: Any, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """NetCDF's value for unwritten entries. For bytes and for unsigned values in a signed type, it is ordinary data."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "iufc" or dtype.itemsize == 1 or "true" in str(attributes.get("_Unsigned")).lower():
        return {}
    part = np.finfo(dtype).dtype if dtype.kind == "c" else dtype
    return {"_FillValue": sys.modules["netCDF4"].default_fillvals[part.str[1:]]}


def _missed_by_xarray(encoding: Any) -> dict[str, Any]:
    """A marker in double precision, which xarray does not find among values that were stored in single."""
    if not isinstance(encoding, Mapping) or encoding.get("dtype") != np.dtype(np.float32):
        return {}
    markers = np.ravel(encoding.get("missing_value", []))
    if markers.dtype != np.float64:
        return {}
    with np.errstate(over="ignore"):
        stored = markers.astype(np.float32)
        missed = stored[stored != markers] * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0)
    return {"missing_value": missed} if len(missed) else {}


def time_axes(A: Any) -> list[Axis]:
    """Those whose name or coordinate says that they are time."""
    found = []
    for number, (names, coordinates) in enumerate(_axes(A)):
        named = [name for name in names if _TIME_NAME.fullmatch(name)]
        if named or any(map(_is_time, coordinates)):
            found.append(Axis(number, next(filter(None, [*named, *names]), "time")))
    return found


def marked_time(A: Any) -> Axis | None:
    """The first of the `time_axes` that is longer than 1."""
    return next((axis for axis in time_axes(A) if axis.number < len(A.shape) and A.shape[axis.number] > 1), None)


def zarr_axis_names(A: Any) -> Sequence[Any]:
    """Those of a Zarr array."""
    metadata = getattr(A, "metadata", None)
    return attributes_of(A).get("_ARRAY_DIMENSIONS") or getattr(metadata, "dimension_names", None) or ()


def _axes(A: Any) -> Iterator[tuple[list[str], list[Any]]]:
    """Each axis's names, and the arrays that are its coordinates."""
    if hasattr(type(A), "get_dims"):  # netCDF4
        for axis in A.get_dims():
            yield [axis.name], [item for item in axis.group().variables.values() if _labels(item, axis.name, A)]
    elif hasattr(type(A), "make_scale"):  # h5py
        for number, axis in enumerate(A.dims):
            scales = axis.values()
            names = [axis.label, *axis.keys(), *((scale.name or "").rpartition("/")[2] for scale in scales)]
            yield [*names, *_names_in_group(A, number)], scales
    elif hasattr(type(A), "get_axis_num"):  # xarray
        for name in A.dims:
            yield [str(name)], [item for item in getattr(A, "coords", {}).values() if item.dims == (name,)]
    else:
        for name in getattr(A, "dimensions", None) or zarr_axis_names(A):
            yield [str(name or "")], []


def _labels(item: Any, axis: str, A: Any) -> bool:
    listed = str(attributes_of(A).get("coordinates", "")).split()
    return item.dimensions == (axis,) and item.name in (axis, *listed)


def _names_in_group(dataset: Any, number: int) -> list[str]:
    """NeXus and HyperSpy name an array's axes in its group."""
    if dataset.name is None:
        return []
    group = dataset.parent
    listed = np.ravel(group.attrs.get("axes", []))
    names = [listed[number]] if len(listed) == dataset.ndim else []
    if type(group.get(f"axis-{number}", getlink=True)).__name__ == "HardLink":
        names.append(group[f"axis-{number}"].attrs.get("name", ""))
    return list(map(as_text, names))


def _is_time(coordinate: Any) -> bool:
    attributes = {key: as_text(value).lower() for key, value in attributes_of(coordinate).items()}
    units = attributes.get("units") or str(getattr(coordinate, "encoding", {}).get("units", ""))
    kind = getattr(coordinate.dtype, "kind", None)
    return (
        kind in ("m", "M")
        or (kind == "O" and any(hasattr(value, "timetuple") for value in np.ravel(coordinate[:1])))  # as cftime's
        or attributes.get("axis") == "t"
        or "time" in (attributes.get(key) for key in ("standard_name", "long_name", "_CoordinateAxisType"))
        or _TIME_UNITS.match(units) is not None
    )


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
