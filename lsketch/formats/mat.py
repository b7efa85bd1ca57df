"""MATLAB files: SciPy reads those up to v7, h5py reads v7.3."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import MAX_DEFLATE_RATIO, check_shape, check_stored, reading
from lsketch.formats.variables import check_numeric, checked_csr, choose_variable
from lsketch.operators.missing import joined_parts

_NUMERIC = {"double", "single", "logical", "sparse"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


def read_mat(path: Path, variable: str | None) -> tuple[Any, str]:
    """One array with its axes in MATLAB's order, or a CSR matrix; and its name."""
    with reading(path, "a MATLAB file"), ignoring_warnings():
        if not h5py.is_hdf5(path):
            return _read_classic(path, variable)
        with h5py.File(path, "r", locking=False) as file:
            # Links can lead to other files, and names starting with "#" are MATLAB's own bookkeeping.
            names = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
            shapes = {name: _hdf5_shape(file[name]) for name in names if not name.startswith("#")}
            chosen = choose_variable(path, shapes, variable)
            item = file[chosen]
            shape = shapes[chosen] or ()
            if isinstance(item, h5py.Dataset):
                check_shape(path, shape)
                return _hdf5_values(path, item).T, chosen
            check_shape(path, shape, item["data"].size if "data" in item else 0)
            if "data" not in item:
                return scipy.sparse.csr_array(shape), chosen
            parts = tuple(_hdf5_values(path, item[part]) for part in ("data", "ir", "jc"))
            return checked_csr(path, scipy.sparse.csc_array(parts, shape=shape)), chosen


def _read_classic(path: Path, variable: str | None) -> tuple[Any, str]:
    with open(path, "rb") as stream:
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
        shapes = {name: shape if kind in _NUMERIC else None for name, (shape, kind) in listed.items()}
        chosen = choose_variable(path, shapes, variable)
        shape, kind = listed[chosen]
        # A sparse matrix of booleans is listed as "logical", so that kind may be sparse too.
        entries = 0 if kind in ("sparse", "logical") else math.prod(shape)
        check_shape(path, shape, entries)
        check_stored(path, entries, path.stat().st_size * MAX_DEFLATE_RATIO)
        array = scipy.io.loadmat(stream, variable_names=[chosen], spmatrix=False)[chosen]
    if scipy.sparse.issparse(array):
        return checked_csr(path, array), chosen
    check_numeric(path, array.dtype)
    return array, chosen


def _hdf5_shape(item: Any) -> tuple[int, ...] | None:
    """The shape that MATLAB shows, which is HDF5's reversed; None for text, cells and structs."""
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
    kind = item.attrs.get("MATLAB_class", "double")
    numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC
    return item.shape[::-1] if numeric and getattr(item, "shape", None) else None


def _hdf5_values(path: Path, dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{path} keeps its values in other files. Save the array itself in it.")
    check_numeric(path, dataset.dtype)
    check_stored(path, dataset.nbytes, path.stat().st_size * MAX_DEFLATE_RATIO)
    return joined_parts(dataset[()])
