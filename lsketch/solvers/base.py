"""What every solver offers, whatever its sketches, passes and guard."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from lsketch.linalg.factors import Factors
from lsketch.linalg.residual import projection_errors
from lsketch.linalg.scaling import SUMS_IN_RANGE
from lsketch.operators.matrix import Matrix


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
