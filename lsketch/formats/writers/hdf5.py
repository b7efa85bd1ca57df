"""An HDF5 file, written by h5py, with coordinates as dimension scales."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lsketch.formats.writers.blocks import Samples, store_mapped
from lsketch.formats.writers.layout import Layout


def write_hdf5(path: Path, layout: Layout, dtype: np.dtype, samples: Samples) -> None:
    """The values go in through a mapping, because h5py can crash the process after a write that failed."""
    with h5py.File(path, "w", locking=False) as file:
        _describe(file, (), layout.file_attributes)
        for name, (dimensions, values, attributes) in layout.coordinates.items():
            _describe(file.create_dataset(name, data=_storable(values)), dimensions, attributes)
        dataset = file.create_dataset(layout.name, layout.shape, dtype)
        _describe(dataset, layout.dimensions, layout.attributes)
        for axis, name in zip(dataset.dims, layout.dimensions, strict=True):
            if name in layout.coordinates and layout.coordinates[name].dimensions == (name,):
                file[name].make_scale(name)
                axis.attach_scale(file[name])
        dataset[(0,) * dataset.ndim] = 0  # gives it its place in the file
        offset = dataset.id.get_offset()
    store_mapped(path, np.memmap(path, dtype, "r+", offset, layout.shape), layout, samples)


def _describe(item: Any, dimensions: tuple[str, ...], attributes: Mapping[str, Any]) -> None:
    for axis, name in enumerate(dimensions):
        item.dims[axis].label = name
    for key, value in attributes.items():
        item.attrs[key] = _storable(np.asarray(value))


def _storable(values: np.ndarray) -> np.ndarray:
    return values.astype(h5py.string_dtype()) if values.dtype.kind in "UO" else values
