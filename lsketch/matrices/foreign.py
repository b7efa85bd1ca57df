"""Other libraries' arrays, such as h5py's, xarray's or a torch Dataset, read one matrix at a time.

They are recognised by what they offer, so none of those libraries is imported.
"""

import copy
import os
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from lsketch.errors import InputError
from lsketch.matrices.indices import check_indices
from lsketch.matrices.missing import unpacked

_READING = threading.RLock()  # netCDF4 crashes when two threads call it, and a Dataset may reuse one buffer


def _after_fork() -> None:
    """The thread that held the lock does not exist in the child. Waiting for it before the fork could deadlock."""
    global _READING
    _READING = threading.RLock()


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
    if isinstance(A, Tensor) or is_scipy_sparse(A):
        check_indices(A, name)
    return A


def _is_group(A: Any) -> bool:
    return isinstance(A, Mapping) or (any(hasattr(type(A), key) for key in ("array_keys", "createVariable")))


def is_dataset(A: Any) -> bool:
    """Whether A is a collection with a length and an index but no shape, other than a plain list or tuple."""
    plain = isinstance(A, list | tuple | str | bytes) or _is_group(A) or hasattr(A, "shape")
    return not plain and hasattr(A, "__len__") and hasattr(A, "__getitem__") and not hasattr(A, "__array__")


def declarations(A: Any) -> dict[str, Any]:
    """What A declares about packing and no data, and has not applied itself."""
    if hasattr(type(A), "ncattrs"):  # netCDF4 unpacks, but its mask passes over markers of another type or name
        found = {key: A.getncattr(key) for key in A.ncattrs()}
        return {} if {"scale_factor", "add_offset", "_Unsigned"} & found.keys() else found
    if hasattr(type(A), "columns") or not isinstance(getattr(A, "attrs", None), Mapping):
        return {}
    found = dict(A.attrs)
    if hasattr(A, "encoding"):  # xarray keeps a valid range after unpacking and arithmetic have outdated it
        return {key: value for key, value in found.items() if not str(key).startswith("valid_")}
    # What HDF5 and Zarr give for unwritten entries marks no data if it is like -1 or 9999, or xarray stored it so.
    blank = getattr(A, "fillvalue", getattr(A, "fill_value", None))
    by_xarray = "_ARRAY_DIMENSIONS" in found and getattr(getattr(A, "metadata", None), "zarr_format", None) == 2
    if blank is not None and np.asarray(blank).dtype.kind in "iuf" and (by_xarray or not 0 <= blank < 999):
        found.setdefault("_FillValue", blank)
    return found


def refuse_non_arrays(A: Any, name: str) -> None:
    """Name what people often give in a matrix's place."""
    if isinstance(A[0] if isinstance(A, list | tuple) and A else A, str | os.PathLike):
        raise InputError(
            f"{name} is given as text or a path, not as numbers. Load it first, for example with numpy.load, or give "
            "the file or folder to `lsketch train`, `apply` or `stream`."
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
    if is_in_memory(A) and not attributes:
        return checked(A, name)
    refuse_non_arrays(A, name)
    attributes = declarations(A) if attributes is None else attributes
    try:
        with _READING:
            values = _read(A)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from error
    if isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 0:
        raise InputError(f"{name} is a {type(A).__name__}, not an array. Give a NumPy, SciPy or torch matrix.")
    return unpacked(values, attributes) if isinstance(values, np.ndarray) else checked(values, name)


def _read(A: Any) -> Any:
    A = A.compute() if hasattr(type(A), "compute") else A  # dask would drop a mask on its way to NumPy
    if is_in_memory(A):
        return A
    if isinstance(A, list | tuple) and any(map(np.ma.isMaskedArray, A)):
        return np.ma.stack(A)
    values = np.asanyarray(A)
    if values.dtype != object:
        return values
    if hasattr(A, "columns") and hasattr(A, "dtypes"):  # a DataFrame of nullable or mixed columns
        if other := [label for label, dtype in A.dtypes.items() if dtype.kind not in "biuf"]:
            raise ValueError(f"its column {other[0]!r} does not hold real numbers. Drop it, or make it the index.")
        return A.to_numpy(np.float64, na_value=np.nan)
    sliceable = values.ndim == 0 and hasattr(A, "shape") and hasattr(A, "__getitem__")
    return np.asanyarray(A[(slice(None),) * len(A.shape)]) if sliceable else values


class LazyStack(Sequence[Any]):
    """The matrices of a 3-D array along its first axis, or a Dataset's items: of a pair (matrix, label) the first."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self._is_array = hasattr(source, "shape")
        refuse_non_arrays(source, "The stack")
        if self._is_array and source.shape[0] != source.shape[0]:
            raise InputError("The stack's length is not known yet. For dask, call its compute_chunk_sizes() first.")
        self._attributes = declarations(source) if self._is_array else None

    def __len__(self) -> int:
        return int(self.source.shape[0]) if self._is_array else len(self.source)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        with _READING:
            item = self.source[int(index)]
            return in_memory(item, f"Matrix {index}", self._attributes) if self._is_array else own_copy(item, index)


def own_copy(item: Any, index: int) -> Any:
    """The matrix in an item of a Dataset or a generator, which may go on to reuse its memory."""
    if isinstance(item, list | tuple) and item and len(getattr(item[0], "shape", ())) >= 2:
        item = item[0]
    A = in_memory(item, f"Matrix {index}")
    A = A[0] if len(A.shape) == 3 and A.shape[0] == 1 else A  # an image of one channel
    return A.detach().clone() if isinstance(A, Tensor) else copy.deepcopy(A)
