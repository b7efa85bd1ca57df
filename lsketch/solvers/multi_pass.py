"""Low-rank approximation in two or more passes. Choose it whenever A can be read twice."""

from dataclasses import dataclass

from torch import Tensor

from lsketch.linalg.basis import row_basis
from lsketch.linalg.factors import Factors
from lsketch.linalg.subspace import subspace_iteration
from lsketch.operators.matrix import Matrix
from lsketch.sketch.base import Sketch
from lsketch.solvers.base import LowRankSolver
from lsketch.solvers.guards import Plan


def multi_pass_svd(S: Sketch, A: Matrix, rank: int, passes: int) -> Factors:
    """The best rank-k approximation of A in row(SA), after `passes` − 2 half steps of subspace iteration.

    The result is always an orthogonal projection of A, so its squared error is ‖A‖² − Σs².
    """
    return subspace_iteration(A, _exact_span(S.apply(A).mH), rank, passes - 1, _exact_span)


def _exact_span(Z: Tensor) -> Tensor:
    """Orthonormal columns with no direction that Z lacks, which would flatter a poor sketch."""
    return row_basis(Z.mH).rows.mH


@dataclass(frozen=True)
class MultiPass(LowRankSolver):
    """Two or more passes. Each candidate's solution is a projection of A, so their errors compare exactly."""

    plan: Plan
    passes: int

    def factorise(self, A: Matrix, rank: int) -> Factors:
        solutions = [multi_pass_svd(sketches.S, A, rank, self.passes) for sketches in self.plan.candidates]
        return max(solutions, key=Factors.kept_energy) if len(solutions) > 1 else solutions[0]
