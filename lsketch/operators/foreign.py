"""Other libraries' arrays, such as h5py's, xarray's or a torch Dataset: their values, and what they declare of them.

They are recognised by what they offer, so none of those libraries is imported.
"""

import contextlib
import copy
import math
import os
import re
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError, warn_caller
from lsketch.operators.indices import canonical, check_indices
from lsketch.operators.missing import unpacked
from lsketch.precision import with_float64

# An attribute that tells the class, what that is, and what to give in its place.
_HOLDERS = (
    ("verify_checksum", "a FITS HDU", "its array, hdu.data"),
    ("pixel_array", "a DICOM dataset", "its array, dataset.pixel_array"),
    ("is_image_stack", "an MRC file", "its array, file.data"),
)
_PACKING_KEYS = frozenset({"scale_factor", "add_offset", "_Unsigned"})
_TIME_NAME = re.compile(r"t|(.*[_ ])?x?(time(s|stamps?|steps?)?|dates?|frames?)([_ (].*|\d+)?|(day|month|year)s?", re.I)
_TIME_UNITS = re.compile(r"\w+ since \d")


class _Turns:
    """One read at a time: netCDF4 crashes when two threads call it, and Datasets may reuse one buffer.

    Dask arrays and arrays in memory have a lock each instead. Reading the former waits for other threads, which may
    read the latter through lsketch.
    """

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[object, Any] = WeakValueDictionary()
        self._guard = threading.Lock()

    def of(self, source: Any) -> Any:
        is_dask = hasattr(type(source), "__dask_graph__") and source.__dask_graph__() is not None
        with self._guard:
            return self._locks.setdefault(id(source) if is_dask or is_in_memory(source) else None, threading.RLock())


_turns = _Turns()


def _after_fork() -> None:
    """The threads that held the locks do not exist in the child. Waiting for them before the fork could deadlock."""
    global _turns
    _turns = _Turns()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def is_scipy_sparse(A: Any) -> bool:
    """Whether A is a SciPy sparse matrix, without importing SciPy for those who do not use it."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(A)


def is_in_memory(A: Any) -> bool:
    return isinstance(A, np.ndarray | Tensor) or is_scipy_sparse(A)


def checked(A: Any, name: str) -> Any:
    """A itself. If it is sparse, its indices are safe to follow."""
    if isinstance(A, Tensor):
        refuse_unreadable(A, name)
    if isinstance(A, Tensor) or is_scipy_sparse(A):
        check_indices(A, name)
    return A


def _is_group(A: Any) -> bool:
    return isinstance(A, Mapping) or (any(hasattr(type(A), key) for key in ("array_keys", "createVariable")))


def is_dataset(A: Any) -> bool:
    """Whether A is a collection with a length and an index but no shape, other than a plain list or tuple."""
    plain = isinstance(A, list | tuple | str | bytes) or _is_group(A) or hasattr(A, "shape")
    return not plain and hasattr(A, "__len__") and hasattr(A, "__getitem__") and not hasattr(A, "__array__")


def refuse_non_arrays(A: Any, name: str) -> None:
    """Name what people often give in a matrix's place."""
    first = A[0] if isinstance(A, list | tuple) and A else A
    refuse_unreadable(first, name)
    if isinstance(first, str | os.PathLike):
        raise InputError(
            f"{name} is given as text or a path, not as numbers. Load it first, for example with numpy.load, or give "
            "the file or folder to `lsketch train`, `apply`, `stream` or `pca`."
        )
    if hasattr(type(A), "matvec"):
        raise InputError(
            f"{name} is a LinearOperator, and sketching needs the entries themselves. Give a dense or sparse matrix."
        )
    if hasattr(type(A), "dataobj"):
        raise InputError(
            f"{name} is an image, not an array. Give its values, with the axis that counts matrices first."
        )
    if _is_group(A):
        raise InputError(f"{name} is a {type(A).__name__} of several things. Give the one array: data[name].")


def in_memory(A: Any, name: str = "The matrix", attributes: Mapping[str, Any] | None = None) -> Any:
    """A as a tensor, a SciPy sparse matrix or a NumPy array, which keeps its mask and has NaN for declared no data."""
    A = unwrapped(A)
    if is_in_memory(A) and not attributes:
        return unpacked(A, {}) if isinstance(A, np.ndarray) else checked(A, name)
    refuse_non_arrays(A, name)
    try:
        with _turns.of(A), as_stored(A):
            attributes = declarations(A) if attributes is None else attributes
            values = _read(A)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from error
    if isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 0:
        raise InputError(f"{name} is a {type(A).__name__}, not an array. Give a NumPy, SciPy or torch matrix.")
    return unpacked(values, attributes) if isinstance(values, np.ndarray) else checked(values, name)


def read_part(source: Any, index: Any, name: str) -> Any:
    """`source[index]` in memory, by the rules that the whole array declares."""
    with _turns.of(source), as_stored(source):
        return in_memory(source[index], name, declarations(source))


def sparse_matrices(stack: Any, axis: int = 0) -> list[Any]:
    """The CSR matrices along one axis of a checked 3-D SciPy array."""
    count = stack.shape[axis]
    rows, columns = (side for at, side in enumerate(stack.shape) if at != axis)
    row, column = (indices for at, indices in enumerate(stack.coords) if at != axis)
    entries = stack.data, (stack.coords[axis].astype(np.int64) * rows + row, column)
    tall = canonical(type(stack)(entries, shape=(count * rows, columns)))
    return [tall[start : start + rows] for start in range(0, count * rows, rows)]


def _read(A: Any) -> Any:
    A = A.compute() if hasattr(type(A), "compute") else A  # dask would drop a mask on its way to NumPy
    A = unwrapped(A.data if hasattr(type(A), "get_axis_num") else A)  # so would xarray, or warn of units
    if is_in_memory(A):
        return A
    if isinstance(A, list | tuple):
        A = [_read(part) if isinstance(part, list | tuple) and _is_nested(part) else unwrapped(part) for part in A]
        if any(map(np.ma.isMaskedArray, A)):
            return np.ma.stack(A)
    values = np.asanyarray(A)
    if values.dtype != object:
        return values
    if hasattr(A, "columns") and hasattr(A, "dtypes"):  # a DataFrame of nullable or mixed columns
        if other := [label for label, dtype in A.dtypes.items() if dtype.kind not in "biufc"]:
            raise ValueError(f"its column {other[0]!r} does not hold numbers. Drop it, or make it the index.")
        return A.to_numpy(complex if any(dtype.kind == "c" for dtype in A.dtypes) else float, na_value=np.nan)
    sliceable = values.ndim == 0 and hasattr(A, "shape") and hasattr(A, "__getitem__")
    return np.asanyarray(A[(slice(None),) * len(A.shape)]) if sliceable else values


def _is_nested(values: Sequence[Any]) -> bool:
    return len(values) > 0 and not np.isscalar(values[0])


class LazyStack(Sequence[Any]):
    """The matrices of a 3-D array along its first axis, or a Dataset's items: of a pair (matrix, label) the first."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self._is_array = hasattr(source, "shape")
        refuse_non_arrays(source, "The stack")
        if self._is_array and source.shape[0] != source.shape[0]:
            raise InputError("The stack's length is not known yet. For dask, call its compute_chunk_sizes() first.")
        with _turns.of(source):
            time = marked_time(source) if self._is_array else None
        if time and time.number:
            how = f"A.transpose({time.name!r}, ...)" if hasattr(type(source), "get_axis_num") else None
            warn_caller(
                f"The stack is split into matrices along its first axis, but its time is axis {time.number}, "
                f"{time.name!r}. For a matrix at each time, give {how or f'numpy.moveaxis(A[:], {time.number}, 0)'}."
            )

    def __len__(self) -> int:
        return int(self.source.shape[0]) if self._is_array else len(self.source)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if self._is_array:
            return read_part(self.source, int(index), f"Matrix {index}")
        with _turns.of(self.source):
            return own_copy(self.source[int(index)], index)


def own_copy(item: Any, index: int) -> Any:
    """The matrix in an item of a Dataset or a generator, which may go on to reuse its memory."""
    if isinstance(item, list | tuple) and item and len(getattr(item[0], "shape", ())) >= 2:
        item = item[0]
    A = in_memory(item, f"Matrix {index}")
    A = A[0] if len(A.shape) == 3 and A.shape[0] == 1 else A  # an image of one channel
    return A.detach().clone() if isinstance(A, Tensor) else copy.deepcopy(A)


def unwrapped(A: Any) -> Any:
    """The plain or NumPy-masked array in a wrapper that is known here. Anything else is returned itself."""
    kind = type(A)
    if kind in (np.ndarray, np.memmap, Tensor) or hasattr(kind, "columns"):
        return A
    if isinstance(A, torch.masked.MaskedTensor):
        return _with_nan(with_float64(A.get_data()), with_float64(A.get_mask()))
    if hasattr(kind, "unmasked"):  # astropy's Masked
        return np.ma.array(np.asarray(A.unmasked), mask=A.mask)
    if hasattr(kind, "uncertainty") and hasattr(kind, "mask"):  # astropy's NDData
        return unwrapped(A.data) if A.mask is None else np.ma.array(unwrapped(A.data), mask=A.mask)
    if hasattr(kind, "magnitude") and hasattr(kind, "units"):  # pint
        return unwrapped(A.magnitude)
    if hasattr(kind, "obs_names") or kind.__name__ == "AnnData":
        return A.X.to_memory() if hasattr(type(A.X), "to_memory") else A.X
    if hasattr(kind, "core_data"):  # Iris
        return A.data
    if hasattr(kind, "maybe_densify") and A.ndim == 2:  # pydata's sparse
        return A.asformat("coo").tocsr() if A.fill_value == 0 else A.todense()
    if np.ma.isMaskedArray(A):
        return np.ma.array(np.asarray(np.ma.getdata(A)), mask=np.ma.getmask(A))
    return np.asarray(A) if isinstance(A, np.ndarray) else A  # a subclass with units would refuse a plain fill


def _with_nan(values: Tensor, is_known: Tensor) -> Tensor:
    """torch's mask is true where an entry is known."""
    values = values.to_dense()
    floats = values if values.is_floating_point() or values.is_complex() else values.double()
    return floats.masked_fill(~is_known.to_dense(), math.nan)


def refuse_unreadable(A: Any, name: str) -> None:
    if isinstance(A, Tensor):
        _refuse_special_tensor(A, name)
        return
    for attribute, what, fix in _HOLDERS:
        if hasattr(type(A), attribute):
            raise InputError(f"{name} is {what}, not an array. Give {fix}.")


def _refuse_special_tensor(A: Tensor, name: str) -> None:
    if hasattr(type(A), "full_tensor"):
        raise InputError(f"{name} is a DTensor, which is spread over processes. Give the whole, A.full_tensor().")
    if A.is_quantized:
        raise InputError(f"{name} is a quantized tensor. Give its values, A.dequantize().")
    if A.is_meta and type(A) in (Tensor, torch.nn.Parameter):  # a subclass may keep its values elsewhere
        raise InputError(f"{name} is a meta tensor, which has no values. Give a tensor on the CPU or a GPU.")
    if A.is_nested:
        raise InputError(f"{name} is a nested tensor. Give a list of matrices of one shape, list(A.unbind()).")
    if A.is_mkldnn:
        raise InputError(f"{name} is in oneDNN's own layout. Give A.to_dense().")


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
