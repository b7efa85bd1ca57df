"""One array with its axes, coordinates and attributes, which is read from a file or stored in one in blocks."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from lsketch.errors import ignoring_warnings
from lsketch.formats.failures import check_shape, reading
from lsketch.operators.foreign import is_scipy_sparse, sparse_matrices
from lsketch.pca.labels import Labels
from lsketch.pca.quantity import Quantity
from lsketch.pca.samples import boxes

Dims = tuple[Any, ...]
_BLOCK_ENTRIES = 1 << 25  # read at once, so that a chunk which spans many matrices is not unpacked for each
SampleSource = Callable[[], Iterator[np.ndarray]]  # each call starts again from the first
_BLOCK_BYTES = 1 << 22
_INTERLEAVED_BYTES = 1 << 27
_ZEROS = bytes(1 << 20)


@dataclass(eq=False)
class _Stored(BackendArray):
    path: Path
    shape: Any = ()
    dtype: Any = None
    read: Any = None

    def __getitem__(self, key: Any) -> np.ndarray:
        with reading(self.path, "an array"):
            return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self.read)


def lazy(path: Path, shape: Sequence[int], dtype: Any, read: Callable[[Any], np.ndarray]) -> Any:
    """Values that `read` gives for a tuple of slices. Unpacking may give them a wider type than `dtype`."""
    return indexing.LazilyIndexedArray(_Stored(path, tuple(shape), np.dtype(dtype), read))


def axis_names(names: Sequence[Any]) -> Dims:
    """A name of its own for each axis. One that has none is called by its number."""
    plain = [str(name or f"axis_{axis}").replace("/", "_") for axis, name in enumerate(names)]
    return tuple(f"{name}_{axis}" if name in plain[:axis] else name for axis, name in enumerate(plain))


def is_named(dim: Any) -> bool:
    return not str(dim).startswith("axis_")


def blank(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """Zeros that take no memory, in the place of values that are elsewhere."""
    return np.broadcast_to(np.zeros((), dtype), shape)


@dataclass(frozen=True, eq=False)
class Labelled:
    """One array, seen as samples or matrices: one at each index of the axes `along`, the last fastest.

    Attributes:
        dataset: has it as its only data variable, and all that describes it as coordinates. Times are as stored.
        samples: the axes that the file says are those of the samples.
        order: of the other axes, if they are not wanted as stored.
        new_axis: the axis along which it is stacked with others, if it is a single sample of many.
        variable: its whole name, in a file that could hold several.
        declared: the names that the array itself gives its axes.
        options: the reading options that give this very array, and these axes.
        chunks: the lengths of the pieces that it is stored in; None if it is in memory or mapped.
        sparse: the values, if they are sparse. The dataset's are then blank.
        tags: what a writer of its own format keeps.
    """

    file: Path
    dataset: xr.Dataset
    along: Dims = ()
    samples: Dims = ()
    order: Dims = ()
    new_axis: str | None = None
    variable: str | None = None
    declared: Sequence[str] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    chunks: Mapping[Any, int] | None = None
    sparse: Any = None
    tags: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, file: Path, values: Any, dims: Dims = (), coordinates: Any = None, **fields: Any) -> Self:
        sparse = values if is_scipy_sparse(values) else None
        dims = dims or axis_names([None] * len(values.shape))
        array = xr.Variable(dims, values if sparse is None else blank(values.shape, values.dtype))
        return cls(file, xr.Dataset({"data": array}, coordinates), sparse=sparse, **fields)

    @cached_property
    def name(self) -> Any:
        return next(iter(self.dataset.data_vars))

    @cached_property
    def array(self) -> xr.DataArray:
        return self.dataset[self.name]

    @cached_property
    def dated(self) -> xr.DataArray:
        """The array with its times as dates, unless their units or calendar are none that CF knows."""
        if not self.dataset.coords:
            return self.array
        try:
            with ignoring_warnings():
                dated = xr.decode_cf(self.dataset.coords.to_dataset(), mask_and_scale=False, decode_timedelta=False)
            return self.dataset.assign_coords(dated.compute().coords.variables)[self.name]
        except (ValueError, OverflowError):
            return self.array

    @cached_property
    def feature_labels(self) -> Labels:
        return Labels.of(self.dated, self.along)

    @property
    def quantity(self) -> Quantity:
        """An array's name says what it measures only if its axes are declared too, as a variable's are."""
        return Quantity.of(self.dated if any(self.declared) else self.dated.rename(None))

    @property
    def long(self) -> Dims:
        """The axes that are longer than 1."""
        return tuple(dim for dim, side in self.array.sizes.items() if side > 1)

    @property
    def features(self) -> Dims:
        return self.order or tuple(dim for dim in self.array.dims if dim not in self.along)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(self.array.sizes[dim] for dim in self.along)

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one sample."""
        return tuple(self.array.sizes[dim] for dim in self.features)

    @property
    def is_colour(self) -> bool:
        return self.features == ("y", "x", "colour") and self.shape[2] == 3

    @property
    def held(self) -> str:
        """The start of a message."""
        names = f" over {', '.join(map(str, self.array.dims))}" if any(map(is_named, self.array.dims)) else ""
        return f"{self.file} holds an array of shape {self.array.shape}{names}"

    def called(self, dim: Any) -> Any:
        """Give an axis's name, or its number if it has none."""
        return dim if is_named(dim) else self.array.get_axis_num(dim)

    def unused(self, name: str) -> str:
        """The name for something new beside the array and its labels."""
        return self.unused(f"{name}_") if name in (*self.dataset.dims, *self.dataset.variables) else name

    def holding(self, values: Any, dims: Dims, coordinates: Any = None) -> Self:
        """With other values in memory, and perhaps other coordinates."""
        coordinates = self.dataset.coords if coordinates is None else coordinates
        dataset = xr.Dataset({self.name: (dims, values, self.array.attrs)}, coordinates, self.dataset.attrs)
        dataset.encoding = self.dataset.encoding
        return replace(self, dataset=dataset, chunks=None, sparse=None)

    def taken(self, index: Mapping[Any, Any]) -> Self:
        """Select or reorder along some axes. A TIFF's tags are dropped, since they place the whole picture."""
        if not index:
            return self
        if self.sparse is None:
            tags = {"tiff": {}} if "tiff" in self.tags else self.tags
            return replace(self, dataset=self.dataset.isel(index), tags=tags)
        rows, columns = (index.get(dim, slice(None)) for dim in self.array.dims)
        sparse = self.sparse[rows][:, columns].sorted_indices()
        coordinates = self.dataset.coords.to_dataset().isel(index).coords
        return replace(self.holding(blank(sparse.shape, sparse.dtype), self.array.dims, coordinates), sparse=sparse)

    def blocks(self, least_entries: int = 0) -> Iterator[tuple[int, Callable[[], Any]]]:
        """Runs of samples: the length of each, and the call that reads it as (length, *shape).

        Sparse matrices come as a list, and sparse rows as one matrix.
        """
        if self.sparse is not None:
            yield self.count, self._sparse_samples
            return
        steps = self._steps(least_entries)
        for starts in itertools.product(*(range(0, self.array.sizes[dim], step) for dim, step in steps.items())):
            index = {dim: slice(start, start + steps[dim]) for dim, start in zip(steps, starts, strict=True)}
            part = self.array.variable.isel(index)
            yield math.prod(part.sizes[dim] for dim in self.along), partial(self._samples, part)

    def _steps(self, least_entries: int) -> dict[Any, int]:
        """A block's length along the slowest axes. It spans the others."""
        array = self.array
        if self.chunks is not None:
            check_shape(self.file, array.shape, math.prod(self.shape))
        elif len(self.along) <= 1 or self._samples_first(array.variable).flags.c_contiguous:
            return {}
        steps = {}
        entries = array.size
        for dim in self.along:
            entries //= array.sizes[dim]
            chunk = (self.chunks or {}).get(dim, array.sizes[dim] if dim == array.dims[-1] else 1)
            steps[dim] = max(min(max(chunk, least_entries // entries), _BLOCK_ENTRIES // entries), 1)
            if steps[dim] > 1:
                break
        return steps

    def _samples_first(self, part: xr.Variable) -> np.ndarray:
        """xarray's own lazy transpose would index every entry."""
        return part.values.transpose(part.get_axis_num(self.along + self.features))

    def _samples(self, part: xr.Variable) -> np.ndarray:
        return self._samples_first(part).reshape(-1, *self.shape)

    def _sparse_samples(self) -> Any:
        order = self.array.get_axis_num(self.along + self.features)
        ordered = self.sparse if order == tuple(sorted(order)) else self.sparse.transpose(order)
        if not self.along:
            return [ordered]
        return sparse_matrices(ordered) if len(self.shape) == 2 else ordered.reshape(self.count, -1).tocsr()


def store(array: Any, labels: Labelled, dtype: np.dtype, samples: SampleSource) -> None:
    """Samples that are interleaved in the file go in large blocks, since each write then touches all of it."""
    remaining = samples()
    if not labels.along:
        array[...] = next(remaining)
        return
    order = labels.array.get_axis_num(labels.along + labels.features)
    room = _BLOCK_BYTES if order == tuple(sorted(order)) else _INTERLEAVED_BYTES
    step = max(room // (math.prod(labels.shape) * dtype.itemsize), 1)
    for start in range(0, labels.count, step):
        for index in boxes(labels.array.shape, order[: len(labels.along)], start, min(start + step, labels.count)):
            sides = labels.array.values[index].transpose(order).shape
            block = np.empty(sides, dtype)
            for place in block.reshape(-1, *labels.shape):
                place[...] = next(remaining)
            array[index] = block.transpose(np.argsort(order))


def write_npy(path: Path, labels: Labelled, dtype: np.dtype, samples: SampleSource) -> None:
    store_mapped(path, np.lib.format.open_memmap(path, "w+", dtype, labels.array.shape), labels, samples)


def store_mapped(path: Path, mapped: np.memmap, labels: Labelled, samples: SampleSource) -> None:
    reserve(path, mapped.offset, mapped.nbytes)
    store(mapped.reshape(labels.array.shape), labels, mapped.dtype, samples)
    mapped.flush()


def reserve(path: Path, start: int, size: int) -> None:
    """A full disk is an error here. In a write to mapped memory it would kill the process."""
    with open(path, "r+b") as stream:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(stream.fileno(), start, size)
            return
        stream.seek(start)
        for done in range(0, size, len(_ZEROS)):
            stream.write(_ZEROS[: size - done])
