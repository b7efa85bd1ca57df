"""CPU kernels for products with a CountSketch. Importing this module imports Numba, so import it on first use.

A holds the type of the sketch's values, or bytes. They check no bounds. They use plain loops throughout, since Numba
takes seconds to compile a slice assignment.
"""

from typing import NamedTuple

import numpy as np
from numba import prange
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel, run, thread_count, threaded_kernel
from lsketch.sketch.tile import TILE, add_tile


class Arrays(NamedTuple):
    """A CountSketch as contiguous arrays. Bin j holds the columns order[starts[j]:starts[j + 1]]."""

    positions: Array
    values: Array
    order: Array
    starts: Array


@kernel
def first_bin(starts: Array, part: int, parts: int) -> int:
    """Where a part begins, if each is to have whole bins and about as many entries."""
    j = 0
    while j < len(starts) - 1 and (part == parts or starts[j] * parts < starts[-1] * part):
        j += 1
    return j


@kernel
def _left_part(part: int, parts: int, A: Array, values: Array, order: Array, starts: Array, out: Array) -> None:
    for j in range(first_bin(starts, part, parts), first_bin(starts, part + 1, parts)):
        target, at, stop = out[j], starts[j], starts[j + 1]
        target.fill(0)
        while at + 8 <= stop:  # eight streams keep the prefetcher busy and store an eighth as often
            i0, i1, i2, i3 = order[at], order[at + 1], order[at + 2], order[at + 3]
            i4, i5, i6, i7 = order[at + 4], order[at + 5], order[at + 6], order[at + 7]
            a0, a1, a2, a3, v0, v1, v2, v3 = A[i0], A[i1], A[i2], A[i3], values[i0], values[i1], values[i2], values[i3]
            a4, a5, a6, a7, v4, v5, v6, v7 = A[i4], A[i5], A[i6], A[i7], values[i4], values[i5], values[i6], values[i7]
            for c in range(len(target)):
                target[c] += (
                    v0 * a0[c]
                    + v1 * a1[c]
                    + v2 * a2[c]
                    + v3 * a3[c]
                    + (v4 * a4[c] + v5 * a5[c] + v6 * a6[c] + v7 * a7[c])
                )
            at += 8
        for rest in range(at, stop):
            row, value = A[order[rest]], values[order[rest]]
            for c in range(len(target)):
                target[c] += value * row[c]


@threaded_kernel
def _left(parts: int, A: Array, values: Array, order: Array, starts: Array, out: Array) -> None:
    for part in prange(parts):
        _left_part(np.int64(part), parts, A, values, order, starts, out)


def left_product(A: Array, S: Arrays) -> Array:
    """S A, of shape (m, d), for a C-contiguous A."""
    out = np.empty((len(S.starts) - 1, A.shape[1]), S.values.dtype)
    run(_left_part, _left, thread_count(), A, S.values, S.order, S.starts, out)
    return out


@kernel
def _sketch_rows(A: Array, rows: Array, R: Arrays, sums: Array, out: Array) -> None:
    """out[i] = R A[i] for the TILE rows i in `rows`, which may repeat. `sums` is (m, TILE) scratch space."""
    d = A.shape[1]
    sums.fill(0)
    for c in range(0, d - TILE + 1, TILE):
        add_tile(A, rows, c, R.positions, R.values, sums)  # type: ignore[call-arg]
    for r in range(TILE):
        for c in range(d - d % TILE, d):
            sums[R.positions[c], r] += R.values[c] * A[rows[r], c]
        for j in range(len(sums)):
            out[rows[r], j] = sums[j, r]


@kernel
def _right_part(part: int, parts: int, A: Array, R: Arrays, out: Array) -> None:
    rows, sums = np.empty(TILE, np.int64), np.empty((out.shape[1], TILE), out.dtype)
    stop = len(A) * (part + 1) // parts
    for first in range(len(A) * part // parts, stop, TILE):
        for r in range(TILE):
            rows[r] = min(first + r, stop - 1)
        _sketch_rows(A, rows, R, sums, out)


@threaded_kernel
def _right(parts: int, A: Array, R: Arrays, out: Array) -> None:
    for part in prange(parts):
        _right_part(np.int64(part), parts, A, R, out)


def right_product(A: Array, R: Arrays) -> Array:
    """A Rᵀ, of shape (n, m), for a C-contiguous A."""
    out = np.empty((len(A), len(R.starts) - 1), R.values.dtype)
    run(_right_part, _right, thread_count(), A, R, out)
    return out


@kernel
def _fused_part(
    part: int, parts: int, A: Array, S: Arrays, R: Arrays, V: Arrays, SA: Array, AR: Array, VA: Array
) -> None:
    """Walk this part's rows in V's order, so that it owns its rows of VA and AR; SA gets one partial sum per part."""
    rows, sums = np.empty(TILE, np.int64), np.empty((AR.shape[1], TILE), AR.dtype)
    low, high = first_bin(V.starts, part, parts), first_bin(V.starts, part + 1, parts)
    for j in range(low, high):
        VA[j].fill(0)
    stop = V.starts[high]
    for first in range(V.starts[low], stop, TILE):
        for r in range(TILE):
            rows[r] = V.order[min(first + r, stop - 1)]
        _sketch_rows(A, rows, R, sums, AR)
        for i in rows[: stop - first]:  # these rows are now in the cache
            row, bin_of_S, bin_of_V, s, v = A[i], SA[part, S.positions[i]], VA[V.positions[i]], S.values[i], V.values[i]
            for c in range(len(row)):
                bin_of_S[c] += s * row[c]
                bin_of_V[c] += v * row[c]


@threaded_kernel
def _fused(parts: int, A: Array, S: Arrays, R: Arrays, V: Arrays, SA: Array, AR: Array, VA: Array) -> None:
    for part in prange(parts):
        _fused_part(np.int64(part), parts, A, S, R, V, SA, AR, VA)


def fused_products(A: Array, S: Arrays, R: Arrays, V: Arrays) -> tuple[Array, Array, Array]:
    """S A, A Rᵀ and V A from a single read of a C-contiguous A."""
    (n, d), parts, dtype = A.shape, thread_count(), S.values.dtype
    SA = np.zeros((parts, len(S.starts) - 1, d), dtype)
    AR = np.empty((n, len(R.starts) - 1), dtype)
    VA = np.empty((len(V.starts) - 1, d), dtype)
    run(_fused_part, _fused, parts, A, S, R, V, SA, AR, VA)
    with np.errstate(over="ignore", invalid="ignore"):  # the caller looks for non-finite results
        return SA.sum(axis=0), AR, VA


@kernel
def add_sparse_product(starts: Array, columns: Array, data: Array, S: Arrays, out: Array) -> None:
    """out += S A for A in CSR form. Unsigned indices spare Numba's test for negative ones."""
    for i in range(len(S.positions)):
        target, value = out[S.positions[i]], S.values[i]
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            target[np.uint64(columns[at])] += value * data[at]
