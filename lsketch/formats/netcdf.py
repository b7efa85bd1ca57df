"""A variable of a NetCDF 3 or 4 file, read by netCDF4, unpacked and with NaN for no data."""

import contextlib
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import reading
from lsketch.formats.hdf5 import written_share
from lsketch.formats.limits import check_stored, check_written
from lsketch.formats.signatures import NETCDF_SUFFIXES
from lsketch.formats.stacks import StoredArray, choose_large, time_axis
from lsketch.operators.declared import as_stored, declarations, marked_time
from lsketch.operators.packing import is_numeric, unpacked

SUFFIXES = NETCDF_SUFFIXES


@contextlib.contextmanager
def open_netcdf(path: Path, variable: str | None, notes: list[str]) -> Iterator[StoredArray]:
    # Imported late, since it loads an HDF5 library of its own beside h5py's.
    with ignoring_warnings(RuntimeWarning):  # about the size of NumPy's array type, which NumPy's own filter hides
        import netCDF4

    with contextlib.ExitStack() as stack:
        with reading(path, "a NetCDF file"):
            file = stack.enter_context(netCDF4.Dataset(str(path.resolve()), auto_complex=True))  # never a URL
            arrays = dict(_variables(file, ""))
            if file.disk_format == "NETCDF3":
                _check_length(path, file.data_model, arrays)
            numeric = {name for name, item in arrays.items() if is_numeric(np.dtype(item.dtype))}
            shapes = {name: item.shape if name in numeric else None for name, item in arrays.items()}
            name = choose_large(path, shapes, [vars(item) for item in arrays.values()], variable, notes)
            item = arrays[name]
            if file.disk_format == "HDF5":
                claimed = math.prod(item.shape) * item.dtype.itemsize
                check_written(path, claimed, path.stat().st_size, partial(written_share, path, name))
            chunks = item.chunking()
            stack.enter_context(as_stored(item))
            attributes = declarations(item)
            time = marked_time(item)

        def read(index: tuple[Any, ...]) -> np.ndarray:
            return unpacked(item[index], attributes)

        chunks = chunks if isinstance(chunks, list) else None
        yield StoredArray(path, name, item.shape, read, chunks, time_axis(item.dimensions), item.dimensions, time)


def _variables(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    yield from ((prefix + name, item) for name, item in group.variables.items())
    for name, child in group.groups.items():
        yield from _variables(child, f"{prefix}{name}/")


def _check_length(path: Path, model: str, arrays: dict[str, Any]) -> None:
    """The NetCDF library reads zeros past the end of a classic file. SciPy, which maps it, finds the exact length."""
    check_stored(
        path, sum(math.prod(item.shape) * item.dtype.itemsize for item in arrays.values()), path.stat().st_size
    )
    if model != "NETCDF3_64BIT_DATA":
        try:
            with ignoring_warnings(RuntimeWarning), open(path, "rb") as stream:
                netcdf_file(stream, mmap=True).close()
        except ValueError as error:
            raise InputError(f"{path} is cut off: it is shorter than its header says. Copy it again.") from error
