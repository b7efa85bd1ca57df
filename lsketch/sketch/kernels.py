"""CPU kernels for products with a CountSketch. Importing this module imports Numba, so import it on first use.

A sketch arrives sorted by bin: `order` lists its columns bin by bin, bin j is order[starts[j]:starts[j + 1]], and
`weights` holds the values in that order. Indices are unsigned, which spares Numba's test for negative ones.
"""

from typing import NamedTuple

import numpy as np
from numba import prange
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel, run, thread_count, threaded_kernel


class Bins(NamedTuple):
    """A CountSketch sorted by bin."""

    order: Array
    starts: Array
    weights: Array


@kernel
def _bins_of_part(starts: Array, part: int, parts: int) -> tuple[int, int]:
    """A range of whole bins that holds about 1/parts of the entries."""
    total = np.int64(starts[-1])
    first = last = 0
    for j in range(len(starts) - 1):
        owner = min(np.int64(starts[j]) * parts // total, parts - 1)
        first += owner < part
        last += owner <= part
    return first, last


@kernel
def _add_row(out: Array, weight: float, row: Array) -> None:
    for c in range(len(out)):
        out[c] += weight * row[c]


@kernel
def _left_part(part: int, parts: int, A: Array, order: Array, starts: Array, weights: Array, out: Array) -> None:
    first, last = _bins_of_part(starts, part, parts)
    for j in range(first, last):
        target = out[j]
        target[:] = 0
        at, stop = np.int64(starts[j]), np.int64(starts[j + 1])
        while at + 4 <= stop:  # four streams keep the prefetcher busy and store a quarter as often
            a0, a1, a2, a3 = A[order[at]], A[order[at + 1]], A[order[at + 2]], A[order[at + 3]]
            w0, w1, w2, w3 = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
            for c in range(len(target)):
                target[c] += w0 * a0[c] + w1 * a1[c] + w2 * a2[c] + w3 * a3[c]
            at += 4
        for rest in range(at, stop):
            _add_row(target, weights[rest], A[order[rest]])


@threaded_kernel
def _left(parts: int, A: Array, order: Array, starts: Array, weights: Array, out: Array) -> None:
    for part in prange(parts):
        _left_part(np.int64(part), parts, A, order, starts, weights, out)


def left_product(A: Array, S: Bins) -> Array:
    """S A, of shape (m, d), for a C-contiguous A."""
    out = np.empty((len(S.starts) - 1, A.shape[1]), A.dtype)
    run(_left_part, _left, thread_count(), A, *S, out)
    return out


@kernel
def _sketch_four_rows(
    A: Array, i0: int, i1: int, i2: int, i3: int, order: Array, starts: Array, weights: Array, out: Array
) -> None:
    """out[i] = R A[i] for four rows at once, which share every load of an index and a weight."""
    a0, a1, a2, a3 = A[i0], A[i1], A[i2], A[i3]
    for j in range(len(starts) - 1):
        s0 = s1 = s2 = s3 = A.dtype.type(0)
        for at in range(starts[j], starts[j + 1]):
            c, w = order[at], weights[at]
            s0 += w * a0[c]
            s1 += w * a1[c]
            s2 += w * a2[c]
            s3 += w * a3[c]
        out[i0, j], out[i1, j], out[i2, j], out[i3, j] = s0, s1, s2, s3


@kernel
def _right_part(part: int, parts: int, A: Array, order: Array, starts: Array, weights: Array, out: Array) -> None:
    last = len(A) * (part + 1) // parts - 1
    for i in range(len(A) * part // parts, last + 1, 4):
        _sketch_four_rows(A, i, min(i + 1, last), min(i + 2, last), min(i + 3, last), order, starts, weights, out)


@threaded_kernel
def _right(parts: int, A: Array, order: Array, starts: Array, weights: Array, out: Array) -> None:
    for part in prange(parts):
        _right_part(np.int64(part), parts, A, order, starts, weights, out)


def right_product(A: Array, R: Bins) -> Array:
    """A Rᵀ, of shape (n, m), for a C-contiguous A."""
    out = np.empty((len(A), len(R.starts) - 1), A.dtype)
    run(_right_part, _right, thread_count(), A, *R, out)
    return out


@kernel
def _fused_part(
    part: int, parts: int, A: Array, positions: Array, values: Array, R: Bins, V: Bins, SA: Array, AR: Array, VA: Array
) -> None:
    """Walk this part's rows in V's order, so that it owns its rows of VA and AR; SA gets one partial sum per part."""
    first, last = _bins_of_part(V.starts, part, parts)
    begin, end = np.int64(V.starts[first]), np.int64(V.starts[last])
    partial = SA[part]
    for j in range(first, last):
        target = VA[j]
        target[:] = 0
        for at in range(np.int64(V.starts[j]), np.int64(V.starts[j + 1])):
            i = np.int64(V.order[at])
            row, bin_of_S, v, s = A[i], partial[positions[i]], V.weights[at], values[i]
            for c in range(len(row)):
                target[c] += v * row[c]
                bin_of_S[c] += s * row[c]
            if (at - begin) % 4 == 3 or at == end - 1:  # the last four rows are still in the cache
                i1 = np.int64(V.order[max(at - 1, begin)])
                i2 = np.int64(V.order[max(at - 2, begin)])
                i3 = np.int64(V.order[max(at - 3, begin)])
                _sketch_four_rows(A, i, i1, i2, i3, R.order, R.starts, R.weights, AR)


@threaded_kernel
def _fused(parts: int, A: Array, positions: Array, values: Array, R: Bins, V: Bins, *outputs: Array) -> None:
    SA, AR, VA = outputs
    for part in prange(parts):
        _fused_part(np.int64(part), parts, A, positions, values, R, V, SA, AR, VA)


def fused_products(A: Array, positions: Array, values: Array, m: int, R: Bins, V: Bins) -> tuple[Array, Array, Array]:
    """S A, A Rᵀ and V A from a single read of a C-contiguous A. S is given unsorted, with its row count m."""
    (n, d), parts = A.shape, thread_count()
    SA = np.zeros((parts, m, d), A.dtype)
    AR = np.empty((n, len(R.starts) - 1), A.dtype)
    VA = np.empty((len(V.starts) - 1, d), A.dtype)
    run(_fused_part, _fused, parts, A, positions, values, R, V, SA, AR, VA)
    with np.errstate(over="ignore", invalid="ignore"):  # the caller looks for non-finite results
        return SA.sum(axis=0), AR, VA


@kernel
def add_sparse_product(starts: Array, columns: Array, data: Array, positions: Array, values: Array, out: Array) -> None:
    """out += S A for A in CSR form."""
    for i in range(len(positions)):
        target, value = out[positions[i]], values[i]
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            target[np.uint64(columns[at])] += value * data[at]
