"""What every solver offers, and rank-k factors of one matrix of any scale from any of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.linalg.factors import Factors, fix_signs
from lsketch.linalg.residual import projection_errors
from lsketch.linalg.scaling import SQUARES_IN_RANGE, SUMS_IN_RANGE, require_resolved, solve_in_range
from lsketch.operators.matrix import Matrix, unit_scale
from lsketch.operators.operator import Operator


class Bounds(NamedTuple):
    """What a checked solve has proved, with a probability of error of at most 1e-4. A stack gives each a leading axis.

    Attributes:
        upper: (k,), with s[i] ≤ the exact singular value ≤ upper[i].
        excess: bounds ‖A − X‖² / ‖A − A_k‖² − 1.
        angles: (k,), bounds in radians on the angle between each vector and the exact one; π/2 where values may tie.
        converged: whether the accuracy was reached.
        passes: the products with A or its adjoint.
    """

    upper: Any
    excess: Any
    angles: Any
    converged: Any
    passes: Any

    def first(self, rank: int) -> "Bounds":
        """Those of the result's first triplets. A lower rank has no larger excess."""
        return self._replace(upper=self.upper[..., :rank], angles=self.angles[..., :rank])


class Result(NamedTuple):
    """A checked solve. `warning` ends a sentence about the matrix, and `wider` gives so many right vectors."""

    factors: Factors
    bounds: Bounds
    warning: str | None
    wider: Callable[[int], Tensor]


class LowRankSolver(ABC):
    """Rank-k factors in fixed passes, of a matrix of moderate scale. `solve.solve` sees to the scale."""

    safe_range: ClassVar[tuple[float, float]] = SUMS_IN_RANGE  # of σ₁

    @abstractmethod
    def factorise(self, A: Matrix, rank: int) -> Factors:
        """Orthonormal factors with arbitrary signs. May raise NotFiniteError."""

    def errors(self, A: Matrix, factors: Factors) -> Tensor:
        """‖A − X_r‖_F / ‖A‖_F for the first r = 1 … k triplets of `factorise`'s result. Exact for a projection."""
        return projection_errors(A, factors)


class Clusterer(ABC):
    """Labels for the rows of a matrix of moderate scale. Callers go through `kmeans.cluster`."""

    safe_range: ClassVar[tuple[float, float]] = SUMS_IN_RANGE

    @abstractmethod
    def labellings(self, A: Matrix, clusters: int, seed: int) -> list[Tensor]:
        """One or more candidates of shape (n,), of which the one of least cost is kept."""


class Solution(NamedTuple):
    """Orthonormal factors with fixed signs, in A's precision, and if asked for the relative error at each rank."""

    factors: Factors
    errors: Tensor | None
    warning: str | None = None
    bounds: Bounds | None = None


def solve(solver: LowRankSolver, A: Matrix, rank: int, name: str = "The matrix", measured: bool = False) -> Solution:
    def attempt(A: Matrix) -> tuple[tuple[Factors, Matrix, float], float]:
        factors = solver.factorise(A, rank)
        values = factors.s.tolist()
        require_resolved(A, values[0], values[-1])
        return (factors, A, values[0]), values[0]

    (factors, scaled, top), scale = solve_in_range(A, attempt, name, solver.safe_range)
    finished = finish(factors, scale, A.dtype, name)
    if not measured:
        return Solution(finished, None)
    if not SQUARES_IN_RANGE[0] < top < SQUARES_IN_RANGE[1]:
        scaled, scale = scaled.scaled(unit_scale(top)).prepared(), scale * unit_scale(top)
    return Solution(finished, solver.errors(scaled, _scaled(finished, scale)))


def solve_checked(
    decompose: Callable[[Operator, int], Result], A: Operator, rank: int, name: str, measured: bool = False
) -> Solution:
    def attempt(A: Operator) -> tuple[tuple[Result, Operator], float]:
        result = decompose(A, rank)
        return (result, A), float(result.factors.s[0])

    ((factors, bounds, warning, _), scaled), scale = solve_in_range(A, attempt, name, SQUARES_IN_RANGE)
    finished = finish(factors, scale, A.dtype, name)
    errors = projection_errors(scaled, _scaled(finished, scale)) if measured else None
    bounds = bounds._replace(upper=bounds.upper / scale)
    return Solution(finished, errors, warning and f"{name} {warning}", bounds)


def _scaled(factors: Factors, scale: float) -> Factors:
    return factors if scale == 1 else factors._replace(s=factors.s.double() * scale)


def finish(factors: Factors, scale: float, dtype: torch.dtype, name: str) -> Factors:
    """Undo the scaling, and fix the signs."""
    s = (factors.s if scale == 1 else factors.s / scale).to(factors.U.device, dtype.to_real())
    if scale != 1 and not math.isfinite(s[0]):
        raise InputError(f"{name} has a singular value too large for {s.dtype}. Scale it down, or use float64.")
    if dtype.is_complex:  # a phase in single precision would round the factors once more
        U, _, Vt = fix_signs(factors)
        return Factors(U.to(dtype), s, Vt.to(dtype))
    return fix_signs(Factors(factors.U.to(dtype), s, factors.Vt.to(dtype)))
