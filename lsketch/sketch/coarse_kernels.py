"""CPU kernels for the two-level solver's first pass. Imports Numba, so import it on first use."""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel, run, thread_count, threaded_kernel
from lsketch.sketch.kernels import Arrays, _first_bin

_THREADED_ENTRIES = 1 << 18
_RUN = 2048  # squares that are summed in A's own precision, before the sum goes on in float64


@kernel
def _coarsen_part(
    part: int, parts: int, A: Array, values: Array, order: Array, starts: Array, out: Array, energies: Array
) -> None:
    """Bins hold few rows, so they are taken four at a time, and the last row stands in for missing ones at weight 0."""
    zero, d = out.dtype.type(0), A.shape[1]
    for j in range(_first_bin(starts, part, parts), _first_bin(starts, part + 1, parts)):
        stop, energy = starts[j + 1], 0.0
        out[j].fill(0)
        for at in range(starts[j], stop, 4):
            left = stop - at
            i0, i1, i2, i3 = (
                order[at],
                order[at + min(1, left - 1)],
                order[at + min(2, left - 1)],
                order[at + min(3, left - 1)],
            )
            v0, v1 = values[i0], values[i1] if left > 1 else zero
            v2, v3 = values[i2] if left > 2 else zero, values[i3] if left > 3 else zero
            for first in range(0, d, _RUN):
                run = slice(first, first + _RUN)
                a0, a1, a2, a3, target = A[i0, run], A[i1, run], A[i2, run], A[i3, run], out[j, run]
                e0 = e1 = e2 = e3 = zero
                for c in range(len(target)):
                    x0, x1, x2, x3 = zero + a0[c], zero + a1[c], zero + a2[c], zero + a3[c]
                    target[c] += v0 * x0 + v1 * x1 + (v2 * x2 + v3 * x3)
                    e0, e1, e2, e3 = e0 + x0 * x0, e1 + x1 * x1, e2 + x2 * x2, e3 + x3 * x3
                energy += (
                    np.float64(e0)
                    + np.float64(e1) * (left > 1)
                    + np.float64(e2) * (left > 2)
                    + np.float64(e3) * (left > 3)
                )
        energies[j] = energy


@threaded_kernel
def _coarsen(parts: int, A: Array, values: Array, order: Array, starts: Array, out: Array, energies: Array) -> None:
    for part in prange(parts):
        _coarsen_part(np.int64(part), parts, A, values, order, starts, out, energies)


def coarsen(A: Array, C: Arrays, out: Array) -> float:
    """Write C A to `out` and return ‖A‖²_F, from one read of a C-contiguous A."""
    energies = np.empty(len(out))
    parts = thread_count() if A.size >= _THREADED_ENTRIES else 1
    run(_coarsen_part, _coarsen, parts, A, C.values, C.order, C.starts, out, energies)
    return float(energies.sum())


@kernel
def sum_squares(entries: Array) -> float:
    """The squared norm of a vector of floats or bytes, summed in float64."""
    total = 0.0
    for c in range(len(entries)):
        total += np.float64(entries[c]) * np.float64(entries[c])
    return total
