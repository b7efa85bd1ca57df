"""A variable of a NetCDF 3 or 4 file, read by netCDF4, unpacked and with NaN for no data."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import reading
from lsketch.formats.limits import check_compressed, check_stored
from lsketch.formats.stacks import StoredArray, choose_large, time_axis
from lsketch.formats.variables import check_real
from lsketch.matrices.missing import unpacked

SUFFIXES = frozenset({".cdf", ".nc", ".nc3", ".nc4", ".netcdf"})


@contextlib.contextmanager
def open_netcdf(path: Path, variable: str | None, notes: list[str]) -> Iterator[StoredArray]:
    # Imported late, since it loads an HDF5 library of its own beside h5py's.
    with ignoring_warnings(RuntimeWarning):  # about the size of NumPy's array type, which NumPy's own filter hides
        import netCDF4

    with contextlib.ExitStack() as stack:
        with reading(path, "a NetCDF file"):
            file = stack.enter_context(netCDF4.Dataset(str(path.resolve())))  # never a URL
            arrays = dict(_variables(file, ""))
            if file.disk_format == "NETCDF3":
                _check_length(path, file.data_model, arrays)
            numeric = {name for name, item in arrays.items() if np.dtype(item.dtype).kind in "iuf"}
            shapes = {name: item.shape if name in numeric else None for name, item in arrays.items()}
            name = choose_large(path, shapes, [vars(item) for item in arrays.values()], variable, notes)
            item = arrays[name]
            check_real(path, item.dtype)
            check_compressed(path, math.prod(item.shape) * item.dtype.itemsize, path.stat().st_size)
            chunks = item.chunking()
            item.set_auto_maskandscale(False)  # its own mask passes over markers of another type or name
            attributes = {key: item.getncattr(key) for key in item.ncattrs()}
            if item.dtype.itemsize > 1:  # bytes have no default fill value: 255 is a bright pixel
                attributes.setdefault("_FillValue", netCDF4.default_fillvals[item.dtype.str[1:]])

        def read(index: tuple[Any, ...]) -> np.ndarray:
            return unpacked(item[index], attributes)

        chunks = chunks if isinstance(chunks, list) else None
        yield StoredArray(path, name, item.shape, read, chunks, time_axis(item.dimensions), item.dimensions)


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
