"""A Dask array, whose chunks are worked on where they are. Only what they are reduced to comes back."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import dask
import numpy as np
import torch
from torch import Tensor

from lsketch import threads
from lsketch.errors import InputError
from lsketch.operators.foreign import is_scipy_sparse
from lsketch.operators.matrix import Matrix
from lsketch.operators.wrapped import unwrapped
from lsketch.pca.samples import ArraySamples, Samples, SparseSamples, State, Step, as_block, samples_first, split_shape


class DaskSamples(Samples):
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
