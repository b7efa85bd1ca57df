"""Scoring every candidate for a row from one eigendecomposition. `placement/greedy.py` derives the equation."""

import math
from typing import Any

import numpy as np

from lsketch.kernels import small
from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, fill, lanes_of, loop, loop_while, on_stack, vectors, when
from lsketch.kernels.values import F64, Lanes, Pointer, Value, ceil_div, maximum, minimum, select, sqrt

_LANES = lanes_of(F64)
_EDGE = 1e-14  # iterates stay this share of the gap away from both poles
_STEP = 1e-6  # convergence is quadratic, so the step after one this small would be rounding error
_MAX_STEPS = 40


def shortfalls(values: np.ndarray, Z: np.ndarray, rank: int) -> np.ndarray:
    """`placement.pencil.shortfalls`."""
    size = len(values)
    assert Z.shape == (size, size)
    out = np.empty(2 * (size - 1))
    descending = np.ascontiguousarray(values[::-1], F64), np.ascontiguousarray(Z[:, ::-1], F64)
    _shortfalls(*descending, size - 1, rank, out, _scratch(size))
    return out


def _scratch(size: int) -> np.ndarray:
    return np.empty((size + 1, 2 * size + _LANES))


@kernel
def _shortfalls(values: Pointer, Z: Pointer, m: Value, rank: Value, out: Pointer, scratch: Pointer) -> None:
    """out[c] = Σ (λ_l − μ_l) over the top `rank` roots μ of Σ_i weights[i, c] / (λ_i − μ) = 0. λ descends."""
    size = m + 1
    width = ceil_div(2 * m, _LANES) * _LANES
    weights, totals = scratch, scratch + size * width
    poles = on_stack(F64, size)
    fill(weights, size * width, 1)
    fill(totals, width)
    for i in loop(size):
        for j in loop(m):
            for half, sign in enumerate((-1, 1)):
                normal = Z[m * size + i] + sign * Z[j * size + i]
                weights[i * width + half * m + j] = normal * normal
    for upper in loop(minimum(rank, m)):
        gap = values[upper] - values[upper + 1]
        with when(gap > _EDGE * values[0]):
            for i in loop(size):  # the root's interval becomes (−1, 0)
                poles[i] = (values[i] - values[upper]) / gap
            poles[upper + 1] = -1
            for at in vectors(0, width, _LANES):
                totals[at] += gap * _depth_of_root(poles, upper + 1, size, weights + at.first, width)
    for c in loop(2 * m):
        out[c] = totals[c]


def _depth_of_root(poles: Pointer, split: Value, size: Value, weights: Pointer, pitch: Value) -> Value:
    """How far below 0 the root is, for a vector of candidates.

    Each step replaces the poles above and below the root by the nearest one on that side plus a constant, matching
    value and slope, and solves the resulting quadratic. Its root always lies between the two poles.
    """
    depth = Variable(0.5, F64, _LANES)
    change = Variable(math.inf)
    steps = Variable(0)
    for _ in loop_while(lambda: (change.value > _STEP) & (steps.value < _MAX_STEPS)):
        up, down = depth.value, 1 - depth.value
        above, above_slope = _sum_over_poles(poles, 0, split, weights, pitch, -up)
        below, below_slope = _sum_over_poles(poles, split, size, weights, pitch, -up)
        a, b = above_slope * up * up, below_slope * down * down
        constant = above - above_slope * up + below + below_slope * down
        linear = a + b - constant  # constant + a / t − b / (1 − t) = 0
        root = sqrt(maximum(linear * linear + 4 * constant * a, 0))
        t = select(linear > 0, 2 * a, root - linear) / select(linear > 0, linear + root, 2 * constant)
        depth.value = minimum(maximum(_EDGE, t), 1 - _EDGE)
        change.value = abs(depth.value - up).reduced(maximum)
        steps.value += 1
    return depth.value


def _sum_over_poles(
    poles: Pointer, first: Value | int, stop: Value, weights: Pointer, pitch: Value, x: Value
) -> tuple[Value, Value]:
    """Σ w / (pole − x) and its derivative.

    Division is the slow step, so four poles share one. Their distances lie within 1e±14, so the product is in range.
    """
    total, slope = Variable(0, F64, _LANES), Variable(0, F64, _LANES)

    def add(i: Value, inverses: list[Value]) -> None:
        terms = [(weights + (i + at) * pitch)[Lanes(0, _LANES)] * inverse for at, inverse in enumerate(inverses)]
        slopes = [term * inverse for term, inverse in zip(terms, inverses, strict=True)]
        total.value += sum(terms[1:], terms[0])
        slope.value += sum(slopes[1:], slopes[0])

    in_fours = stop - (stop - first) % 4
    for i in loop(first, in_fours, 4):
        a, b, c, d = (poles[i + at] - x for at in range(4))
        shared = 1 / (a * b * (c * d))
        over_ab, over_cd = shared * (c * d), shared * (a * b)
        add(i, [over_ab * b, over_ab * a, over_cd * d, over_cd * c])
    for i in loop(in_fours, stop):
        add(i, [1 / (poles[i] - x)])
    return total.value, slope.value


def score_rows(grams: np.ndarray, bin_energies: np.ndarray, rows: np.ndarray, rank: int, ridge: float) -> np.ndarray:
    """(b, 2m + 1): `solve_pencils` and `shortfalls` for one matrix, and last the energy that they fall short of.

    Args:
        grams: (2, s, s), both Gram matrices of the m bins and some rows.
        bin_energies: (m,).
        rows: (b,), the index in `grams` of each row to score, or −1 to leave it zeros.
        rank: k.
        ridge: as a share of each scale.
    """
    m, side = len(bin_energies), grams.shape[1]
    assert (grams.shape, m <= side, rows.max() < side) == ((2, side, side), True, True)
    out = np.zeros((len(rows), 2 * m + 1))
    arrays = map(np.ascontiguousarray, (grams, bin_energies, rows))
    scratch = np.empty((5, m + 1, m + 1)), small.workspace(m + 1), _scratch(m + 1)
    _score_rows(*arrays, side, m, len(rows), rank, ridge, out, *scratch)
    return out


@kernel
def _score_rows(*arguments: Any) -> None:
    grams, bin_energies, rows, side, m, count, rank, ridge, out, squares, work, scratch = arguments
    size = m + 1
    plain, weighted, T, transposed_T, values = (squares + at * size * size for at in range(5))
    for at in loop(count):
        row = rows[at]
        with when(row >= 0):
            for i in loop(size):
                for j in loop(size):
                    entry = select(i < m, i, row) * side + select(j < m, j, row)
                    plain[i * size + j] = grams[entry]
                    weighted[i * size + j] = grams[side * side + entry]
                bin_energy = select(i < m, bin_energies[minimum(i, m - 1)], 0)
                plain[i * size + i] += ridge * (grams[row * side + row] + bin_energy)
            with when(small.fill_inverse_cholesky.within(plain, size, 0.0, 0.0, T, work) < math.inf):
                for i in loop(size):
                    for j in loop(size):
                        transposed_T[i * size + j] = T[j * size + i]
                small.multiply.within(weighted, T, size, size, size, plain)
                small.multiply.within(transposed_T, plain, size, size, size, weighted)
                small.fill_top_eigenpairs.within(weighted, size, size, values, plain, work)
                Z = weighted
                small.multiply.within(T, plain, size, size, size, Z)
                scores = out + at * (2 * m + 1)
                _shortfalls.within(values, Z, m, rank, scores, scratch)
                for i in loop(minimum(rank, size)):
                    scores[2 * m] += values[i]
