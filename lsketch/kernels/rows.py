"""A few very long rows that lie in several arrays, taken as one matrix S without being stacked.

A span of every row is copied into the cache at a time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, across, copy, fill, lanes_of, loop, on_stack, vectors
from lsketch.kernels.memory import empty
from lsketch.kernels.parallel import part_count, run_parts, share
from lsketch.kernels.processor import AVAILABLE
from lsketch.kernels.tile import ROWS, Ahead, Block, strip
from lsketch.kernels.values import Pointer, Value, ceil_div, minimum

_THREADED_ENTRIES = 1 << 18
_SPAN = 496  # whole cache lines, which do not fall into the same few sets
_TILE = 3, 4  # rows by rows, whose sums stay in registers
_PIECES = 8  # of a sum that threads share, however many they are
_MOST_ROWS = 512  # whose span fits the second cache, or nearly


def fits(parts: Sequence[Tensor]) -> bool:
    is_alike = len({(part.dtype, part.shape[1]) for part in parts}) == 1
    is_plain = all(part.is_cpu and part.is_contiguous() for part in parts)
    is_real = parts[0].dtype in (torch.float32, torch.float64)
    return AVAILABLE and is_alike and is_plain and is_real and sum(map(len, parts)) <= _MOST_ROWS


class _Rows(NamedTuple):
    """`first` gives the type of the entries at the `addresses`."""

    first: Any
    addresses: Any
    height: Any
    length: Any

    @classmethod
    def of(cls, parts: Sequence[Tensor]) -> "_Rows":
        assert fits(parts)
        length = parts[0].shape[1]
        addresses = np.hstack([part.data_ptr() + length * part.itemsize * np.arange(len(part)) for part in parts])
        return cls(parts[0], addresses, len(addresses), length)

    def load(self, start: Value, buffer: Pointer) -> Value:
        """The span from `start` on, filled up with zeros. Returns its length."""
        length = minimum(_SPAN, self.length - start)
        for i in loop(self.height):
            row, coming = (self._row(minimum(i + ahead, self.height - 1)) + start for ahead in (0, 2))
            target = buffer + i * _SPAN
            for at in across(length, lanes_of(buffer.dtype)):
                (coming + at.first).prefetch()
                target[at] = row[at]
            fill(target + length, _SPAN - length)
        return length

    def _row(self, index: Value) -> Pointer:
        return Pointer.at(self.addresses[index], self.first.dtype)


def gram(parts: Sequence[Tensor], precision: torch.dtype) -> Tensor:
    """S Sᵀ, as the float64 total of short sums in this precision."""
    S = _Rows.of(parts)
    side = S.height + -S.height % (_TILE[0] * _TILE[1])
    threads = part_count(S.height * S.length, _THREADED_ENTRIES)
    totals = S.first.new_zeros((_PIECES, side, side), dtype=torch.float64)
    run_parts(_gram, threads, *S, side, S.first.new_zeros((threads, side, _SPAN), dtype=precision), totals)
    lower = totals.sum(dim=0)[: S.height, : S.height].tril()
    return lower + lower.tril(-1).T


@kernel
def _gram(part: Value, parts: Value, *arguments: Any) -> None:
    S = _Rows(*arguments[:4])
    side, buffers, totals = arguments[4:]
    buffer = buffers + part * side * _SPAN
    spans = ceil_div(S.length, _SPAN)
    for piece in loop(*share(_PIECES, part, parts)):
        for span in loop(*share(spans, piece, _PIECES)):
            S.load(span * _SPAN, buffer)
            for i in loop(0, S.height, _TILE[0]):
                for j in loop(0, i + _TILE[0], _TILE[1]):
                    _add_dot_products(
                        buffer + i * _SPAN, buffer + j * _SPAN, totals + ((piece * side + i) * side + j), side
                    )


def _add_dot_products(left: Pointer, right: Pointer, out: Pointer, pitch: Value) -> None:
    lanes = lanes_of(left.dtype)
    sums = {(r, c): Variable(0, left.dtype, lanes) for r in range(_TILE[0]) for c in range(_TILE[1])}
    for at in vectors(0, _SPAN, lanes):
        entries = [(left + r * _SPAN)[at] for r in range(_TILE[0])]
        for c in range(_TILE[1]):
            other = (right + c * _SPAN)[at]
            for r, entry in enumerate(entries):
                sums[r, c].value += entry * other
    for (r, c), total in sums.items():
        out[r * pitch + c] += total.value.sum()


def combined(weights: Tensor, parts: Sequence[Tensor]) -> Tensor:
    """weights @ S."""
    S = _Rows.of(parts)
    assert (weights.shape[1], weights.dtype, weights.is_cpu) == (S.height, S.first.dtype, True)
    threads = part_count(S.height * S.length, _THREADED_ENTRIES)
    out = empty(len(weights), S.length, dtype=weights.dtype)
    run_parts(_combined, threads, *S, weights.contiguous(), len(weights), out.new_empty(threads, S.height, _SPAN), out)
    return out


@kernel
def _combined(part: Value, parts: Value, *arguments: Any) -> None:
    S = _Rows(*arguments[:4])
    weights, count, buffers, out = arguments[4:]
    buffer = buffers + part * S.height * _SPAN
    sums = on_stack(out.dtype, ROWS * _SPAN)
    for span in loop(*share(ceil_div(S.length, _SPAN), part, parts)):
        length = S.load(span * _SPAN, buffer)
        for first in loop(0, count, ROWS):
            rows = minimum(ROWS, count - first)
            strip(Block(weights + first * S.height, S.height, 1, rows, S.height), buffer, sums, _SPAN, Ahead(buffer, 0))
            for r in loop(rows):
                copy(sums + r * _SPAN, out + ((first + r) * S.length + span * _SPAN), length)
