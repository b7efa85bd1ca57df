"""`DenseModel`'s block step, compiled whole for a group of T matrices. Imports Numba, and checks no bounds."""

from typing import Any

import numpy as np
from numba import carray
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel
from lsketch.sketch.loss_kernels import Stored, stored, times, transposed
from lsketch.sketch.microkernel import pointer
from lsketch.sketch.tall_kernels import gram_alone
from lsketch.sketch.thin_kernels import FLOATS, multiply_part


@kernel
def _add_rows(A: Stored, factor: float, first: int, b: int, R: Array) -> None:
    """R[:, :b] += factor · A[first : first + b]ᵀ."""
    address, n, d, kind, by_columns = A
    floats: Any = carray(pointer(address), n * d, np.float32)
    small: Any = carray(pointer(address), n * d, np.uint8)
    down, across, weight = np.uint64(1 if by_columns else d), np.uint64(n if by_columns else 1), np.float32(factor)
    for c in range(d):
        target, at = R[c], np.uint64(first) * down + np.uint64(c) * across
        if kind == FLOATS:
            for i in range(b):
                target[i] += weight * floats[at + np.uint64(i) * down]
        else:
            for i in range(b):
                target[i] += weight * np.float32(small[at + np.uint64(i) * down])


@kernel
def advance(
    matrices: Array, factors: Array, first: int, Q: Array, images: Array, E: Array, R: Array, changes: Array, out: Array
) -> None:
    """Take `changes` (T, b', k) in for the rows in R, then open those from `first` on, and fill `out` (T, b, k + b).

    Q is (T, d, m), E is (T, d, k) and R is (T, d, b), each padded with zero columns; `images` is (T, n, m).
    """
    (b, width), lanes = out.shape[1:], R.shape[2]
    k, update, weights = width - b, np.zeros((lanes, E.shape[2]), np.float32), np.zeros((Q.shape[2], lanes), np.float32)
    for t in range(len(out)):
        residuals, pulls, row = R[t], E[t], matrices[t]
        if changes.shape[1]:
            for i in range(changes.shape[1]):
                for l in range(k):
                    update[i, l] = changes[t, i, l]
            step, entries = times(stored(residuals), update, False).ravel(), pulls.ravel()
            for at in range(len(step)):
                entries[at] -= step[at]
        for i in range(b):
            for j in range(images.shape[2]):
                weights[j, i] = -images[t, first + i, j]
        basis, target, (d, w) = np.int64(Q[t].ctypes.data), np.int64(residuals.ctypes.data), Q.shape[1:]
        zero, one = np.int64(0), np.int64(1)
        multiply_part(zero, one, basis, np.int64(weights.ctypes.data), target, d, w, lanes, np.int64(FLOATS), zero)
        _add_rows((row[0], row[1], row[2], row[3], row[4]), factors[t], first, b, residuals)
        left = times(transposed(stored(residuals)), pulls, False)
        right = gram_alone(target, d, lanes)
        for i in range(b):
            for l in range(k):
                out[t, i, l] = left[i, l]
            for other in range(b):
                out[t, i, k + other] = right[i, other]
    weights[0, 0] = 0  # Numba frees an array after its last use, and its address does not count
