"""The paper's Algorithm 1. Choose it when A can be read only once: it is less accurate than two passes."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lsketch.kernels import sketching
from lsketch.linalg.basis import row_basis
from lsketch.linalg.factors import Factors, top_triplets, truncate
from lsketch.matrices.matrix import KERNEL_ENTRIES, Dense, Matrix, product
from lsketch.matrices.precision import widened
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.sketches import Sketches
from lsketch.solvers.base import LowRankSolver
from lsketch.solvers.guards import Plan, Probe


class Products(NamedTuple):
    """All that Algorithm 1 keeps of A."""

    SA: Tensor
    AR: Tensor
    VA: Tensor


def measure(sketches: Sketches, A: Matrix) -> Products:
    """S A, A Rᵀ and V A. On the CPU a dense A that is stored by rows is read once, by one kernel."""
    A = A.prepared()
    sides = sketches.S, sketches.R, sketches.V
    counts = [side for side in sides if isinstance(side, CountSketch)]
    if len(counts) == len(sides) and isinstance(A, Dense) and _suits_fused_kernel(A.source):
        return Products(*sketching.three_sketches(A.source, *(side.arrays(A.dtype, A.factor) for side in counts)))
    return Products(sketches.S.apply(A), sketches.R.apply(A.T).mH, sketches.V.apply(A))


def _suits_fused_kernel(entries: Tensor) -> bool:
    return sketching.fits(entries) and entries.is_contiguous() and entries.numel() >= KERNEL_ENTRIES


def solve_core(sketches: Sketches, products: Products, rank: int) -> Factors:
    """A Rᵀ Z S A for the rank-k Z that minimises ‖(V A Rᵀ) Z (S A Wᵀ) − V A Wᵀ‖_F.

    With orthonormal bases U_C = (V A Rᵀ) T_C and U_D = (S A Wᵀ)ᵀ T_D, that is Z = T_C [U_Cᵀ V A Wᵀ U_D]_k T_Dᵀ. The
    paper's step 3 has the two triangular factors swapped. The bases drop null directions, so any rank is allowed.
    """
    SA, AR, VA = products
    dtype = SA.dtype
    W = sketches.W
    left = row_basis(sketches.V.apply(Dense(AR)).mH)
    right = row_basis(SA if W is None else W.apply(Dense(widened(SA).T)).T, dtype)
    VAW = VA if W is None else W.apply(Dense(VA.T)).T
    core = left.rows @ widened(product(VAW, right.rows.mH.to(dtype)))
    P, s, Ot = top_triplets(core, rank, dtype)
    columns = left.mix.mH @ (P * s)
    rows = Ot @ right.rows
    if W is not None:  # these rows were orthonormal only as W sees them
        skewed = (Ot @ right.mix) @ widened(SA)
        rows = row_basis(skewed).rows
        columns = columns @ (skewed @ rows.mH)
    return truncate(product(AR, columns.to(dtype)), rows, rank, dtype)


@dataclass(frozen=True)
class OnePass(LowRankSolver):
    """Algorithm 1. Its result is no projection, so `gauge` estimates its error from sketches of the same pass."""

    plan: Plan
    gauge: Probe | None = None

    def factorise(self, A: Matrix, rank: int) -> Factors:
        products = [measure(sketches, A) for sketches in self.plan.candidates]
        return self.best_core(products, self.plan.probe.measure(A) if self.plan.probe else None, rank)

    def best_core(self, products: list[Products], probed: Tensor | None, rank: int) -> Factors:
        solutions = [solve_core(*pair, rank) for pair in zip(self.plan.candidates, products, strict=True)]
        if (probe := self.plan.probe) is None or probed is None:
            return solutions[0]
        return min(solutions, key=lambda factors: probe.error(factors, probed))

    def shortfall(self, A: Matrix, factors: Factors) -> None:
        """Looking would be a second pass."""

    def errors(self, A: Matrix, factors: Factors) -> Tensor:
        assert self.gauge is not None
        return self.gauge.errors(factors, self.gauge.measure(A)) / (A.energy() ** 0.5 or 1)
