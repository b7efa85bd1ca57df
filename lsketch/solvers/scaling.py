"""Catching NaN, overflow and underflow without an extra pass over ordinary input."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

from lsketch.sketch.basis import NotFiniteError
from lsketch.sketch.convert import finite_peak
from lsketch.sketch.matrix import Matrix, unit_scale

Result = TypeVar("Result")

# A result of this magnitude came from sums that neither overflowed float32 nor lost digits to its underflow.
SUMS_IN_RANGE = (1e-28, 1e34)
# The same for a solver that squares in float32, down to singular values that are rounding errors of the largest.
SQUARES_IN_RANGE = (1e-10, 1e17)


def solve_in_range(
    A: Matrix, solve: Callable[[Matrix], tuple[Result, float]], name: str, safe: tuple[float, float] = SUMS_IN_RANGE
) -> tuple[Result, float]:
    """The result of `solve` for A times a power of two, and that factor: 1 unless A's scale is extreme.

    `solve` returns a result and its magnitude. A NaN or infinity in A reaches the first sketch of it, so only a
    failure or an extreme magnitude makes it worth looking at A itself.
    """
    with contextlib.suppress(NotFiniteError):
        result, magnitude = solve(A.prepared())
        if safe[0] < magnitude < safe[1]:
            return result, 1.0
    scale = unit_scale(finite_peak(A, name))
    return solve(A.scaled(scale).prepared())[0], scale
