"""A NetCDF-4 file. xarray writes what is in memory, and netCDF4 adds an array that is not."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lsketch.formats.labelled import Labelled
from lsketch.formats.netcdf import library
from lsketch.formats.writers.blocks import Samples, store

_ILLEGAL_IN_NAMES = re.compile(r"^[^\w\x80-\U0010ffff]|[\x00-\x1f\x7f/]| $")


def write_netcdf(path: Path, labels: Labelled, dtype: np.dtype, samples: Samples) -> None:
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
