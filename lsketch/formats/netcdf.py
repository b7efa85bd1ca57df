"""NetCDF 3 and 4, through netCDF4. In writing, xarray does all but the array that is not in memory."""

import contextlib
import importlib
import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import check_stored, check_written, reading
from lsketch.formats.hdf5 import written_share
from lsketch.formats.labelled import Labelled, SampleSource, store
from lsketch.formats.tree import Tree

_ILLEGAL_IN_NAMES = re.compile(r"^[^\w\x80-\U0010ffff]|[\x00-\x1f\x7f/]| $")


def library() -> Any:
    """netCDF4 is imported late, since it loads an HDF5 library of its own beside h5py's."""
    with ignoring_warnings(RuntimeWarning):  # about the size of NumPy's array type, which NumPy's own filter hides
        return importlib.import_module("netCDF4")


@contextlib.contextmanager
def open_netcdf(path: Path) -> Iterator[Tree]:
    with contextlib.ExitStack() as stack:
        with reading(path, "a NetCDF file"):
            file = stack.enter_context(library().Dataset(str(path.resolve()), auto_complex=True))  # never a URL
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            arrays = dict(_variables(file, ""))
            if file.disk_format == "NETCDF3":
                _check_length(path, file.data_model, arrays)
            unlimited = [name for name, dimension in file.dimensions.items() if dimension.isunlimited()]
        yield _NetcdfTree(path, arrays, {"": vars(file)}, unlimited)


class _NetcdfTree(Tree):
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
    needed = sum(math.prod(item.shape) * item.dtype.itemsize for item in arrays.values())
    check_stored(path, needed, path.stat().st_size)
    if model != "NETCDF3_64BIT_DATA":
        try:
            with ignoring_warnings(RuntimeWarning), open(path, "rb") as stream:
                netcdf_file(stream, mmap=True).close()
        except ValueError as error:
            raise InputError(f"{path} is cut off: it is shorter than its header says. Copy it again.") from error


def write_netcdf(path: Path, labels: Labelled, dtype: np.dtype, samples: SampleSource) -> None:
    write_dataset(path, labels.dataset.drop_vars(labels.name))
    dims = tuple(map(_legal, labels.array.dims))
    with library().Dataset(str(path.resolve()), "a", auto_complex=True) as file:
        for dim, side in zip(dims, labels.array.shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, None if dim in _unlimited(labels.dataset) else side)
        array = file.createVariable(_legal(labels.name), dtype, dims, fill_value=np.nan if dtype.kind == "f" else None)
        array.set_auto_maskandscale(False)
        array.setncatts(_legal_keys(labels.array.attrs))
        store(array, labels, dtype, samples)


def write_dataset(path: Path, dataset: xr.Dataset) -> None:
    """With its attributes as they are: xarray would add to those of coordinates."""
    library()
    variables = {
        _legal(name): xr.Variable([*map(_legal, each.dims)], each.values, _legal_keys(each.attrs))
        for name, each in dataset.variables.items()
    }
    xr.Dataset(variables, attrs=_legal_keys(dataset.attrs)).to_netcdf(
        path.resolve(),
        engine="netcdf4",
        encoding={_legal(name): {"_FillValue": None} for name in dataset.coords},
        unlimited_dims=_unlimited(dataset) & {*dataset.dims},
        auto_complex=True,
    )


def _unlimited(dataset: xr.Dataset) -> set[Any]:
    return dataset.encoding.get("unlimited_dims", set())


def _legal(name: Any) -> str:
    """HDF5 and Zarr allow names that NetCDF does not."""
    return _ILLEGAL_IN_NAMES.sub("_", str(name))


def _legal_keys(attributes: dict[Any, Any]) -> dict[str, Any]:
    return {_legal(key): value for key, value in attributes.items()}
