"""The paper's solvers, which approximate A within row(SA), under any guard."""

from dataclasses import dataclass

from torch import Tensor

from lsketch.sketch.matrix import Matrix
from lsketch.solvers.base import LowRankSolver
from lsketch.solvers.factors import Factors
from lsketch.solvers.guards import Plan, Probe
from lsketch.solvers.multi_pass import multi_pass_svd
from lsketch.solvers.one_pass import Products, measure, solve_core
from lsketch.solvers.residual import energy_of


@dataclass(frozen=True)
class MultiPass(LowRankSolver):
    """Two or more passes. Each candidate's solution is a projection of A, so their errors compare exactly."""

    plan: Plan
    passes: int

    def factorise(self, A: Matrix, rank: int) -> Factors:
        solutions = [multi_pass_svd(sketches.S, A, rank, self.passes) for sketches in self.plan.candidates]
        return max(solutions, key=Factors.kept_energy) if len(solutions) > 1 else solutions[0]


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
        return self.gauge.errors(factors, self.gauge.measure(A)) / (energy_of(A) ** 0.5 or 1)


def paper_solver(plan: Plan, passes: int) -> LowRankSolver:
    return OnePass(plan) if passes == 1 else MultiPass(plan, passes)
