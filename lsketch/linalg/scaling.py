"""Catching NaN, overflow, underflow and lost digits without an extra pass over ordinary input."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

from lsketch.linalg.basis import NotFiniteError
from lsketch.operators.convert import finite_peak
from lsketch.operators.matrix import unit_scale
from lsketch.operators.operator import Operator
from lsketch.precision import is_single

Result = TypeVar("Result")
Solved = TypeVar("Solved", bound=Operator)

# A result of this magnitude came from sums that neither overflowed float32 nor lost digits to its underflow.
SUMS_IN_RANGE = (1e-28, 1e34)
# The same for a solver that squares in float32, down to singular values that are rounding errors of the largest.
SQUARES_IN_RANGE = (1e-10, 1e17)
# A float32 solve is off by up to a few dozen roundings of ‖A‖. Detail below this share of ‖A‖ would feel that.
FINEST_IN_FLOAT32 = 1e-4


class NeedsFloat64Error(ArithmeticError):
    """What matters in a float32 matrix is too small beside its largest part, as under a large mean."""


def require_resolved(A: Operator, largest: float, finest: float) -> None:
    if is_single(A.dtype) and finest < FINEST_IN_FLOAT32 * largest:
        raise NeedsFloat64Error


def require_squarable(norm: float) -> None:
    """Makes `solve_in_range` rescale before the work is done."""
    if norm and not SQUARES_IN_RANGE[0] < norm < SQUARES_IN_RANGE[1]:
        raise NotFiniteError


def solve_in_range(
    A: Solved, solve: Callable[[Solved], tuple[Result, float]], name: str, safe: tuple[float, float] = SUMS_IN_RANGE
) -> tuple[Result, float]:
    """The result of `solve` for A times a power of two, and that factor: 1 unless A's scale is extreme.

    `solve` returns a result and its magnitude. A NaN or infinity in A reaches the first sketch of it, so only a
    failure or an extreme magnitude makes it worth looking at A itself. It gets A in float64 if it asks for that.
    """

    def in_enough_digits(A: Solved) -> tuple[Result, float]:
        try:
            return solve(A.prepared())
        except NeedsFloat64Error:
            return solve(A.double().prepared())

    with contextlib.suppress(NotFiniteError):
        result, magnitude = in_enough_digits(A)
        if safe[0] < magnitude < safe[1]:
            return result, 1.0
    scale = unit_scale(finite_peak(A, name))
    return in_enough_digits(A.scaled(scale))[0], scale
