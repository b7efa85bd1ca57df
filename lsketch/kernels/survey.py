"""All that the stopping rule asks about a float32 product, in one call. It mirrors `linalg/survey.py`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from lsketch.kernels import products, small, tall
from lsketch.kernels.basis import leave_unless_finite
from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import add_multiple, copy, fill, loop, on_stack, when
from lsketch.kernels.parallel import in_parts, lead
from lsketch.kernels.tile import LANES
from lsketch.kernels.values import F32, F64, Pointer, Value, number, select

PROBES = LANES
REMOVALS = 2  # one leaves the rounding of what it removed, which the next product would magnify
_IDENTITY = np.eye(PROBES)


class Squares:
    """The w×w matrices of a recurrence, one after another in a float64 array.

    Attributes:
        triangle, inverse: R and R⁻¹, where the last basis times R gave the columns that it was found from.
        sizes: in its last rows and columns, what orthonormalising has taken out of the probes.
        lines: a row of Ritz values, one of their gains, and one of the probes' value and peak.
        rounding: the T that makes a rounded basis orthonormal.
        scratch: two squares, and the pieces of a Gram matrix.
    """

    TRIANGLE, INVERSE, SIZES, GRAM, VECTORS, LINES, ROUNDING, SCRATCH = range(8)

    def __init__(self, *squares: Pointer) -> None:
        self.triangle, self.inverse, self.sizes, self.gram = squares[:4]
        self.vectors, self.lines, self.rounding, self.scratch = squares[4:]

    @classmethod
    def at(cls, room: Pointer, w: Value) -> Squares:
        return cls(*(room + index * w * w for index in range(cls.SCRATCH + 1)))

    @classmethod
    def new(cls, width: int) -> np.ndarray:
        room = np.empty((cls.SCRATCH + 2 + tall.most_pieces(width), width, width))
        room[cls.SIZES, -PROBES:, -PROBES:] = _IDENTITY
        return room


def corner_of(square: Pointer, w: Value) -> Pointer:
    return square + (w - PROBES) * (w + 1)


def copy_corner(square: Pointer, w: Value, out: Pointer) -> None:
    for row in loop(PROBES):
        copy(corner_of(square, w) + row * w, out + row * PROBES, PROBES)


class Survey(NamedTuple):
    """Of a product Y whose last columns are probes. `linalg.survey` says what each part is. The next overwrites it."""

    gram: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    gains: list[float]
    probes: list[float]


def survey(
    Y: Tensor, T: np.ndarray | None, earlier: Tensor, is_basis: bool, room: np.ndarray, work: np.ndarray
) -> Survey | None:
    """`earlier` is the basis before, or else Y's coordinates in it. None if Y is not finite."""
    n, w = Y.shape
    earlier = products.in_lanes(earlier)
    assert earlier.shape == (n if is_basis else min(len(earlier), n), w)
    if T is not None:
        room[Squares.ROUNDING] = T
    arguments = Y, n, w, int(T is not None), earlier, len(earlier), room, work
    if not lead(_survey, tall.parts_for(n, w), *arguments, is_basis=is_basis):
        return None
    lines = room[Squares.LINES]
    return Survey(room[Squares.GRAM], lines[0], room[Squares.VECTORS], lines[1].tolist(), lines[2, :2].tolist())


@kernel
def _survey(parts: Value, Y: Pointer, n: Value, w: Value, *arguments: Any, is_basis: bool) -> Value:
    has_T, earlier, earlier_rows, room, work = arguments
    squares = Squares.at(room, w)
    W, scratch, totals = squares.vectors, squares.scratch, squares.scratch + w * w
    values, gains = squares.lines, squares.lines + w
    _fill_gram(parts, Y, n, w, squares)

    with when(has_T != 0):
        _fill_congruent.within(squares.gram, squares.rounding, w, scratch, totals)
    small.fill_top_eigenpairs.within(totals, w, w, values, W, work)
    with when(has_T != 0):
        small.multiply.within(squares.rounding, W, w, w, w, scratch)
        copy(scratch, W, w * w)

    if is_basis:
        tall.fill_cross.within(parts, earlier, Y, n, w, totals, is_symmetric=False)
    else:
        tall.fill_gram(parts, earlier, earlier_rows, w, totals)
    small.multiply.within(totals, W, w, w, w, scratch)
    copy(values, gains, w)
    for i in loop(w):
        for j in loop(w):
            gains[j] -= scratch[i * w + j] * (scratch if is_basis else W)[i * w + j]

    _fill_probes.within(room, w, work)
    return number(1)


def _fill_gram(parts: Value, Y: Pointer, n: Value, w: Value, squares: Squares) -> None:
    """It is also left in the second square of the scratch."""
    totals = squares.scratch + w * w
    tall.fill_gram(parts, Y, n, w, totals)
    copy(totals, squares.gram, w * w)
    leave_unless_finite(squares.gram, w, 0)


@kernel
def _fill_congruent(gram: Pointer, T: Pointer, w: Value, scratch: Pointer, out: Pointer) -> None:
    """out = Tᵀ gram T."""
    small.multiply.within(gram, T, w, w, w, scratch)
    fill(out, w * w)
    for t in loop(w):
        for i in loop(w):
            add_multiple(out + i * w, T[t * w + i], scratch + t * w, w)


@kernel
def _fill_probes(room: Pointer, w: Value, work: Pointer) -> None:
    """The top eigenvalue of the probes' Gram matrix, and how far it stands out when they have their true sizes."""
    squares = Squares.at(room, w)
    out = squares.lines + 2 * w
    gram, sizes, scratch, grown = (on_stack(F64, PROBES * PROBES) for _ in range(4))
    copy_corner(squares.gram, w, gram)
    copy_corner(squares.sizes, w, sizes)
    _fill_congruent.within(gram, sizes, PROBES, scratch, grown)
    for at, matrix in enumerate((gram, grown)):
        small.fill_top_eigenpairs.within(matrix, PROBES, 1, out + at, scratch, work)
    trace = sum(grown[i * PROBES + i] for i in range(PROBES))
    out[1] -= (trace - out[1]) / (PROBES - 1)


def survey_probes(Y: Tensor, room: np.ndarray, work: np.ndarray) -> list[float] | None:
    """The value and peak of probes alone, or None if Y is not finite."""
    assert Y.shape[1] == PROBES
    if not lead(_survey_probes, tall.parts_for(*Y.shape), Y, len(Y), room, work):
        return None
    return room[Squares.LINES, 2, :2].tolist()


@kernel
def _survey_probes(parts: Value, Y: Pointer, n: Value, room: Pointer, work: Pointer) -> Value:
    _fill_gram(parts, Y, n, number(PROBES), Squares.at(room, number(PROBES)))
    _fill_probes.within(room, PROBES, work)
    return number(1)


def remove_kept(Y: Tensor, basis: Tensor) -> None:
    n, w = basis.shape
    assert (Y.shape, basis.dtype, basis.is_contiguous(), w % LANES) == ((n, PROBES), Y.dtype, True, 0)
    lead(_remove_kept, tall.parts_for(n, w), Y, basis, n, w)


@kernel
def _remove_kept(parts: Value, Y: Pointer, basis: Pointer, n: Value, w: Value) -> None:
    coordinates = on_stack(F32, w * PROBES)
    for _ in loop(REMOVALS):
        in_parts(products.narrow_by_columns, parts, basis, w, n, Y, PROBES, coordinates)
        for at in loop(w * PROBES):
            coordinates[at] *= select(at < (w - PROBES) * PROBES, -1, 0)
        in_parts(tall.add_mix, parts, basis, n, w, coordinates, PROBES, Y)
