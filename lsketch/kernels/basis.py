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
GRAM_SQUARE = 2  # the place of the Gram matrix and its pieces among the squares of `fill_orthonormal`
FOUND, NOT_FINITE = 1, -1


class Limits(NamedTuple):
    """When a basis from Cholesky factors is safe; see `linalg.basis`."""

    magnification: float
    least_pivot: float
    shift: float
    squared_condition: float = math.inf
    allows_gaps: bool = False  # zero columns, which stay so


class Orthonormal(NamedTuple):
    """Q = Z T, with an upper triangle T."""

    Q: Tensor
    T: np.ndarray


def orthonormal(Z: Tensor, limits: Limits, gram: np.ndarray | None, is_complex: bool) -> Orthonormal | int:
    """The basis, or the outcome if that is not FOUND. Z's Gram matrix may be given.

    A complex Z, and then Q, has the real and the imaginary part of each column side by side.
    """
    n, count = Z.shape
    Z = in_lanes(Z)
    w = Z.shape[1]
    Q = empty(n, w, dtype=Z.dtype)
    squares = np.empty((1 + GRAM_SQUARE + tall.most_pieces(w), w, w))
    gram = None if is_complex else gram
    if gram is not None:
        squares[1 + GRAM_SQUARE] = np.pad(gram, (0, w - count)) if count < w else gram
    arguments = Z, n, w, count, int(gram is not None), Q, squares[0], squares[1:], small.workspace(w)
    outcome = int(lead(fill_orthonormal, tall.parts_for(n, w), *arguments, limits=limits, is_complex=is_complex))
    if outcome != FOUND:
        return outcome
    T = squares[0, :count, :count]
    T = T[0::2, 0::2] + 1j * T[0::2, 1::2] if is_complex else np.ascontiguousarray(T)
    return Orthonormal(Q if count == w else Q[:, :count].contiguous(), T)


@kernel
def fill_orthonormal(
    parts: Value, Z: Pointer, n: Value, w: Value, *arguments: Any, limits: Limits, is_complex: bool = False
) -> Value:
    """Q = Z T, where Z's columns after `count` are zero. Z may be Q.

    `squares` is room for two of w×w and the pieces of the Gram matrix, which is there if it is known.
    """
    count, has_gram, Q, T, squares, work = arguments
    step, scratch, gram = (squares + at * w * w for at in (0, 1, GRAM_SQUARE))
    energies = on_stack(F64, w)
    source = Variable(Z.address())
    for turn in loop(ROUNDS):
        Z = Pointer.at(source.value, F32)
        with when((turn > 0) | (has_gram == 0)):
            tall.fill_gram(parts, Z, n, w, gram)
        if is_complex:
            _make_complex(gram, w)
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


def _make_complex(gram: Pointer, w: Value) -> None:
    """The Gram matrix of the parts becomes that of the columns, with [[a, b], [−b, a]] for a + ib."""
    for i in loop(0, w, 2):
        upper, lower = gram + i * w, gram + (i + 1) * w
        for j in loop(0, w, 2):
            real, imaginary = upper[j] + lower[j + 1], upper[j + 1] - lower[j]
            upper[j], upper[j + 1], lower[j], lower[j + 1] = real, imaginary, -imaginary, real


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
