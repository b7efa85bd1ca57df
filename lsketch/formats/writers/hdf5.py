"""An HDF5 file, written by h5py, with coordinates as dimension scales."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lsketch.formats.writers.blocks import Samples, store_mapped
from lsketch.formats.writers.labels import NO_COORDINATE
from lsketch.formats.writers.layout import Layout


def write_hdf5(path: Path, layout: Layout, dtype: np.dtype, samples: Samples) -> None:
    """The values go in through a mapping, because h5py can crash the process after a write that failed."""
    with h5py.File(path, "w", locking=False) as file:
        _describe(file, (), layout.file_attributes)
        for name, (dimensions, values, attributes) in layout.coordinates.items():
            _describe(file.create_dataset(name, data=_storable(values)), dimensions, attributes)
        dataset = file.create_dataset(layout.name, layout.shape, dtype)
        _describe(dataset, layout.dimensions, layout.attributes)
        if layout.coordinates:
            _attach_scales(file, layout)
        dataset[(0,) * dataset.ndim] = 0  # gives it its place in the file
        offset = dataset.id.get_offset()
    store_mapped(path, np.memmap(path, dtype, "r+", offset, layout.shape), layout, samples)


def _attach_scales(file: h5py.File, layout: Layout) -> None:
    """An axis with no coordinate gets an empty scale, or netCDF would give it the name of any axis of its length."""
    scales = {name for name, found in layout.coordinates.items() if found.dimensions == (name,)}
    for name in scales:
        file[name].make_scale(name)
    others = {name: found.dimensions for name, found in layout.coordinates.items() if name not in scales}
    for owner, dimensions in {layout.name: layout.dimensions, **others}.items():
        for axis, name, side in zip(file[owner].dims, dimensions, file[owner].shape, strict=True):
            if name not in file:
                file.create_dataset(name, (side,), np.float32).make_scale(f"{NO_COORDINATE.decode()}.{side:10}")
                scales.add(name)
            if name in scales:
                axis.attach_scale(file[name])


def _describe(item: Any, dimensions: tuple[str, ...], attributes: Mapping[str, Any]) -> None:
    for axis, name in enumerate(dimensions):
        item.dims[axis].label = name
    for key, value in attributes.items():
        item.attrs[key] = _storable(np.asarray(value))


def _storable(values: np.ndarray) -> np.ndarray:
    return values.astype(h5py.string_dtype()) if values.dtype.kind in "UO" else values
