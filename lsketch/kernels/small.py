"""Factorisations of a small symmetric float64 matrix.

At the sizes of a sketch, LAPACK's time goes into its calls and workspaces: these plain loops take a third of it.
Rows in `work` are padded with zeros to whole vectors.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import (
    Sum,
    Variable,
    add_multiple,
    copy,
    fill,
    lanes_of,
    leave,
    loop,
    loop_while,
    vectors,
    when,
)
from lsketch.kernels.values import F64, I64, Lanes, Operand, Pointer, Value, ceil_div, maximum, select, sqrt

_LANES = lanes_of(F64)
_EPSILON = float(np.finfo(np.float64).eps)
_MOST_SWEEPS = 16  # of the full length, for each eigenvalue; it takes two or three of half the length


def workspace(side: int) -> np.ndarray:
    """Enough for either factorisation. Most of it is never touched."""
    padded = side + _LANES
    return np.empty(padded * (2 * padded + 4) + 3 * _MOST_SWEEPS * side * side)


def _checked_side(gram: np.ndarray) -> int:
    assert (gram.dtype, gram.shape, gram.flags.c_contiguous) == (F64, (len(gram), len(gram)), True)
    return len(gram)


def _span(start: Operand, stop: Value) -> Iterator[Lanes]:
    """The whole vectors that cover a range."""
    return vectors(start // _LANES * _LANES, stop, _LANES)


class InverseCholesky(NamedTuple):
    """The upper triangle that makes Z T orthonormal, and the factor by which it magnifies relative errors in ZᴴZ."""

    T: np.ndarray
    magnification: float


def inverse_cholesky(gram: np.ndarray, least_pivot: float) -> InverseCholesky | None:
    """`linalg.small.inverse_cholesky` for a real matrix."""
    side = _checked_side(gram)
    T = np.empty((side, side))
    magnification = fill_inverse_cholesky(gram, side, 0.0, float(least_pivot), T, workspace(side))
    return None if magnification == math.inf else InverseCholesky(T, magnification)


@kernel
def fill_inverse_cholesky(
    gram: Pointer, w: Value, shift: Value, least_pivot: Value, T: Pointer, work: Pointer
) -> Value:
    """Elimination turns the rows of [gram, I] into those of [Lᵀ, L⁻¹]. The diagonal is first raised by `shift`.

    The result is the magnification. An infinite one leaves T unfinished.
    """
    padded = ceil_div(w, _LANES) * _LANES
    pitch = 2 * padded
    fill(work, w * pitch)
    for i in loop(w):
        row = work + i * pitch
        for j in loop(w):
            row[j] = gram[i * w + j]
        row[i] *= 1 + shift
        row[padded + i] = 1
    worst = Variable(0.0)
    for i in loop(w):
        row = work + i * pitch
        with when(~(row[i] > least_pivot * gram[i * w + i])):
            leave(math.inf)
        scale = 1 / sqrt(row[i])
        for at in _span(i, padded + i + 1):
            row[at] *= scale
        for below in loop(i + 1, w):
            factor = row[below]
            for at in _span(i, padded + i + 1):
                (work + below * pitch)[at] -= factor * row[at]
        size = Variable(0.0)
        for j in loop(w):
            T[j * w + i] = entry = row[padded + j]
            size.value += entry * entry * gram[j * w + j]
        worst.value = maximum(worst.value, size.value)
    return worst.value


def triangular_inverse(T: np.ndarray) -> np.ndarray:
    """Of an upper triangular matrix with no zero on its diagonal."""
    inverse = np.empty(T.shape)
    fill_triangular_inverse(T, _checked_side(T), inverse)
    return inverse


@kernel
def fill_triangular_inverse(T: Pointer, w: Value, inverse: Pointer) -> None:
    fill(inverse, w * w)
    for done in loop(w):
        i = w - 1 - done
        row = inverse + i * w
        row[i] = scale = 1 / T[i * w + i]
        for below in loop(i + 1, w):
            first = below // _LANES * _LANES
            add_multiple(row + first, -scale * T[i * w + below], inverse + (below * w + first), w - first)


def top_eigenpairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of a finite Gram matrix, descending, and their vectors as columns."""
    side = _checked_side(gram)
    assert count <= side
    values, columns = np.empty(count), np.empty((side, count))
    fill_top_eigenpairs(gram, side, count, values, columns, workspace(side))
    return values, columns


def top_vectors_of_each(grams: np.ndarray, count: int) -> np.ndarray:
    """`top_eigenpairs`' vectors for a stack."""
    side = _checked_side(grams[0])
    assert (count <= side, grams.flags.c_contiguous) == (True, True)
    columns = np.empty((len(grams), side, count))
    _top_vectors_of_each(grams, len(grams), side, count, np.empty(count), columns, workspace(side))
    return columns


@kernel
def _top_vectors_of_each(
    grams: Pointer, length: Value, w: Value, count: Value, values: Pointer, columns: Pointer, work: Pointer
) -> None:
    for at in loop(length):
        fill_top_eigenpairs.within(grams + at * w * w, w, count, values, columns + at * w * count, work)


@kernel
def fill_top_eigenpairs(
    gram: Pointer, w: Value, count: Value, values: Pointer, columns: Pointer, work: Pointer
) -> None:
    """The rotations and reflections that diagonalise the matrix are applied, backwards, to the wanted vectors only."""
    pitch = ceil_div(w, _LANES) * _LANES
    width = ceil_div(count, _LANES) * _LANES
    H = work
    wanted = work + w * pitch
    diagonal, beside, scratch = (work + (2 * w + at) * pitch for at in range(3))
    rotations = _Rotations(work + (2 * w + 3) * pitch, Variable(0))
    fill(work, (2 * w + 3) * pitch)
    scale = Variable(1e-300)
    for i in loop(w):
        scale.value = maximum(scale.value, gram[i * w + i])
    for i in loop(w):
        for j in loop(w):
            H[i * pitch + j] = (gram[i * w + j] + gram[j * w + i]) * (0.5 / scale.value)
    _tridiagonalise(H, w, pitch, diagonal, beside, scratch)
    _diagonalise(diagonal, beside, w, rotations)
    for column in loop(count):
        best = Variable(0)
        for i in loop(w):
            best.value = select(diagonal[i] > diagonal[best.value], i, best.value)
        values[column] = maximum(diagonal[best.value], 0) * scale.value
        diagonal[best.value] = -1e300
        wanted[best.value * width + column] = 1
    rotations.undo(wanted, width)
    _reflect_back(H, w, pitch, wanted, width)
    for i in loop(w):
        copy(wanted + i * width, columns + i * count, count)


class _Rotations(NamedTuple):
    """A record of plane rotations, each as its upper row, its cosine and its sine."""

    entries: Pointer
    length: Variable

    def add(self, row: Value, c: Value, s: Value) -> None:
        entry = self.entries + 3 * self.length.value
        entry.view(I64)[0] = row
        entry[1] = c
        entry[2] = s
        self.length.value += 1

    def undo(self, rows: Pointer, width: Value) -> None:
        for done in loop(self.length.value):
            entry = self.entries + 3 * (self.length.value - 1 - done)
            upper = rows + entry.view(I64)[0] * width
            lower = upper + width
            c, s = entry[1], entry[2]
            for at in vectors(0, width, _LANES):
                upper[at], lower[at] = c * upper[at] - s * lower[at], c * lower[at] + s * upper[at]


def _tridiagonalise(H: Pointer, w: Value, pitch: Value, diagonal: Pointer, beside: Pointer, p: Pointer) -> None:
    """Householder's reduction. Row i of H becomes the v of the i-th reflection I − v vᵀ, which is zero up to i."""
    for i in loop(w):
        v = H + i * pitch
        diagonal[i] = v[i]
        fill(v, i + 1)
        energy = _dot(v, v, i, w)
        with when(energy < 1e-200):
            fill(v, w)
        with when(energy >= 1e-200):
            beside[i] = select(v[i + 1] < 0, sqrt(energy), -sqrt(energy))
            scale = 1 / sqrt(energy - v[i + 1] * beside[i])
            v[i + 1] -= beside[i]
            for at in _span(i, w):
                v[at] *= scale
            for at in _span(i + 1, w):
                p[at] = _combined(H, pitch, v, i + 1, w, at)
            half_overlap = _dot(p, v, i + 1, w) / 2
            for at in _span(i + 1, w):
                p[at] -= half_overlap * v[at]
            for r in loop(i + 1, w):
                of_p, of_v = v[r], p[r]
                for at in _span(i + 1, w):
                    (H + r * pitch)[at] -= of_p * p[at] + of_v * v[at]


def _reflect_back(reflections: Pointer, w: Value, pitch: Value, rows: Pointer, width: Value) -> None:
    for done in loop(w):
        i = w - 1 - done
        v = reflections + i * pitch
        for at in vectors(0, width, _LANES):
            overlap = _combined(rows, width, v, i + 1, w, at)
            for r in loop(i + 1, w):
                (rows + r * width)[at] -= v[r] * overlap


def _combined(rows: Pointer, pitch: Value, weights: Pointer, first: Value, stop: Value, at: Lanes) -> Value:
    """Σ weights[r] · rows[r, at], in four sums that do not wait for each other."""
    totals = [Variable(0.0, F64, _LANES) for _ in range(4)]
    in_fours = stop - (stop - first) % 4
    for r in loop(first, in_fours, 4):
        for step, total in enumerate(totals):
            total.value += weights[r + step] * (rows + (r + step) * pitch)[at]
    for r in loop(in_fours, stop):
        totals[0].value += weights[r] * (rows + r * pitch)[at]
    return (totals[0].value + totals[1].value) + (totals[2].value + totals[3].value)


def _dot(first: Pointer, second: Pointer, start: Value, stop: Value) -> Value:
    total = Sum(F64)
    for at in _span(start, stop):
        total.add(first[at] * second[at])
    return total.value


def _diagonalise(d: Pointer, e: Pointer, w: Value, rotations: _Rotations) -> None:
    """QR sweeps on the tridiagonal matrix (d, e), from its last eigenvalue to its first."""

    def is_coupled(i: Value) -> Value:
        above = maximum(i - 1, 0)
        return (i > 0) & (abs(e[above]) > _EPSILON * (abs(d[above]) + abs(d[i])) + 1e-100)

    for done in loop(w):
        last = w - 1 - done
        for _ in loop_while(lambda: is_coupled(last) & (rotations.length.value + w <= _MOST_SWEEPS * w * w)):  # noqa: B023
            first = Variable(last)
            for _ in loop_while(lambda: is_coupled(first.value)):  # noqa: B023
                first.value -= 1
            _sweep(d, e, first.value, last, rotations)


def _sweep(d: Pointer, e: Pointer, first: Value, last: Value, rotations: _Rotations) -> None:
    """With Wilkinson's shift."""
    half = (d[last - 1] - d[last]) / 2
    coupling = e[last - 1] * e[last - 1]
    root = sqrt(half * half + coupling)
    x = Variable(d[first] - d[last] + coupling / (half + select(half < 0, -root, root)))
    bulge = Variable(e[first])
    for i in loop(first, last):
        radius = sqrt(x.value * x.value + bulge.value * bulge.value)
        c = select(radius > 1e-150, x.value / radius, 1.0)
        s = select(radius > 1e-150, bulge.value / radius, 0.0)
        with when(i > first):
            e[i - 1] = radius
        t = s * (d[i + 1] - d[i]) + 2 * c * e[i]
        d[i] += s * t
        d[i + 1] -= s * t
        x.value = e[i] = c * t - e[i]
        with when(i + 1 < last):
            bulge.value = s * e[i + 1]
            e[i + 1] *= c
        rotations.add(i, c, s)


@kernel
def multiply(A: Pointer, B: Pointer, rows: Value, depth: Value, columns: Value, out: Pointer) -> None:
    """out = A B, for other kernels. Zeros of A cost nothing."""
    fill(out, rows * columns)
    for i in loop(rows):
        for t in loop(depth):
            weight = A[i * depth + t]
            with when(weight != 0):
                add_multiple(out + i * columns, weight, B + t * columns, columns)
