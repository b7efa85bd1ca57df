"""The columns of a block of samples, in which NaN marks a gap: their moments, and a centred copy."""

from typing import Any

import torch
from torch import Tensor

from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, across, lanes_of, loop
from lsketch.kernels.memory import empty
from lsketch.kernels.parallel import part_count, run_parts, share
from lsketch.kernels.processor import AVAILABLE
from lsketch.kernels.products import READABLE
from lsketch.kernels.values import F64, Pointer, Value, minimum, select

_THREADED_ENTRIES = 1 << 18
_SPAN = 2048  # columns whose sums stay in the cache
_GROUP = 8  # rows that are summed in registers


def fits(X: Tensor) -> bool:
    return AVAILABLE and X.is_cpu and X.dtype in READABLE and X.is_contiguous()


def _check(X: Tensor, *vectors: Tensor) -> None:
    assert fits(X)
    assert all((vector.shape, vector.dtype) == (X.shape[1:], torch.float64) and fits(vector) for vector in vectors)


def sums(X: Tensor, shift: Tensor) -> Tensor:
    """(3, d) in float64: for each column, the count of its known entries, and Σ (x − shift) and Σ (x − shift)²."""
    _check(X, shift)
    out = shift.new_zeros(3, X.shape[1])
    run_parts(_sums, part_count(X.numel(), _THREADED_ENTRIES), X, *X.shape, shift, out)
    return out


@kernel
def _sums(part: Value, parts: Value, X: Pointer, n: Value, d: Value, shift: Pointer, out: Pointer) -> None:
    low, high = share(d, part, parts)
    for first in loop(low, high, _SPAN):
        targets = [out + (power * d + first) for power in range(3)]
        for top in loop(0, n, _GROUP):
            for at in across(minimum(_SPAN, high - first), lanes_of(F64)):
                totals = [Variable(target[at]) for target in targets]
                for i in loop(top, minimum(top + _GROUP, n)):
                    row = X + (i * d + first)
                    (row + (_GROUP * d + at.first)).prefetch()
                    entries = row[at].to(F64)
                    is_known = entries == entries
                    deviations = select(is_known, entries - (shift + first)[at], 0)
                    terms = select(is_known, 1.0, 0.0), deviations, deviations * deviations
                    for total, term in zip(totals, terms, strict=True):
                        total.value += term
                for target, total in zip(targets, totals, strict=True):
                    target[at] = total.value


def centred(X: Tensor, gaps: Tensor, shift: Tensor, scales: Tensor, dtype: torch.dtype) -> Tensor:
    """(X − shift) · scales, with `gaps` for NaN in X, computed in float64."""
    _check(X, gaps, shift, scales)
    out = empty(*X.shape, dtype=dtype)
    run_parts(_centred, part_count(X.numel(), _THREADED_ENTRIES), X, *X.shape, gaps, shift, scales, out)
    return out


@kernel
def _centred(part: Value, parts: Value, X: Pointer, n: Value, d: Value, *arguments: Any) -> None:
    gaps, shift, scales, out = arguments
    for first in loop(0, d, _SPAN):
        for i in loop(*share(n, part, parts)):
            row = X + (i * d + first)
            for at in across(minimum(_SPAN, d - first), lanes_of(F64)):
                (row + (d + at.first)).prefetch()
                entries = row[at].to(F64)
                entries = select(entries == entries, entries, (gaps + first)[at])
                (out + (i * d + first))[at] = (entries - (shift + first)[at]) * (scales + first)[at]
