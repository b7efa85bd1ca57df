"""Low-rank approximation in two or more passes. Choose it whenever A can be read twice."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lsketch.linalg.basis import NOISE_ROUNDINGS, row_basis
from lsketch.linalg.factors import Factors
from lsketch.linalg.subspace import projected_on_device, subspace_iteration, triplets_on_device
from lsketch.operators.matrix import Matrix
from lsketch.precision import widened
from lsketch.sketch.base import Sketch
from lsketch.solvers.base import LowRankSolver
from lsketch.solvers.guards import Plan


def multi_pass_svd(S: Sketch, A: Matrix, rank: int, passes: int) -> Factors:
    """The best rank-k approximation of A in row(SA), after `passes` − 2 half steps of subspace iteration.

    The result is always an orthogonal projection of A, so its squared error is ‖A‖² − Σs².
    """
    if A.device.type != "cpu" and rank <= S.shape[0] <= min(A.shape):
        return _on_device(S, A, rank, passes)
    return subspace_iteration(A, _exact_span(S.apply(A).mH), rank, passes - 1, _exact_span)


def _exact_span(Z: Tensor) -> Tensor:
    """Orthonormal columns with no direction that Z lacks, which would flatter a poor sketch."""
    return row_basis(Z.mH).rows.mH


def _on_device(S: Sketch, A: Matrix, rank: int, passes: int) -> Factors:
    """The same without a look at any value. Directions that row(SA) lacks are masked instead of dropped."""
    Z = widened(S.apply(A)).mH
    Q, s, _ = triplets_on_device(Z / Z.norm(dim=0).clamp_min(1e-300), min(Z.shape))
    used = (s > s[0] * NOISE_ROUNDINGS * torch.finfo(A.dtype).eps) + 0 * s
    for _ in range(passes - 2):
        Q = torch.linalg.qr(A.matmat(Q * used)).Q
        A = A.T
    factors = projected_on_device(A.matmat(Q * used), Q, rank)
    return factors.transposed() if passes % 2 else factors


@dataclass(frozen=True)
class MultiPass(LowRankSolver):
    """Two or more passes. Each candidate's solution is a projection of A, so their errors compare exactly."""

    plan: Plan
    passes: int

    def factorise(self, A: Matrix, rank: int) -> Factors:
        solutions = [multi_pass_svd(sketches.S, A, rank, self.passes) for sketches in self.plan.candidates]
        return max(solutions, key=Factors.kept_energy) if len(solutions) > 1 else solutions[0]
