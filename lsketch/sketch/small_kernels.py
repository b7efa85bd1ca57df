"""Factorisations of a small symmetric float64 matrix. Imports Numba, so import it on first use.

At the sizes of a sketch, LAPACK's time goes into its calls and workspaces: these plain loops take a third of it.
"""

import math

import numpy as np
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel

_EPSILON = float(np.finfo(np.float64).eps)
_MAX_SWEEPS = 60  # for one eigenvalue, which takes two or three


@kernel
def inverse_cholesky(gram: Array, shift: float, least: float, out: Array) -> float:
    """The upper triangular T that makes Z T orthonormal, given `gram` = ZᵀZ; its diagonal is first raised by `shift`.

    Returns the factor by which T magnifies relative errors in `gram`: infinite if a pivot is not above the
    share `least` of its diagonal entry.
    """
    w = len(gram)
    rows, worst = np.zeros((w, 2 * w)), 0.0  # [gram, I] becomes [Lᵀ, L⁻¹]
    for i in range(w):
        for j in range(w):
            rows[i, j] = gram[i, j]
        rows[i, i] *= 1 + shift
        rows[i, w + i] = 1
    for i in range(w):
        row = rows[i, i : w + i + 1]
        if not row[0] > least * gram[i, i]:
            return math.inf
        scale, size = 1 / math.sqrt(row[0]), 0.0
        for c in range(len(row)):
            row[c] *= scale
        for below in range(i + 1, w):
            target, factor = rows[below, i : w + i + 1], rows[i, below]
            for c in range(len(row)):
                target[c] -= factor * row[c]
        for j in range(w):
            out[j, i] = rows[i, w + j]
            size += rows[i, w + j] ** 2 * gram[j, j]
        worst = max(worst, size)
    return worst


@kernel
def _reflect(rows: Array, first: int, v: Array, scratch: Array) -> None:
    """Apply I − v vᵀ from the left to the trailing block of `rows` that starts at (first, first)."""
    sums = scratch[: len(v)]
    sums.fill(0)
    for r in range(len(v)):
        row, weight = rows[first + r, first:], v[r]
        for c in range(len(v)):
            sums[c] += weight * row[c]
    for r in range(len(v)):
        row, weight = rows[first + r, first:], v[r]
        for c in range(len(v)):
            row[c] -= weight * sums[c]


@kernel
def _tridiagonalise(H: Array, diagonal: Array, beside: Array) -> Array:
    """Householder's reduction, which overwrites H. Returns the orthogonal Q for which Qᵀ H Q is tridiagonal."""
    w = len(H)
    scratch = np.empty(w)
    for i in range(w):
        v, energy = H[i, i + 1 :], 0.0
        for c in range(len(v)):
            energy += v[c] * v[c]
        diagonal[i], beside[i] = H[i, i], 0.0
        if energy < 1e-200:
            v.fill(0)
            continue
        beside[i] = -math.copysign(math.sqrt(energy), v[0])
        scale = 1 / math.sqrt(energy - v[0] * beside[i])
        v[0] -= beside[i]
        p, overlap = scratch[: len(v)], 0.0
        for c in range(len(v)):
            v[c] *= scale  # the reflection is now I − v vᵀ
            p[c] = 0
        for r in range(len(v)):
            row, weight = H[i + 1 + r, i + 1 :], v[r]
            for c in range(len(v)):
                p[c] += weight * row[c]
        for c in range(len(v)):
            overlap += p[c] * v[c]
        for c in range(len(v)):
            p[c] -= overlap / 2 * v[c]
        for r in range(len(v)):
            row, a, b = H[i + 1 + r, i + 1 :], v[r], p[r]
            for c in range(len(v)):
                row[c] -= a * p[c] + b * v[c]
    Q = np.zeros((w, w))
    for i in range(w - 1, -1, -1):
        Q[i, i] = 1
        _reflect(Q, i + 1, H[i, i + 1 :], scratch)
    return Q


@kernel
def _diagonalise(d: Array, e: Array, vectors: Array) -> None:
    """QR sweeps with Wilkinson's shift on the tridiagonal (d, e), rotating the rows of `vectors` along."""
    for last in range(len(d) - 1, 0, -1):
        for _ in range(_MAX_SWEEPS):
            first = last
            while first > 0 and abs(e[first - 1]) > _EPSILON * (abs(d[first - 1]) + abs(d[first])) + 1e-100:
                first -= 1
            if first == last:
                break
            half, coupling = (d[last - 1] - d[last]) / 2, e[last - 1] ** 2
            x, bulge = (
                d[first] - d[last] + coupling / (half + math.copysign(math.sqrt(half**2 + coupling), half)),
                e[first],
            )
            for i in range(first, last):
                radius = math.sqrt(x * x + bulge * bulge)
                c, s = (x / radius, bulge / radius) if radius > 1e-150 else (1.0, 0.0)
                if i > first:
                    e[i - 1] = radius
                t = s * (d[i + 1] - d[i]) + 2 * c * e[i]
                d[i], d[i + 1], e[i] = d[i] + s * t, d[i + 1] - s * t, c * t - e[i]
                if i + 1 < last:
                    x, bulge, e[i + 1] = e[i], s * e[i + 1], c * e[i + 1]
                upper, lower = vectors[i], vectors[i + 1]
                for j in range(len(d)):
                    upper[j], lower[j] = c * upper[j] + s * lower[j], c * lower[j] - s * upper[j]


@kernel
def top_eigenpairs(gram: Array, values: Array, out: Array) -> None:
    """Fill `values` with the largest eigenvalues of a finite Gram matrix, descending, and `out` with their vectors."""
    w, scale = len(gram), 1e-300
    H, d, e, vectors = np.empty((w, w)), np.empty(w), np.empty(w), np.empty((w, w))
    for i in range(w):
        scale = max(scale, gram[i, i])
    for i in range(w):
        for j in range(w):
            H[i, j] = (gram[i, j] + gram[j, i]) * (0.5 / scale)
    Q = _tridiagonalise(H, d, e)
    for i in range(w):
        for j in range(w):
            vectors[i, j] = Q[j, i]
    _diagonalise(d, e, vectors)
    for column in range(len(values)):
        best = 0
        for i in range(w):
            if d[i] > d[best]:
                best = i
        values[column], d[best] = max(d[best], 0.0) * scale, -1e300
        for j in range(w):
            out[j, column] = vectors[best, j]


@kernel
def multiply(A: Array, B: Array, out: Array) -> None:
    """out = A B. Zeros of A cost nothing."""
    out.fill(0)
    for i in range(len(A)):
        target = out[i]
        for t in range(len(B)):
            weight, row = A[i, t], B[t]
            if weight != 0:
                for j in range(len(target)):
                    target[j] += weight * row[j]
