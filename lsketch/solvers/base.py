"""What every solver offers, whatever its sketches, passes and guard."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from lsketch.linalg.factors import Factors
from lsketch.linalg.missed import missed_row
from lsketch.linalg.residual import projection_errors
from lsketch.linalg.scaling import SUMS_IN_RANGE
from lsketch.matrices.matrix import Matrix


class LowRankSolver(ABC):
    """Rank-k factors of a matrix of moderate scale. Callers go through `solve.solve`, which sees to the scale."""

    safe_range: ClassVar[tuple[float, float]] = SUMS_IN_RANGE  # of σ₁
    is_checked: ClassVar[bool] = False  # whether it asks for float64 by itself

    @abstractmethod
    def factorise(self, A: Matrix, rank: int) -> Factors:
        """Orthonormal factors with arbitrary signs. May raise NotFiniteError."""

    def shortfall(self, A: Matrix, factors: Factors) -> str | None:
        """What the caller must hear about `factorise`'s last result, as the rest of a sentence about the matrix."""
        return missed_row(A, factors)

    def errors(self, A: Matrix, factors: Factors) -> Tensor:
        """‖A − X_r‖_F / ‖A‖_F for the first r = 1 … k triplets of `factorise`'s result. Exact for a projection."""
        return projection_errors(A, factors)


class Clusterer(ABC):
    """Labels for the rows of a matrix of moderate scale. Callers go through `kmeans.cluster`."""

    safe_range: ClassVar[tuple[float, float]] = SUMS_IN_RANGE

    @abstractmethod
    def labellings(self, A: Matrix, clusters: int, seed: int) -> list[Tensor]:
        """One or more candidates of shape (n,), of which the one of least cost is kept."""
