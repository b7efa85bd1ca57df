"""An HDF5 file, written by h5py, with coordinates as dimension scales."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from lsketch.formats.hdf5 import NO_COORDINATE
from lsketch.formats.labelled import Labelled
from lsketch.formats.writers.blocks import Samples, store_mapped


def write_hdf5(path: Path, labels: Labelled, dtype: np.dtype, samples: Samples) -> None:
    """The values go in through a mapping, because h5py can crash the process after a write that failed."""
    shape = labels.array.shape
    with h5py.File(path, "w", locking=False) as file:
        _describe(file, labels.dataset)
        for name, coordinate in labels.dataset.coords.items():
            _describe(file.create_dataset(name, data=_storable(coordinate.values)), coordinate)
        array = file.create_dataset(labels.name, shape, dtype)
        _describe(array, labels.array)
        if labels.dataset.coords:
            _attach_scales(file, labels.dataset)
        array[(0,) * array.ndim] = 0  # gives it its place in the file
        offset = array.id.get_offset()
    store_mapped(path, np.memmap(path, dtype, "r+", offset, shape), labels, samples)


def _attach_scales(file: h5py.File, dataset: xr.Dataset) -> None:
    """An axis with no coordinate gets an empty scale, or netCDF would give it the name of any axis of its length."""
    for name, side in dataset.sizes.items():
        if name in dataset.coords:
            file[name].make_scale(name)
        else:
            file.create_dataset(name, (side,), np.float32).make_scale(f"{NO_COORDINATE}.{side:10}")
    for name in dataset.variables.keys() - dataset.sizes.keys():
        for axis, dim in zip(file[name].dims, dataset[name].dims, strict=True):
            axis.attach_scale(file[dim])


def _describe(item: Any, labelled: xr.Dataset | xr.DataArray) -> None:
    for axis, name in enumerate(labelled.dims if isinstance(labelled, xr.DataArray) else ()):
        item.dims[axis].label = name
    for key, value in labelled.attrs.items():
        item.attrs[key] = _storable(np.asarray(value))


def _storable(values: np.ndarray) -> np.ndarray:
    return values.astype(h5py.string_dtype()) if values.dtype.kind in "UO" else values
