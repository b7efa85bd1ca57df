"""Solving the test matrices with a sketch and measuring the result against exact answers."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch

from lsketch.data.examples import Example, Examples
from lsketch.errors import require_integer
from lsketch.evaluation.metrics import PerMatrix, cost_ratio, excess_error
from lsketch.model import SketchModel
from lsketch.placement.team import SOLO, Team
from lsketch.sketch.matrix import Dense, Matrix
from lsketch.solvers.factors import Factors
from lsketch.solvers.kmeans import Clustering, cluster_means, kmeans_labels


@dataclass
class Solver:
    """How matrices are solved.

    Args:
        task: "lra" for low-rank approximation, or "kmeans".
        passes: Reads of each matrix for "lra": 1 is the paper's Algorithm 1, and each above 2 is half a power
            iteration.
        guard: "mixed" (MixedSketch) or "check" (ApproxCheck) keeps a classical sketch's worst case. Null uses none.
        clusters: Number of clusters for "kmeans". Null uses the rank.
    """

    task: Literal["lra", "kmeans"] = "lra"
    passes: int = 2
    guard: Literal["mixed", "check"] | None = None
    clusters: int | None = None

    def check(self, rows: int) -> None:
        """Refuse now what would fail on the first matrix with this many rows."""
        require_integer("passes", self.passes, 1)
        if self.clusters is not None:
            require_integer("clusters", self.clusters, 1, rows, ", the number of rows")

    def __call__(self, model: SketchModel, A: Any) -> tuple[Any, ...]:
        if self.task == "kmeans":
            return model.kmeans(A, self.clusters, guard=self.guard)
        return model.svd(A, passes=self.passes, guard=self.guard)


class Score(NamedTuple):
    """Means over the test matrices. `relative_excess` is NaN where no matrix defines it."""

    error: float
    relative_excess: float
    solve_seconds: float


class Scorer:
    """Scores models on the same matrices, which the processes of `team` divide between them."""

    def __init__(self, examples: Examples, indices: Sequence[int], solver: Solver, team: Team = SOLO) -> None:
        self.examples, self.indices, self.solver, self.team = examples, indices, solver, team
        self._full_kmeans: dict[tuple[int, int, int], float] = {}

    def __call__(self, model: SketchModel) -> Score:
        errors, ratios, seconds = (PerMatrix(self.team.size > 1).to(self.team.device) for _ in range(3))
        mine = self.team.share(self.indices)
        # Solving is timed in runs of its own: the threads of the exact answers' libraries would slow it down.
        for start in range(0, len(mine), 16):
            batch = [self.examples[index].to(self.team.device) for index in mine[start : start + 16]]
            self.solver(model, batch[0].matrix)  # warms up
            solutions = [_timed(self.solver, model, example.matrix.loaded(), seconds.update) for example in batch]
            for example, solution in zip(batch, solutions, strict=True):
                if self.solver.task == "kmeans":
                    ratios.update(self._kmeans_ratio(example, Clustering(*solution), model.seed))
                    continue
                optimum = example.optimum(model.rank)
                cost = squared_error(example.matrix, optimum.energy, Factors(*solution))
                errors.update([excess_error(cost, optimum)])
                ratios.update(cost_ratio(max(cost, optimum.residual), optimum.residual, optimum.energy))
        error, ratio = errors.summarise().mean, ratios.summarise().mean
        if self.solver.task == "kmeans":
            error = 1.0 if math.isnan(ratio) else ratio
        return Score(error, ratio - 1, seconds.summarise().mean)

    def _kmeans_ratio(self, example: Example, clustering: Clustering, seed: int) -> list[float]:
        A, clusters = example.matrix.loaded(), len(clustering.centers)
        key = (example.index, clusters, seed)
        if key not in self._full_kmeans:
            points = A.tensor().cpu().numpy() if isinstance(A, Dense) else _with_small_indices(A.to_scipy())
            labels = torch.from_numpy(kmeans_labels(points, clusters, seed)).to(A.device)
            self._full_kmeans[key] = kmeans_cost(A, labels, clusters)
        return cost_ratio(kmeans_cost(A, clustering.labels, clusters), self._full_kmeans[key], example.energy)


def squared_error(A: Matrix, energy: float, factors: Factors) -> float:
    """‖A − U diag(s) Vt‖²_F in float64, given ‖A‖²_F. It trusts neither factor to be orthonormal."""
    left, right = factors.U.double() * factors.s.double(), factors.Vt.double().T
    return (
        energy - 2 * float((left * A.times_exactly(right)).sum()) + float(((left.T @ left) * (right.T @ right)).sum())
    )


def kmeans_cost(A: Matrix, labels: torch.Tensor, clusters: int) -> float:
    """The summed squared distances from A's rows to their clusters' means, in float64."""
    A = A.double()
    return max(float(A.row_energies().sum()) - cluster_means(A, labels, clusters).kept_energy(), 0.0)


def _with_small_indices(A: Any) -> Any:
    """scikit-learn takes only 32-bit sparse indices."""
    return type(A)((A.data, A.indices.astype("int32"), A.indptr.astype("int32")), shape=A.shape)


def _timed(solver: Solver, model: SketchModel, A: Matrix, record: Callable[[list[float]], None]) -> tuple[Any, ...]:
    start = time.perf_counter()
    solution = solver(model, A)
    if A.device.type == "cuda":
        torch.cuda.synchronize(A.device)
    record([time.perf_counter() - start])
    return solution
