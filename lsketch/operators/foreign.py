"""Other libraries' arrays, such as h5py's, xarray's or a torch Dataset, read one matrix at a time.

They are recognised by what they offer, so none of those libraries is imported.
"""

import copy
import os
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from torch import Tensor

from lsketch.errors import InputError, warn_caller
from lsketch.operators.declared import as_stored, marked_time
from lsketch.operators.declared import declarations as declarations
from lsketch.operators.indices import canonical, check_indices
from lsketch.operators.packing import unpacked
from lsketch.operators.wrapped import refuse_unreadable, unwrapped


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
