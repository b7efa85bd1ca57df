"""All that the stopping rule asks about a float32 product, in one call. It mirrors `linalg/survey.py`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch.kernels import products, small, tall
from lsketch.kernels.basis import leave_unless_finite
from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import add_multiple, copy, fill, leave, loop, on_stack, when
from lsketch.kernels.parallel import in_parts, lead
from lsketch.kernels.tile import LANES
from lsketch.kernels.values import F32, F64, Pointer, Value, number, select

PROBES = LANES


class Survey(NamedTuple):
    """Of a product Y whose last columns are probes. `linalg.survey` says what each part is."""

    gram: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    gains: np.ndarray
    probe_value: float
    probe_peak: float


def fits(Y: Tensor) -> bool:
    return Y.dtype == torch.float32 and Y.shape[1] % LANES == 0 and Y.is_contiguous() and products.fits(Y)


def survey(
    Y: Tensor, T: np.ndarray | None, earlier: Tensor, is_basis: bool, sizes: np.ndarray, ridge: float
) -> Survey | None:
    """For a Y that `fits`. `earlier` is the basis before, or else Y's coordinates in it. None if a step fails."""
    n, w = Y.shape
    earlier = products.in_lanes(earlier)
    assert earlier.shape == (n if is_basis else len(earlier), w)
    pieces = tall.piece_count(n, w)
    squares = np.empty((5 + pieces, w, w))
    if T is not None:
        squares[3] = T
    arguments = Y, n, w, pieces, int(T is not None), earlier, len(earlier), _checked(sizes), squares, small.workspace(w)
    if not lead(_survey, tall.parts_for(n, w), *arguments, is_basis=is_basis, ridge=ridge):
        return None
    gram, vectors, lines = squares[0], squares[1], squares[2]
    return Survey(gram, lines[0], vectors, lines[1], *lines[2, :2].tolist())


def _checked(sizes: np.ndarray) -> np.ndarray:
    assert (sizes.shape, sizes.dtype, sizes.flags.c_contiguous) == ((PROBES, PROBES), F64, True)
    return sizes


@kernel
def _survey(parts: Value, Y: Pointer, n: Value, w: Value, *arguments: Any, is_basis: bool, ridge: float) -> Value:
    pieces, has_T, earlier, earlier_rows, sizes, squares, work = arguments
    gram, W, lines, T, scratch, totals = (squares + at * w * w for at in range(6))
    values, gains, of_probes = (lines + at * w for at in range(3))
    tall.fill_gram(parts, Y, n, w, totals, pieces)
    copy(totals, gram, w * w)
    leave_unless_finite(gram, w, 0)

    with when(has_T != 0):
        _fill_congruent.within(gram, T, w, scratch, totals)
    small.fill_top_eigenpairs.within(totals, w, w, values, W, work)
    with when(has_T != 0):
        small.multiply.within(T, W, w, w, w, scratch)
        copy(scratch, W, w * w)

    if is_basis:
        tall.fill_cross.within(parts, earlier, Y, n, w, totals, pieces, is_symmetric=False)
    else:
        tall.fill_gram(parts, earlier, earlier_rows, w, totals, pieces)
    small.multiply.within(totals, W, w, w, w, scratch)
    copy(values, gains, w)
    for i in loop(w):
        for j in loop(w):
            gains[j] -= scratch[i * w + j] * (scratch if is_basis else W)[i * w + j]

    beyond = on_stack(F64, PROBES * PROBES)
    _eliminate_kept(gram, w, ridge, scratch, beyond)
    _fill_probes.within(beyond, sizes, of_probes, work)
    return number(1)


def _eliminate_kept(gram: Pointer, w: Value, ridge: float, rows: Pointer, beyond: Pointer) -> None:
    """The Schur complement of the kept columns, after the diagonal is raised by the share `ridge`."""
    copy(gram, rows, w * w)
    for i in loop(w):
        rows[i * w + i] = gram[i * w + i] * (1 + ridge) + float(np.finfo(F32).tiny) ** 0.9
    for i in loop(w):
        pivot = rows[i * w + i]
        with when(~(pivot > 0)):
            leave(0)
        with when(i < w - PROBES):
            for below in loop(i + 1, w):
                first = below // LANES * LANES
                weight = -rows[i * w + below] / pivot
                add_multiple(rows + (below * w + first), weight, rows + (i * w + first), w - first)
    for probe in range(PROBES):
        copy(rows + ((w - PROBES + probe) * w + w - PROBES), beyond + probe * PROBES, PROBES)


@kernel
def _fill_congruent(gram: Pointer, T: Pointer, w: Value, scratch: Pointer, out: Pointer) -> None:
    """out = Tᵀ gram T."""
    small.multiply.within(gram, T, w, w, w, scratch)
    fill(out, w * w)
    for t in loop(w):
        for i in loop(w):
            add_multiple(out + i * w, T[t * w + i], scratch + t * w, w)


@kernel
def _fill_probes(gram: Pointer, sizes: Pointer, out: Pointer, work: Pointer) -> None:
    """The largest eigenvalue of the probes' Gram matrix, and how far it stands out when they have their true sizes."""
    scratch, grown = (on_stack(F64, PROBES * PROBES) for _ in range(2))
    _fill_congruent.within(gram, sizes, PROBES, scratch, grown)
    for at, matrix in enumerate((gram, grown)):
        small.fill_top_eigenpairs.within(matrix, PROBES, 1, out + at, scratch, work)
    trace = sum(grown[i * PROBES + i] for i in range(PROBES))
    out[1] -= (trace - out[1]) / (PROBES - 1)


def survey_outside(Y: Tensor, basis: Tensor, sizes: np.ndarray) -> tuple[np.ndarray, float, float] | None:
    """`linalg.survey.survey_outside` for arguments that `fit`: the probes' Gram matrix, value and peak."""
    n, w = basis.shape
    assert (Y.shape, fits(Y), fits(basis)) == ((n, PROBES), True, True)
    squares = np.empty((2 + w // PROBES, PROBES, PROBES))
    arguments = Y, basis, n, w, _checked(sizes), squares, small.workspace(PROBES)
    if not lead(_survey_outside, tall.parts_for(n, w), *arguments):
        return None
    return squares[0], *squares[1, 0, :2].tolist()


@kernel
def _survey_outside(parts: Value, Y: Pointer, basis: Pointer, n: Value, w: Value, *arguments: Any) -> Value:
    sizes, squares, work = arguments
    gram, of_probes, room = (squares + at * PROBES * PROBES for at in range(3))
    coordinates = room.view(F32)
    in_parts(products.narrow_by_columns, parts, basis, w, n, Y, PROBES, coordinates)
    for at in loop(w * PROBES):
        coordinates[at] *= select(at < (w - PROBES) * PROBES, -1, 0)
    in_parts(tall.add_mix, parts, basis, n, w, coordinates, PROBES, Y, Y)
    tall.fill_gram(number(1), Y, n, number(PROBES), gram, number(1))
    leave_unless_finite(gram, number(PROBES), 0)
    _fill_probes.within(gram, sizes, of_probes, work)
    return number(1)
