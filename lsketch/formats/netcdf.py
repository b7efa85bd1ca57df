"""A variable of a NetCDF 3 or 4 file, read by netCDF4, unpacked and with NaN for no data."""

import contextlib
import importlib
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
from lsketch.formats.labelled import Labelled
from lsketch.formats.limits import check_stored, check_written
from lsketch.formats.tree import Tree


def library() -> Any:
    """netCDF4 is imported late, since it loads an HDF5 library of its own beside h5py's."""
    with ignoring_warnings(RuntimeWarning):  # about the size of NumPy's array type, which NumPy's own filter hides
        return importlib.import_module("netCDF4")


@contextlib.contextmanager
def open_netcdf(path: Path, variable: str | None, notes: list[str], for_samples: bool) -> Iterator[Labelled]:
    with contextlib.ExitStack() as stack:
        with reading(path, "a NetCDF file"):
            file = stack.enter_context(library().Dataset(str(path.resolve()), auto_complex=True))  # never a URL
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            arrays = dict(_variables(file, ""))
            if file.disk_format == "NETCDF3":
                _check_length(path, file.data_model, arrays)
            unlimited = [name for name, dimension in file.dimensions.items() if dimension.isunlimited()]
        yield _File(path, arrays, {"": vars(file)}, unlimited).labelled(variable, notes, for_samples)


class _File(Tree):
    def names(self, item: Any) -> list[str]:
        return list(item.dimensions)

    def chunks(self, item: Any) -> list[int]:
        return chunks if isinstance(chunks := item.chunking(), list) else []

    def check(self, item: Any, notes: list[str]) -> None:
        if item.group().disk_format == "HDF5":
            claimed = math.prod(item.shape) * np.dtype(item.dtype).itemsize
            share = partial(written_share, self.path, f"{item.group().path}/{item.name}")
            check_written(self.path, claimed, self.path.stat().st_size, share)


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
