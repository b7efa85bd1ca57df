"""The proxy loss's steps for one dense matrix on one thread, compiled whole so that threads do not queue for the GIL.

They mirror `loss.py`, with every width padded by zero columns. Imports Numba, and checks no bounds.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel
from lsketch.sketch.small_kernels import inverse_cholesky, multiply, top_eigenpairs
from lsketch.sketch.tall_kernels import gram_alone, mix_alone
from lsketch.sketch.thin_kernels import BYTES, FLOATS, PAIRS, multiply_part, round_to_pairs

# A's address, rows and columns; FLOATS, BYTES, or PAIRS for bytes to multiply in integers; stored by columns?
Stored = tuple[int, int, int, int, int]


@kernel
def times(A: Stored, X: Array, rough: bool) -> Array:
    """A X for a contiguous X. The caller must use every array behind an address again, or Numba frees it."""
    address, n, d, kind, by_columns = A
    width, first, parts = X.shape[1], np.int64(0), np.int64(1)
    out = np.empty((n, width), np.float32)
    target = np.int64(out.ctypes.data)
    if not (rough and kind == PAIRS):
        multiply_part(first, parts, address, np.int64(X.ctypes.data), target, n, d, width, min(kind, BYTES), by_columns)
        return out
    pairs = np.zeros(((d + 1) // 2, width, 2), np.int16)
    steps = 1 / round_to_pairs(X, pairs, np.empty((d, width), np.float32))
    multiply_part(first, parts, address, np.int64(pairs.ctypes.data), target, n, d, width, kind, by_columns)
    pairs[0, 0, 0] = 0  # Numba frees an array after its last use, and its address does not count
    for i in range(n):
        for j in range(width):
            out[i, j] *= steps[j]
    return out


@kernel
def stored(X: Array) -> tuple[Any, ...]:
    return np.int64(X.ctypes.data), X.shape[0], X.shape[1], np.int64(FLOATS), np.int64(0)


@kernel
def transposed(A: Stored) -> Stored:
    return A[0], A[2], A[1], A[3], 1 - A[4]


@kernel
def _orthonormalise(Z: Array, T: Array, limits: tuple[float, float, float, float]) -> tuple[Array, bool]:
    """`quick_basis`: Z T, with T filled in, and whether that is safe."""
    (d, w), (precise, least_pivot, shift, most_condition) = Z.shape, limits
    step, before, energies = np.empty((w, w)), np.eye(w), np.empty(w)
    for turn in range(3):
        gram = gram_alone(np.int64(Z.ctypes.data), d, w)
        for j in range(w):
            if not math.isfinite(gram[j, j]):
                return Z, False
            if turn == 0:
                energies[j] = gram[j, j]
            gram[j, j] += gram[j, j] == 0
        magnified = inverse_cholesky(gram, 0.0, least_pivot, step)
        if magnified == math.inf and inverse_cholesky(gram, shift, least_pivot, step) == math.inf:
            break
        following = mix_alone(np.int64(Z.ctypes.data), d, step, np.ones(w))
        Z[0, 0] = 0  # keeps it alive until here
        Z = following
        multiply(before, step, T)
        if magnified <= precise:
            condition = 0.0
            for i in range(w):
                for j in range(w):
                    condition += energies[i] * T[i, j] ** 2
            return Z, condition < most_condition
        before = T.copy()
    return Z, False


@kernel
def ritz(A: Stored, Z: Array, k: int, limits: tuple[float, float, float, float]) -> tuple[Array, ...]:
    """Q, AQ, the top values, their vectors and Cᵀ, from Z = (SA)ᵀ, which is overwritten. No values if it is unsafe."""
    w = Z.shape[1]
    T, values, vectors, mix = np.empty((w, w)), np.empty(k), np.empty((w, k)), np.empty((w, k))
    Q, safe = _orthonormalise(Z, T, limits)
    if not safe:
        return Q, Q, np.empty(0), vectors, mix
    image = times(A, Q, True)
    if A[3] == PAIRS:  # that is the exact image of Q rounded, so make those columns orthonormal in its place
        rounded, step, before = np.empty_like(Q), np.empty((w, w)), T.copy()
        steps = 1 / round_to_pairs(Q, np.zeros(((len(Q) + 1) // 2, w, 2), np.int16), rounded)
        for t in range(len(Q)):
            for j in range(w):
                rounded[t, j] *= steps[j]
        Q = _orthonormalise(rounded, step, limits)[0]
        rough, image = image, mix_alone(np.int64(image.ctypes.data), len(image), step, np.ones(w))
        rough[0, 0] = 0  # keeps it alive until here
        multiply(before, step, T)
    gram = gram_alone(np.int64(image.ctypes.data), len(image), w)
    for j in range(w):
        if not math.isfinite(gram[j, j]):
            return Q, Q, np.empty(0), vectors, mix
    top_eigenpairs(gram, values, vectors)
    multiply(T, vectors, mix)
    return Q, image, values, vectors, mix


@kernel
def pull(A: Stored, Q: Array, image: Array, vectors: Array) -> Array:
    """`Ritz.pull`, transposed."""
    w, k = vectors.shape
    weights = np.zeros((w, -(-k // 8) * 8), np.float32)
    for t in range(w):
        for j in range(k):
            weights[t, j] = vectors[t, j]
    pulled = times(transposed(A), times(stored(image), weights, False), True)
    inside = times(stored(Q), times(transposed(stored(Q)), pulled, False), False)
    for t in range(len(pulled)):
        for j in range(k):
            pulled[t, j] -= inside[t, j]
    return pulled


@kernel
def slope(A: Stored, Q: Array, image: Array, vectors: Array, mix: Array, positions: Array) -> Array:
    """`Ritz.slope`."""
    per_row, weights = times(A, pull(A, Q, image, vectors), True), (2 * mix).astype(np.float32)
    out = np.zeros(len(positions), np.float32)
    for i in range(len(out)):
        row, weight, total = per_row[i], weights[positions[i]], np.float32(0)
        for j in range(len(weight)):
            total += row[j] * weight[j]
        out[i] = total
    return out
