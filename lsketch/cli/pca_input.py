"""An input as the samples and weights of `lsketch pca`."""

import copy
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse

from lsketch.data.cache import read_whole
from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.formats.kinds.base import Decoder, Reader
from lsketch.formats.notes import condensed
from lsketch.formats.npy import read_npy
from lsketch.formats.writers.layout import Layout, Variable
from lsketch.formats.writers.origin import layout_of
from lsketch.operators.foreign import in_memory


class InputSamples:
    """An array that is read in slices: the samples along the slowest counting axis, each in the input's own axes.

    So a series of volumes has a volume for a sample. A single matrix has its rows.
    """

    def __init__(self, collection: Collection, of_matrices: Layout) -> None:
        self.notes = condensed(collection.notes)
        self._collection = collection
        self._of_matrices = of_matrices
        counting = of_matrices.counting
        self.are_rows = len(collection) == 1
        if self.are_rows:
            axis = next(axis for axis in range(len(of_matrices.shape)) if axis not in counting)
        else:
            axis = next(axis for axis in counting if of_matrices.shape[axis] > 1)
        self._inner = [other for other in counting if other != axis]
        self.layout = replace(of_matrices, counting=(axis,))
        self.shape = (self.layout.count, *self.layout.sample_shape)
        self._table = self._matrix(0) if self.are_rows else None

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: slice | tuple[slice]) -> np.ndarray:
        part = index[0] if isinstance(index, tuple) else index
        if self._table is not None:
            return self._table[part].reshape(-1, *self.shape[1:])
        return np.stack([self._sample(at) for at in range(len(self))[part]])

    def _sample(self, index: int) -> np.ndarray:
        if not self._inner:
            return self._matrix(index)
        sides = [self.layout.shape[axis] for axis in self._inner]
        group = math.prod(sides)
        matrices = np.stack([self._matrix(index * group + at) for at in range(group)])
        places = [axis - (axis > self.layout.counting[0]) for axis in self._inner]
        return np.moveaxis(matrices.reshape(*sides, *matrices.shape[1:]), range(len(sides)), places)

    def _matrix(self, index: int) -> np.ndarray:
        return self._of_matrices.upright(np.asarray(in_memory(self._collection[index], "The input")))


def read_samples(reader: Reader) -> InputSamples:
    lenient = copy.copy(reader)
    lenient.fill = "mean"  # lets a CSV file's empty cells through. Nothing is filled here.
    collection = read_whole(lenient) if isinstance(lenient, Decoder) else lenient.read()
    first = collection[0]
    if scipy.sparse.issparse(first):
        raise InputError(
            f"{collection.source} is sparse, and lsketch pca reads dense data. Use lsketch stream, or lsketch.PCA "
            "in Python, which keeps a sparse matrix sparse."
        )
    if len(collection) == 1 and collection.channels == 3:
        raise InputError(f"{collection.source} is one picture, and PCA needs several. Give a video or a folder.")
    return InputSamples(collection, layout_of(lenient, first, len(collection)))


def read_weights(given: str | None, layout: Layout) -> np.ndarray | None:
    """In a sample's shape. For colour frames, a file may hold one weight for each pixel."""
    if given is None:
        return None
    values = _areas(layout) if given == "area" else np.asarray(read_npy(Path(given).expanduser()))
    if values.dtype.kind == "c":
        raise InputError(f"{given} holds complex values. Save weights that are real and not negative.")
    if layout.is_colour and values.shape == layout.sample_shape[:2]:
        values = values[..., None]
    try:
        return np.broadcast_to(values, layout.sample_shape)
    except ValueError as error:
        raise InputError(
            f"The weights in {given} have shape {values.shape}, which does not broadcast to a sample's "
            f"{layout.sample_shape}. Save them in that shape."
        ) from error


def _areas(layout: Layout) -> np.ndarray:
    dimensions = layout.sample_dimensions
    latitudes = [
        coordinate
        for name, coordinate in layout.coordinates.items()
        if _is_latitude(name, coordinate) and coordinate.dimensions and set(coordinate.dimensions) <= set(dimensions)
    ]
    if not latitudes:
        raise InputError("--weights area needs a latitude among the input's coordinates. Give a .npy file instead.")
    # On a rotated grid, the cells shrink with the grid's own latitude.
    own, stored, attributes = min(latitudes, key=lambda coordinate: len(coordinate.dimensions))
    angles = np.float64(stored) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    angles = angles if str(attributes.get("units")).startswith("rad") else np.deg2rad(angles)
    ordered = angles.transpose([own.index(name) for name in dimensions if name in own])
    return np.expand_dims(np.cos(ordered).clip(0), [at for at, name in enumerate(dimensions) if name not in own])


def _is_latitude(name: str, coordinate: Variable) -> bool:
    described = coordinate.attributes
    return (
        name.lower() in ("lat", "latitude")
        or str(described.get("standard_name")) in ("latitude", "grid_latitude")
        or str(described.get("units")).lower() in ("degrees_north", "degree_north", "degrees_n", "degree_n")
    )
