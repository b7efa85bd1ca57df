"""Whatever holds the samples, read as blocks of flat rows in which NaN marks a gap."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lsketch import threads
from lsketch.errors import InputError
from lsketch.operators.convert import as_matrix
from lsketch.operators.foreign import LazyStack, is_scipy_sparse, read_part, unwrapped
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.pca.labels import Order, is_reordered, order_of
from lsketch.pca.quantity import Quantity

State = TypeVar("State")
Step = Callable[[State | None, Matrix, int], State]  # the state so far, a block, and its first sample's index
Progress = Callable[[int, int], None]

_BLOCK_ENTRIES = 1 << 21
_LEAST_ROWS = 32  # of a block, so that it outweighs the thin matrix that a product adds to
_RUN_BLOCKS = 16
_GATHERED_ENTRIES = 1 << 25
_VIEW_ENTRIES = 1 << 27  # of a block that nothing will copy


def as_block(samples: Any) -> Matrix:
    """Samples in memory, along the first axis, as a matrix that is stored by rows."""
    if isinstance(samples, Tensor):
        samples = samples.detach().cpu()
    if isinstance(samples, np.ndarray) and np.ma.is_masked(samples):
        samples = np.ma.filled(samples.astype(np.result_type(samples.dtype, np.float32)), np.nan)
    if len(samples.shape) != 2:
        is_sparse_tensor = isinstance(samples, Tensor) and samples.layout != torch.strided
        samples = (samples.to_dense() if is_sparse_tensor else samples).reshape(samples.shape[0], -1)
    block = as_matrix(samples, "X")
    return Dense(block.source.resolve_conj().contiguous()) if isinstance(block, Dense) else block


def block_length(features: int) -> int:
    return max(_BLOCK_ENTRIES // features, _LEAST_ROWS)


class Samples(ABC):
    """Samples of one `shape`, along axes of the lengths `counts`. Their products have the type `dtype`."""

    counts: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: torch.dtype
    first_item: Any = None  # of a list, with its labels
    is_sparse = False
    is_one_view = False  # whether a read that copies nothing takes them all as one block
    is_read_in_turn = True
    progress: Progress | None = None
    reads = 0

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def features(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def block(self, start: int, stop: int) -> Matrix: ...

    @property
    def may_be_gathered(self) -> bool:
        """Whether a copy of them all in this process does no harm."""
        return self.count * self.features <= _GATHERED_ENTRIES

    def small_copy(self, most_bytes: int) -> "Samples | None":
        """Copy samples that lie in memory, if they are few."""
        return None

    def block_length(self, is_copied: bool) -> int:
        return block_length(self.features)

    def blocks(self, is_copied: bool) -> Iterator[Matrix]:
        length = self.block_length(is_copied)
        return (self.block(start, min(start + length, self.count)) for start in range(0, self.count, length))

    def fold(self, step: Step[State], merge: Callable[[State, State], State], is_copied: bool = True) -> State:
        """One read. `merge` joins the states of neighbouring runs of samples, where those are read in parallel.

        `step` may change its state. `is_copied` says whether it makes a dense copy of a dense block.
        """
        self.reads += 1
        state, start = None, 0
        for block in self.blocks(is_copied):
            state = step(state, block, start)
            start += block.shape[0]
            if self.progress:
                self.progress(self.reads, block.shape[0])
        assert state is not None
        return state

    def sum(self, step: Step[State], merge: Callable[[State, State], State], is_copied: bool = True) -> State:
        """`fold` in short runs of blocks that merge pairwise, so that rounding does not grow with the samples."""
        Runs = list[tuple[int, Any]]  # each with its number of blocks

        def pushed(runs: Runs, others: Runs) -> Runs:
            for blocks, total in others:
                while runs and runs[-1][0] <= blocks:
                    earlier_blocks, earlier = runs.pop()
                    blocks, total = earlier_blocks + blocks, merge(earlier, total)
                runs = [*runs, (blocks, total)]
            return runs

        def step_of_runs(runs: Runs | None, block: Matrix, start: int) -> Runs:
            runs = runs or []
            blocks, total = runs.pop() if runs and runs[-1][0] < _RUN_BLOCKS else (0, None)
            return pushed(runs, [(blocks + 1, step(total, block, start))])

        return functools.reduce(merge, (total for _, total in self.fold(step_of_runs, pushed, is_copied)))

    def map(self, work: Callable[[Matrix], Tensor], is_copied: bool = True) -> Tensor:
        """One read, for a row of results from each sample. Keeping them block by block would fragment the heap."""

        def step(results: Tensor | None, block: Matrix, start: int) -> Tensor:
            rows = work(block)
            if len(rows) == self.count:
                return rows
            results = rows.new_empty(self.count, rows.shape[1]) if results is None else results
            results[start : start + len(rows)] = rows
            return results

        return self.fold(step, torch.add, is_copied)


class ArraySamples(Samples):
    """An array that can be sliced, in memory or not. The last of its sample `axes` changes fastest."""

    def __init__(self, source: Any, axes: Sequence[int] = (0,)) -> None:
        self.counts, self.shape = split_shape(source.shape, axes)
        if type(source) in (np.ndarray, np.memmap) and np.moveaxis(source, axes, range(len(axes))).flags.c_contiguous:
            source = np.moveaxis(source, axes, range(len(axes))).reshape(self.count, *self.shape)
            axes = (0,)
        self._source = source
        self._axes = tuple(axes)
        first = self.block(0, 1)
        self.dtype = first.dtype
        self._gives_views = self._axes == (0,) and _is_shared(source, first)
        self.is_one_view = self._gives_views and self.block_length(is_copied=False) >= self.count

    def block(self, start: int, stop: int) -> Matrix:
        parts = [self._read(index) for index in boxes(self._source.shape, self._axes, start, stop)]
        return parts[0] if len(parts) == 1 else as_block(torch.cat([part.tensor() for part in parts]))

    def small_copy(self, most_bytes: int) -> Samples | None:
        source = self._source
        is_in_memory = isinstance(source, np.ndarray | Tensor) or getattr(source, "_in_memory", False)  # xarray's
        if not is_in_memory or source.nbytes > most_bytes:
            return None
        copied = source.detach().to("cpu", copy=True) if isinstance(source, Tensor) else source.copy()
        return ArraySamples(copied, self._axes)

    def _read(self, index: tuple[slice, ...]) -> Matrix:
        samples = read_part(self._source, index, "X")
        if self._axes != (0,):
            move: Any = torch.movedim if isinstance(samples, Tensor) else np.moveaxis
            samples = move(samples, self._axes, tuple(range(len(self._axes)))).reshape(-1, self.features)
        return as_block(samples)

    def block_length(self, is_copied: bool) -> int:
        length = super().block_length(is_copied)
        return max(_VIEW_ENTRIES // self.features, length) if self._gives_views and not is_copied else length


def boxes(shape: Sequence[int], axes: Sequence[int], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """The indices that together give these samples of an array, in their order."""
    sides = [shape[axis] for axis in axes]
    while start < stop:
        index = [slice(None)] * (max(axes) + 1)
        for level, axis in enumerate(axes):
            inner = math.prod(sides[level + 1 :])
            place = start // inner % sides[level]
            length = 0 if start % inner else min((stop - start) // inner, sides[level] - place)
            index[axis] = slice(place, place + max(length, 1))
            if length:
                break
        start += length * inner
        yield tuple(index)


def _is_shared(source: Any, first: Matrix) -> bool:
    if isinstance(source, Tensor):
        is_plain = source.is_cpu and source.is_contiguous() and not source.is_conj()
    else:
        is_plain = type(source) in (np.ndarray, np.memmap) and source.flags.c_contiguous and source.dtype.isnative
    is_read_as_it_is = isinstance(first, Dense) and first.source.element_size() == getattr(source, "itemsize", None)
    return is_plain and is_read_as_it_is


class ItemSamples(Samples):
    """A list or a Dataset of samples. Of a pair (sample, label) it takes the first."""

    def __init__(self, source: Any) -> None:
        items = _Unlabelled(source)
        self._items = LazyStack(items)
        self.counts, self.shape = split_shape((len(source), *(self._items[0].shape if len(source) else (1,))), (0,))
        self.dtype = self.block(0, 1).dtype
        self.first_item = items.first
        self._is_list = isinstance(source, list | tuple)

    def small_copy(self, most_bytes: int) -> Samples | None:
        if not self._is_list or self.count * self.features * self.dtype.itemsize > most_bytes:
            return None
        return ArraySamples(self.block(0, self.count).tensor())

    def block(self, start: int, stop: int) -> Matrix:
        rows = [self._row(index) for index in range(start, stop)]
        return as_block(np.concatenate(rows))

    def _row(self, index: int) -> np.ndarray:
        sample = self._items[index]
        if tuple(sample.shape) != self.shape:
            raise InputError(f"Sample {index} has shape {tuple(sample.shape)}, and the first has {self.shape}.")
        sample = sample.toarray() if is_scipy_sparse(sample) else sample
        row = as_block((sample.to_dense() if isinstance(sample, Tensor) else sample)[None])
        assert isinstance(row, Dense)
        return row.source.numpy()


class _Unlabelled:
    def __init__(self, source: Any) -> None:
        self._source = source
        self.first: Any = None
        self._order: Order = {}
        self._quantity = Quantity(None, {}, {})

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, index: int) -> Any:
        item = self._source[index]
        is_labelled = isinstance(item, list | tuple) and len(item) <= 2 and len(getattr(item[0], "shape", ())) > 0
        sample = item[0] if is_labelled else item
        if self.first is None:
            self.first, self._order = sample, order_of(sample)
            self._quantity = replace(Quantity.of(sample), levels={})  # a scalar may count the samples
        elif is_reordered(self._order, order_of(sample)):
            raise InputError(f"Sample {index} has the first one's labels in another order. Sort all samples alike.")
        elif hasattr(sample, "reset_coords"):
            self._quantity.require_same(Quantity.of(sample.reset_coords(drop=True)), f"Sample {index}")
        return sample


class SparseSamples(Samples):
    """A sparse matrix in memory. It is one block, which keeps its transpose between reads."""

    is_sparse = True

    def __init__(self, source: Any, axes: Sequence[int] = (0,)) -> None:
        self.counts, self.shape = split_shape(source.shape, axes)
        if tuple(axes) != (0,):
            order = samples_first(source.ndim, axes)
            is_tensor = isinstance(source, Tensor)
            source = source.to_sparse().permute(order) if is_tensor else source.transpose(order)
            if source.ndim > 2:
                source = (source.to_dense() if is_tensor else source).reshape(self.count, -1)
        self._whole = as_block(source)
        self.dtype = self._whole.dtype

    def block(self, start: int, stop: int) -> Matrix:
        is_part = stop - start < self.count and isinstance(self._whole, Sparse)
        return self._whole.take(slice(start, stop)) if is_part else self._whole  # type: ignore[union-attr]

    def small_copy(self, most_bytes: int) -> Samples | None:
        A = self._whole
        if not isinstance(A, Sparse) or A.data.nbytes + A.columns.nbytes > most_bytes:
            return None
        return SparseSamples(A.to_scipy().copy())

    def block_length(self, is_copied: bool) -> int:
        return self.count


class PartSamples(Samples):
    """Flat samples in several tensors, each of which is a block."""

    def __init__(self, parts: Sequence[Tensor]) -> None:
        self.counts, self.shape = (sum(map(len, parts)),), (parts[0].shape[1],)
        self.dtype = parts[0].dtype
        self.parts = parts

    def block(self, start: int, stop: int) -> Matrix:
        firsts = itertools.accumulate(map(len, self.parts), initial=0)
        pairs = zip(self.parts, firsts, strict=False)
        return Dense(torch.cat([part[max(start - first, 0) : max(stop - first, 0)] for part, first in pairs]))

    def blocks(self, is_copied: bool) -> Iterator[Matrix]:
        length = self.block_length(is_copied) if is_copied else self.count
        return (Dense(rows) for part in self.parts for rows in part.split(length))


def samples_first(dimensions: int, axes: Sequence[int]) -> tuple[int, ...]:
    return (*axes, *(axis for axis in range(dimensions) if axis not in axes))


def split_shape(whole: Sequence[int], axes: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The lengths of the sample axes, and a sample's shape."""
    sides = tuple(int(whole[axis]) for axis in samples_first(len(whole), axes))
    counts, shape = sides[: len(axes)], sides[len(axes) :]
    if not shape:
        raise InputError("X has one dimension. Reshape your data: X[:, None] for one feature, X[None] for one sample.")
    for size, what in ((math.prod(counts), "sample"), (math.prod(shape), "feature")):
        if size == 0:
            raise InputError(f"X has 0 {what}(s) (shape={sides}) while a minimum of 1 is required.")
    return counts, shape


class DaskSamples(Samples):
    """A Dask array, whose chunks are worked on where they are. Only what they are reduced to comes back."""

    may_be_gathered = False
    is_read_in_turn = False

    def __init__(self, source: Any, axes: Sequence[int]) -> None:
        if any(map(math.isnan, source.shape)):
            raise InputError("X's shape is not known yet. Call its compute_chunk_sizes() first.")
        self.is_sparse = is_scipy_sparse(source._meta) or hasattr(source._meta, "maybe_densify")
        self.counts, self.shape = split_shape(source.shape, axes)
        source = source.transpose(samples_first(source.ndim, axes))
        if math.prod(source.numblocks[1:]) > 1:
            source = source.rechunk(("auto", *[-1] * (source.ndim - 1)))
        source = source.reshape(self.count, *self.shape) if len(axes) > 1 else source
        self._source = source
        self.dtype = as_block(np.zeros((1, 1), source.dtype)).dtype

    def block(self, start: int, stop: int) -> Matrix:
        return as_block(unwrapped(self._source[start:stop].compute()))

    def fold(self, step: Step[State], merge: Callable[[State, State], State], is_copied: bool = True) -> State:
        import dask  # it is optional

        self.reads += 1
        lengths = self._source.chunks[0]
        shared_step = dask.delayed(_Opaque(step), traverse=False)
        chunks = zip(self._source.to_delayed().ravel(), itertools.accumulate(lengths, initial=0), lengths, strict=False)
        states = [dask.delayed(_fold)(shared_step, chunk, start, is_copied) for chunk, start, size in chunks if size]
        while len(states) > 1:
            pairs = zip(states[0::2], states[1::2], strict=False)
            states = [dask.delayed(_merge)(_Opaque(merge), *pair) for pair in pairs] + states[len(states) // 2 * 2 :]
        state = states[0].compute().content
        if self.progress:
            self.progress(self.reads, self.count)
        return state

    def map(self, work: Callable[[Matrix], Tensor], is_copied: bool = True) -> Tensor:
        def step(parts: list[Tensor] | None, block: Matrix, start: int) -> list[Tensor]:
            return [*(parts or []), work(block)]

        return torch.cat(self.fold(step, list.__add__, is_copied))


class _Opaque:
    """Dask would look into tuples and dataclasses, and call a function."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _fold(step: _Opaque, chunk: Any, offset: int, is_copied: bool) -> _Opaque:
    def shifted_step(state: Any, block: Matrix, start: int) -> Any:
        return step.content(state, block, offset + start)

    chunk = unwrapped(chunk)
    samples = SparseSamples(chunk) if is_scipy_sparse(chunk) else ArraySamples(chunk)
    with threads.plain():
        return _Opaque(samples.fold(shifted_step, max, is_copied))


def _merge(merge: _Opaque, first: _Opaque, second: _Opaque) -> _Opaque:
    with threads.plain():
        return _Opaque(merge.content(first.content, second.content))
