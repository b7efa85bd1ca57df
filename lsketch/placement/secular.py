"""Scoring every candidate for a row from one eigendecomposition. Imports Numba, so import it on first use."""

import numpy as np
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel
from lsketch.sketch.small_kernels import inverse_cholesky, multiply, top_eigenpairs

_EDGE = 1e-14  # iterates stay this share of the gap away from both poles
_STEP = 1e-6  # convergence is quadratic, so the step after one this small would be rounding error
_MAX_STEPS = 40


@kernel
def _add_poles(poles: Array, weights: Array, first: int, last: int, x: Array, total: Array, slope: Array) -> None:
    """Σ w / (pole − x) over poles first to last, and its derivative, for all candidates at once.

    Division is the slow step, so four poles share one. Their distances lie within 1e±14, so the product is in range.
    """
    total.fill(0)
    slope.fill(0)
    rest = last - (last - first) % 4
    for i in range(first, rest, 4):
        p0, p1, p2, p3 = poles[i], poles[i + 1], poles[i + 2], poles[i + 3]
        w0, w1, w2, w3 = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for c in range(len(x)):
            d0, d1, d2, d3 = p0 - x[c], p1 - x[c], p2 - x[c], p3 - x[c]
            low, high = d0 * d1, d2 * d3
            shared = 1 / (low * high)
            over_low, over_high = shared * high, shared * low
            r0, r1, r2, r3 = over_low * d1, over_low * d0, over_high * d3, over_high * d2
            t0, t1, t2, t3 = w0[c] * r0, w1[c] * r1, w2[c] * r2, w3[c] * r3
            total[c] += t0 + t1 + t2 + t3
            slope[c] += t0 * r0 + t1 * r1 + t2 * r2 + t3 * r3
    for i in range(rest, last):
        pole, w = poles[i], weights[i]
        for c in range(len(x)):
            inverse = 1 / (pole - x[c])
            term = w[c] * inverse
            total[c] += term
            slope[c] += term * inverse


@kernel
def _add_shortfalls(values: Array, weights: Array, rank: int, out: Array) -> None:
    """Add Σ (λ_l − μ_l) over the top `rank` roots μ of Σ_i weights[i, c] / (λ_i − μ) = 0 to out[c]; λ ascends.

    Each step replaces the poles above and below the root by the nearest one on that side plus a constant, matching
    value and slope, and solves the resulting quadratic. Its root always lies between the two poles.
    """
    size, count = weights.shape
    poles = np.empty(size)
    scratch = np.empty((5, count))
    x, above, above_slope, below, below_slope = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for upper in range(max(size - rank, 1), size):
        gap = values[upper] - values[upper - 1]
        if gap <= _EDGE * values[-1]:
            continue
        for i in range(size):  # the root's interval becomes (−1, 0)
            poles[i] = (values[i] - values[upper]) / gap
        poles[upper - 1] = -1.0
        x.fill(-0.5)
        for _ in range(_MAX_STEPS):
            _add_poles(poles, weights, upper, size, x, above, above_slope)
            _add_poles(poles, weights, 0, upper, x, below, below_slope)
            moving = 0
            for c in range(count):
                up, down = -x[c], 1 + x[c]
                a, b = above_slope[c] * up * up, below_slope[c] * down * down
                constant = above[c] - above_slope[c] * up + below[c] + below_slope[c] * down
                linear = a + b - constant  # constant + a / t − b / (1 − t) = 0, with t = −x
                root = np.sqrt(max(linear * linear + 4 * constant * a, 0.0))
                t = 2 * a / (linear + root) if linear > 0 else (root - linear) / (2 * constant)
                t = min(max(t, _EDGE), 1 - _EDGE)
                moving += abs(t - up) > _STEP
                x[c] = -t
            if moving == 0:
                break
        for c in range(count):
            out[c] -= gap * x[c]


@kernel
def _score(values: Array, Z: Array, rank: int, out: Array) -> None:
    m = Z.shape[1] - 1
    weights = np.empty((m + 1, 2 * m))
    for t in range(len(values)):
        for i in range(m + 1):
            for j in range(m):
                weights[i, j] = (Z[t, m, i] - Z[t, j, i]) ** 2
                weights[i, m + j] = (Z[t, m, i] + Z[t, j, i]) ** 2
        _add_shortfalls(values[t], weights, rank, out[t])


def shortfalls(values: Array, Z: Array, rank: int) -> Array:
    """How much less energy each candidate captures than if the row had a bin of its own, summed over T matrices.

    Args:
        values: (T, m + 1), the ascending generalised eigenvalues for the m bins and the row.
        Z: (T, m + 1, m + 1), their eigenvectors in columns.
        rank: k.

    Returns:
        (2m,): bins 0 to m − 1 with value +1, then with value −1.
    """
    out = np.zeros((len(values), 2 * (Z.shape[1] - 1)))
    _score(values, np.ascontiguousarray(Z), rank, out)
    return out.sum(axis=0)


@kernel
def score_rows(grams: Array, bin_energies: Array, rows: Array, rank: int, ridge: float, out: Array) -> None:
    """`pencil.solve_pencils` and `shortfalls` for one matrix, without the interpreter.

    Args:
        grams: (2, s, s), both Gram matrices of the m bins and some rows.
        bin_energies: (m,).
        rows: the index in `grams` of each row to score, or −1 to pass it over.
        rank: k.
        ridge: as a share of each scale.
        out: (len(rows), 2m + 1) of zeros, for the shortfalls and last the energy that they fall short of.
    """
    m = len(bin_energies)
    plain, weighted, T, Tt = (
        np.empty((m + 1, m + 1)),
        np.empty((m + 1, m + 1)),
        np.empty((m + 1, m + 1)),
        np.empty((m + 1, m + 1)),
    )
    descending, values, Z = np.empty(m + 1), np.empty((1, m + 1)), np.empty((1, m + 1, m + 1))
    for at in range(len(rows)):
        row = rows[at]
        if row < 0:
            continue
        for i in range(m + 1):
            for j in range(m + 1):
                a, b = i if i < m else row, j if j < m else row
                plain[i, j], weighted[i, j] = grams[0, a, b], grams[1, a, b]
            plain[i, i] += ridge * (grams[0, row, row] + (bin_energies[i] if i < m else 0.0))
        if inverse_cholesky(plain, 0.0, 0.0, T) == np.inf:
            continue
        multiply(weighted, T, plain)
        for i in range(m + 1):
            for j in range(m + 1):
                Tt[i, j] = T[j, i]
        multiply(Tt, plain, weighted)
        top_eigenpairs(weighted, descending, plain)
        multiply(T, plain, weighted)
        for i in range(m + 1):
            values[0, i] = descending[m - i]
            for j in range(m + 1):
                Z[0, i, j] = weighted[i, m - j]
        scores = np.zeros((1, 2 * m))
        _score(values, Z, rank, scores)
        for j in range(2 * m):
            out[at, j] = scores[0, j]
        for i in range(min(rank, m + 1)):
            out[at, 2 * m] += descending[i]
