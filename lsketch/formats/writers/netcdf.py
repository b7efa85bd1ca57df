"""A NetCDF-4 file, written by netCDF4."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.errors import ignoring_warnings
from lsketch.formats.writers.blocks import Samples, store
from lsketch.formats.writers.layout import Layout, Variable

_ILLEGAL_IN_NAMES = re.compile(r"^[^\w\x80-\U0010ffff]|[\x00-\x1f\x7f/]| $")


def write_netcdf(path: Path, layout: Layout, dtype: np.dtype, samples: Samples) -> None:
    with _created(path, layout.coordinates, layout.file_attributes) as file:
        attributes = {**layout.attributes, **no_data_attribute(dtype)}
        store(_declare(file, layout.name, layout.dimensions, layout.shape, dtype, attributes), layout, dtype, samples)


def write_variables(path: Path, variables: Mapping[str, Variable], attributes: Mapping[str, Any]) -> None:
    with _created(path, variables, attributes):
        pass


def no_data_attribute(dtype: np.dtype) -> dict[str, Any]:
    return {"_FillValue": np.nan} if dtype.kind == "f" else {}


@contextlib.contextmanager
def _created(path: Path, variables: Mapping[str, Variable], attributes: Mapping[str, Any]) -> Iterator[Any]:
    # Imported late, since it loads an HDF5 library of its own beside h5py's.
    with ignoring_warnings(RuntimeWarning):
        import netCDF4

    with netCDF4.Dataset(str(path.resolve()), "w", auto_complex=True) as file:
        file.setncatts(_storable_attributes(attributes))
        for name, (dimensions, values, described) in variables.items():
            is_text = values.dtype.kind in "UO"
            dtype = str if is_text else _storable_type(values.dtype)
            variable = _declare(file, name, dimensions, values.shape, dtype, described)
            variable[...] = values.astype(object if is_text else dtype)
        yield file


def _declare(
    file: Any, name: str, dimensions: tuple[str, ...], shape: tuple[int, ...], dtype: Any, attributes: Mapping[str, Any]
) -> Any:
    dimensions = tuple(map(_legal, dimensions))
    attributes = _storable_attributes(attributes)
    for dimension, side in zip(dimensions, shape, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, side)
    variable = file.createVariable(_legal(name), dtype, dimensions, fill_value=attributes.get("_FillValue"))
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    variable.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
    return variable


def _legal(name: str) -> str:
    """HDF5 and Zarr allow names that NetCDF does not."""
    return _ILLEGAL_IN_NAMES.sub("_", name)


def _storable_type(dtype: np.dtype) -> np.dtype:
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return dtype.newbyteorder("=")


def _storable_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {
        _legal(key): value.astype(_storable_type(value.dtype)) if isinstance(value, np.ndarray | np.number) else value
        for key, value in attributes.items()
    }
