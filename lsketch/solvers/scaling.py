"""Catching NaN, overflow and underflow without an extra pass over ordinary input."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

from lsketch.sketch.basis import NotFiniteError
from lsketch.sketch.convert import finite_peak
from lsketch.sketch.matrix import Matrix, unit_scale

Result = TypeVar("Result")

# A result of this magnitude came from sums that neither overflowed float32 nor lost digits to its underflow.
_SMALLEST, _LARGEST = 1e-28, 1e34


def solve_in_range(A: Matrix, solve: Callable[[Matrix], tuple[Result, float]], name: str) -> tuple[Result, float]:
    """The result of `solve` for A times a power of two, and that factor: 1 unless A's scale is extreme.

    `solve` returns a result and its magnitude. A NaN or infinity in A reaches the first sketch of it, so only a
    failure or an extreme magnitude makes it worth looking at A itself.
    """
    with contextlib.suppress(NotFiniteError):
        result, magnitude = solve(A.loaded())
        if _SMALLEST < magnitude < _LARGEST:
            return result, 1.0
    scale = unit_scale(finite_peak(A, name))
    return solve(A.scaled(scale).loaded())[0], scale
