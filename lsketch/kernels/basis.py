"""Orthonormalising a tall float32 matrix by Cholesky factors of its Gram matrix, in one call."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from lsketch.kernels import small, tall
from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, copy, leave, loop, on_stack, when
from lsketch.kernels.memory import empty
from lsketch.kernels.parallel import in_parts, lead
from lsketch.kernels.products import in_lanes
from lsketch.kernels.values import F32, F64, Operand, Pointer, Value, number

ROUNDS = 3
FOUND, NOT_FINITE = 1, -1


class Limits(NamedTuple):
    """When a basis from Cholesky factors is safe; see `linalg.basis`."""

    magnification: float
    least_pivot: float
    shift: float
    squared_condition: float = math.inf
    allows_gaps: bool = False  # zero columns, which stay so


class Orthonormal(NamedTuple):
    """Q = Z T and Z = Q R, with upper triangles T and R."""

    Q: Tensor
    T: np.ndarray
    R: np.ndarray


def orthonormal(
    Z: Tensor, limits: Limits, gram: np.ndarray | None = None, extra: tuple[Tensor, np.ndarray] | None = None
) -> tuple[int, Orthonormal]:
    """The outcome, and the basis if that is FOUND. It is of Z, whose Gram matrix may be given, plus `extra` = X @ W."""
    n, count = Z.shape
    Z = in_lanes(Z)
    w = Z.shape[1]
    X, W = (Z, None) if extra is None else (in_lanes(extra[0]), extra[1])
    assert X.shape == Z.shape
    Q = empty(n, w, dtype=Z.dtype)
    pieces = tall.piece_count(n, w)
    squares = np.zeros((4 + pieces, w, w))
    known = gram if W is None else W
    if known is not None:
        squares[4, :count, :count] = known
    flags = int(gram is not None and W is None), int(W is not None)
    arguments = Z, X, n, w, count, pieces, *flags, Q, squares, small.workspace(w)
    outcome = int(lead(_orthonormal, tall.parts_for(n, w), *arguments, limits=limits))
    if count < w:
        return outcome, Orthonormal(Q[:, :count].contiguous(), *squares[:2, :count, :count].copy())
    return outcome, Orthonormal(Q, squares[0], squares[1])


@kernel
def _orthonormal(parts: Value, Z: Pointer, X: Pointer, n: Value, w: Value, *arguments: Any, limits: Limits) -> Value:
    count, pieces, has_gram, has_extra, Q, squares, work = arguments
    T, R, step, scratch, gram = (squares + at * w * w for at in range(5))
    source = Variable(Z.address())
    with when(has_extra != 0):
        copy(gram, scratch.view(F32), w * w)
        in_parts(tall.add_mix, parts, X, n, w, scratch.view(F32), w, Z, Q)
        source.value = Q.address()
    Z = Pointer.at(source.value, F32)
    outcome = fill_orthonormal.within(parts, Z, n, w, count, pieces, has_gram, Q, T, step, work, limits=limits)
    with when(outcome == FOUND):
        small.fill_triangular_inverse.within(T, w, R)
    return outcome


@kernel
def fill_orthonormal(parts: Value, Z: Pointer, n: Value, w: Value, *arguments: Any, limits: Limits) -> Value:
    """Q = Z T, where Z's columns after `count` are zero. `squares` is room for 2 + `pieces` of w×w, with the Gram
    matrix as the third if it is known. Z may be Q."""
    count, pieces, has_gram, Q, T, squares, work = arguments
    step, scratch, gram = (squares + at * w * w for at in range(3))
    energies = on_stack(F64, w)
    source = Variable(Z.address())
    for turn in loop(ROUNDS):
        Z = Pointer.at(source.value, F32)
        with when((turn > 0) | (has_gram == 0)):
            tall.fill_gram(parts, Z, n, w, gram, pieces)
        leave_unless_finite(gram, w, NOT_FINITE)
        for j in loop(w):
            with when(turn == 0):
                energies[j] = gram[j * w + j]
            gram[j * w + j] += (gram[j * w + j] == 0) & (j >= (0 if limits.allows_gaps else count))
        magnification = small.fill_inverse_cholesky.within(gram, w, 0.0, limits.least_pivot, step, work)
        with when(magnification == math.inf):
            shifted = small.fill_inverse_cholesky.within(gram, w, limits.shift, limits.least_pivot, step, work)
            with when(shifted == math.inf):
                leave(0)
        mix(parts, Z, n, w, step, scratch, Q)
        source.value = Q.address()
        with when(turn == 0):
            copy(step, T, w * w)
        with when(turn > 0):
            multiply_into(T, step, w, scratch)
        with when(magnification <= limits.magnification):
            is_limited = limits.squared_condition < math.inf
            leave(_condition(energies, T, w) < limits.squared_condition if is_limited else FOUND)
    return number(0)


def _condition(energies: Pointer, T: Pointer, w: Value) -> Value:
    total = Variable(0.0)
    for at in loop(w * w):
        total.value += energies[at // w] * T[at] * T[at]
    return total.value


def leave_unless_finite(gram: Pointer, w: Value, outcome: Operand) -> None:
    for j in loop(w):
        with when(~(gram[j * w + j] < math.inf)):
            leave(outcome)


def mix(parts: Value, Y: Pointer, n: Value, w: Value, weights: Pointer, scratch: Pointer, out: Pointer) -> None:
    copy(weights, scratch.view(F32), w * w)
    in_parts(tall.mix_rows, parts, Y, n, w, scratch.view(F32), out, w)


def multiply_into(T: Pointer, step: Pointer, w: Value, scratch: Pointer) -> None:
    small.multiply.within(T, step, w, w, w, scratch)
    copy(scratch, T, w * w)
