"""CPU kernels for the two-level solver's first pass. Imports Numba, so import it on first use."""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel, run, thread_count, threaded_kernel
from lsketch.sketch.kernels import Arrays, first_bin

_THREADED_ENTRIES = 1 << 18
_RUN = 2048  # squares that are summed in A's own precision, before the sum goes on in float64
_PIECES = 8  # of a sum that threads share, however many they are


@kernel
def _coarsen_part(
    part: int, parts: int, A: Array, C: Arrays, weights: Array, out: Array, probes: Array, energies: Array
) -> None:
    """Bins hold few rows, so they are taken four at a time, and the last row stands in for missing ones at weight 0."""
    zero, d, values, order, starts = out.dtype.type(0), A.shape[1], C.values, C.order, C.starts
    for j in range(first_bin(starts, part, parts), first_bin(starts, part + 1, parts)):
        stop = starts[j + 1]
        out[j].fill(0)
        for at in range(starts[j], stop, 4):
            left, last = stop - at, stop - 1
            i0, i1, i2, i3 = order[at], order[min(at + 1, last)], order[min(at + 2, last)], order[min(at + 3, last)]
            in1, in2, in3 = out.dtype.type(left > 1), out.dtype.type(left > 2), out.dtype.type(left > 3)
            v0, v1, v2, v3 = values[i0], values[i1] * in1, values[i2] * in2, values[i3] * in3
            for first in range(0, d, _RUN):
                run = slice(first, first + _RUN)
                a0, a1, a2, a3, target = A[i0, run], A[i1, run], A[i2, run], A[i3, run], out[j, run]
                e0 = e1 = e2 = e3 = zero
                for c in range(len(target)):
                    x0, x1, x2, x3 = zero + a0[c], zero + a1[c], zero + a2[c], zero + a3[c]
                    target[c] += v0 * x0 + v1 * x1 + (v2 * x2 + v3 * x3)
                    e0, e1, e2, e3 = e0 + x0 * x0, e1 + x1 * x1, e2 + x2 * x2, e3 + x3 * x3
                energies[i0] += e0
                energies[i1] += e1 * in1
                energies[i2] += e2 * in2
                energies[i3] += e3 * in3
                for p in range(0, weights.shape[1], 2):
                    w0, w1, w2, w3 = weights[i0, p], weights[i1, p] * in1, weights[i2, p] * in2, weights[i3, p] * in3
                    q = p + 1
                    u0, u1, u2, u3 = weights[i0, q], weights[i1, q] * in1, weights[i2, q] * in2, weights[i3, q] * in3
                    one, other = probes[part, p, run], probes[part, q, run]
                    for c in range(len(target)):
                        x0, x1, x2, x3 = zero + a0[c], zero + a1[c], zero + a2[c], zero + a3[c]
                        one[c] += w0 * x0 + w1 * x1 + w2 * x2 + w3 * x3
                        other[c] += u0 * x0 + u1 * x1 + u2 * x2 + u3 * x3


@threaded_kernel
def _coarsen(parts: int, A: Array, C: Arrays, weights: Array, out: Array, probes: Array, energies: Array) -> None:
    for part in prange(parts):
        _coarsen_part(np.int64(part), parts, A, C, weights, out, probes, energies)


def coarsen(A: Array, C: Arrays, weights: Array) -> tuple[Array, Array, Array]:
    """C A, weightsᵀ A and the squared row norms, from one read of a C-contiguous A. `weights` is (n, an even number)."""
    size, parts = len(C.starts) - 1, thread_count() if A.size >= _THREADED_ENTRIES else 1
    out, energies = np.empty((size, A.shape[1]), np.float32), np.zeros(len(A))
    probes = np.zeros((parts, weights.shape[1], A.shape[1]), np.float32)
    job = (A.shape, A.itemsize, size, weights.shape)
    run(_coarsen_part, _coarsen, parts, A, C, weights, out, probes, energies, job=job)
    with np.errstate(over="ignore", invalid="ignore"):  # the caller looks for non-finite results
        return out, probes.sum(axis=0), energies


@kernel
def _squares_part(part: int, parts: int, entries: Array, zero: Array, sums: Array) -> None:
    for piece in range(_PIECES * part // parts, _PIECES * (part + 1) // parts):
        stop, total = len(entries) * (piece + 1) // _PIECES, 0.0
        for first in range(len(entries) * piece // _PIECES, stop, _RUN):
            run, energy = entries[first : min(first + _RUN, stop)], zero[0]
            for c in range(len(run)):
                x = zero.dtype.type(run[c])
                energy += x * x
            total += energy
        sums[piece] = total


@threaded_kernel
def _squares(parts: int, entries: Array, zero: Array, sums: Array) -> None:
    for part in prange(parts):
        _squares_part(np.int64(part), parts, entries, zero, sums)


def sum_squares(entries: Array) -> float:
    """The squared norm of a vector of floats or bytes of moderate size, to their own precision."""
    sums, zero = np.empty(_PIECES), np.zeros(1, np.promote_types(entries.dtype, np.float32))
    run(_squares_part, _squares, thread_count() if len(entries) >= _THREADED_ENTRIES else 1, entries, zero, sums)
    return sum(sums.tolist())
