"""Solving the test matrices with a sketch or a `Baseline`, and measuring the result against exact answers."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from lsketch import threads
from lsketch.baselines import Baseline
from lsketch.checkpoint import Info
from lsketch.data.examples import Example, Examples, Optimum
from lsketch.eager import seeded_torch
from lsketch.errors import AccuracyWarning, InputError, ignoring_warnings, require_integer
from lsketch.evaluation.metrics import ErrorRange, Stopwatch, Tally, cost_ratio, error_margin, excess_error, loss_on
from lsketch.linalg.factors import Factors
from lsketch.linalg.lanczos import MAX_PASSES
from lsketch.linalg.residual import distances_to_centers, drowns_in_rounding, squared_error
from lsketch.model import SketchModel
from lsketch.native.torch_forms import scikit_learn_kmeans
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.placement.workers import SOLO, Workers
from lsketch.precision import double_of
from lsketch.sketch.loss import Objective
from lsketch.sketch.sparse import Pattern
from lsketch.sketch.staircase import Steps
from lsketch.solvers.choice import SolverName, check_solver
from lsketch.solvers.kmeans import cluster_means
from lsketch.threads import allowed, each

_CPU = torch.device("cpu")
_MOST_ENTRIES = 1 << 27  # of all the training matrices that a baseline gets: half a gigabyte in float32
Solve = Callable[[Any], tuple[Any, ...]]

_TIMED_IN_A_ROW = 16


class FittedBaseline:
    """Making one fits the baseline, on training matrices in their own order. Too many are thinned out evenly."""

    def __init__(
        self, baseline: Baseline, examples: Examples, training: list[int], rank: int, size: int, seed: int
    ) -> None:
        self.baseline = baseline
        self.rank = rank
        self.seed = seed
        first = examples[training[0]].matrix
        entries = len(first.data) if isinstance(first, Sparse) else math.prod(first.shape)
        step = max(math.ceil(len(training) * entries / _MOST_ENTRIES), 1)
        matrices = [examples[index].original().cpu() for index in sorted(training)[::-step][::-1]]
        stopwatch = Stopwatch()
        with threads.together(), seeded_torch(seed, _CPU):
            baseline.fit(matrices, rank, size, np.random.default_rng([seed, *b"baseline"]))
        self.info = Info(train_seconds=stopwatch.lap())

    def costs(self) -> dict[str, Any]:
        given = {name: getattr(self.baseline, name) for name in ("passes", "stored", "summary", "multiplications")}
        try:
            return {name: None if value is None else np.array(value, float).item() for name, value in given.items()}
        except (TypeError, ValueError):
            raise InputError(f"{type(self.baseline).__name__} sets {given}. Each must be a number, or None.") from None

    @staticmethod
    def given(example: Example) -> tuple[Example, Tensor]:
        return example, example.original().cpu()

    def solve(self, given: tuple[Example, Tensor]) -> Factors:
        """Give the factors in the example's scale, on its device."""
        example, A = given
        method = f"{type(self.baseline).__name__}.svd"
        with threads.together(), seeded_torch(hash((self.seed, example.index)) % 2**62, _CPU):
            answer = self.baseline.svd(A, self.rank)
        shapes = [tuple(getattr(part, "shape", ())) for part in answer] if isinstance(answer, tuple | list) else None
        n, d = example.matrix.shape
        if shapes not in [[(n, k), (k,), (k, d)] for k in range(1, self.rank + 1)]:
            found = f"parts of the shapes {shapes}" if shapes else type(answer).__name__
            raise InputError(
                f"{method} returned {found}. It must return U, s and Vt of the shapes ({n}, k), (k,) and (k, {d}), "
                f"with k at most the rank, {self.rank}."
            )
        U, s, Vt = (part.detach() if isinstance(part, Tensor) else torch.from_numpy(np.array(part)) for part in answer)
        if not all(part.isfinite().all() for part in (U, s, Vt)):
            raise InputError(f"{method} returned NaN or infinity on matrix {example.name}. Keep its factors finite.")
        device, dtype = example.matrix.device, double_of(example.matrix.dtype)
        factor = example.owner.scalings[example.index].factor
        return Factors(U.to(device, dtype), s.to(device, torch.float64) * factor, Vt.to(device, dtype))


Method = SketchModel | FittedBaseline


@dataclass
class Solver:
    """How matrices are solved.

    Args:
        task: "lra" for low-rank approximation, or "kmeans".
        passes: Reads of each matrix for "lra": 1 is the paper's Algorithm 1, and each above 2 is half a power
            iteration.
        guard: "mixed" (MixedSketch) or "check" (ApproxCheck) keeps a classical sketch's worst case. Null uses none.
        clusters: Number of clusters for "kmeans". Null uses the rank.
        solver: "two_level", or "sketch" for the paper's. Null is the one that validation chose. The comparison between
            methods always uses "sketch".
    """

    task: Literal["lra", "kmeans"] = "lra"
    passes: int = 2
    guard: Literal["mixed", "check"] | None = None
    clusters: int | None = None
    solver: Literal["sketch", "two_level"] | None = None

    def check(self, rows: int) -> None:
        """Refuse now what would fail on the first matrix with this many rows."""
        require_integer("passes", self.passes, 1, MAX_PASSES)
        check_solver(self.solver, self.passes if self.task == "lra" else 2)
        if self.clusters is not None:
            require_integer("clusters", self.clusters, 1, rows, ", the number of rows")

    def check_entries(self, examples: Examples) -> None:
        if self.task == "kmeans" and examples.is_complex:
            raise InputError(
                f"The matrices of {examples.collection.source} are complex, and k-means takes real rows. Use the task "
                "'lra', or save their magnitudes, or both parts side by side."
            )

    def check_objective(self, objective: Objective | None) -> None:
        if objective is not None and self != Solver():
            raise InputError(
                f"The table gives {type(objective).__name__}'s loss, on which task, passes, guard, clusters and solver "
                "have no effect. Leave them out."
            )

    @property
    def is_one_pass(self) -> bool:
        return self.task == "lra" and self.passes == 1

    def name(self, model: SketchModel) -> SolverName:
        """The solver that this uses with `model`."""
        return "sketch" if self.is_one_pass else self.solver or model.solver

    def costs(self, model: Method) -> dict[str, Any]:
        """Give what `Baseline`'s attributes say, for a sketch too. A guard's classical sketch is not counted."""
        if isinstance(model, FittedBaseline):
            return model.costs()
        n, d = model.shape
        S, R, V, W = (cast(Pattern, getattr(model.sketches, letter)) for letter in "SRVW")
        applied = [(S, d)]  # to so many columns
        summary = model.sketch_size * d
        if self.is_one_pass:
            applied += [(R, n), (V, d), *([(W, V.shape[0])] if W else [])]
            summary = model.accumulator().size
        stored = sum(sketch.values.numel() for sketch, _ in applied)
        multiplications = sum(sketch.values.numel() * count for sketch, count in applied) / (n * d)
        if self.is_one_pass and (steps := model.info.get("accumulator", {}).get("steps")):
            stored = V.values.numel() + W.values.numel()
            multiplications = Steps(*steps).multiplications(model.shape)
        passes = self.passes if self.task == "lra" else 3
        return {"passes": passes, "stored": stored, "summary": summary, "multiplications": multiplications}

    def __call__(self, model: SketchModel, A: Any) -> tuple[Any, ...]:
        if self.task == "kmeans":
            return model.kmeans(A, self.clusters, guard=self.guard, solver=self.solver or model.solver)
        return model.svd(A, passes=self.passes, guard=self.guard, solver=self.solver)


class Score(NamedTuple):
    """Means over the test matrices. `relative_excess` is NaN where no matrix defines it. `each` has their errors."""

    error: float
    relative_excess: float
    solve_seconds: float
    each: Sequence[float] = ()


def _prepared(example: Example) -> Example:
    """Floats are scaled beforehand, so that no solver's time includes that. Bytes stay as they are."""
    return Example(example.matrix.prepared(), example.energy, example.index, example.owner)


class Scorer:
    """Scores models on the same matrices, which the processes of `workers` divide between them.

    With an `objective`, the score is its mean loss instead of the solver's error.
    """

    def __init__(
        self,
        examples: Examples,
        indices: Sequence[int],
        solver: Solver,
        workers: Workers = SOLO,
        objective: Objective | None = None,
    ) -> None:
        self.objective = objective
        self.examples = examples
        self.indices = indices
        self.solver = solver
        self.workers = workers
        self._full_kmeans: dict[tuple[int, int, int], tuple[float, float]] = {}  # cost and seconds

    def using(self, solver: Solver) -> "Scorer":
        scorer = copy.copy(self)
        scorer.solver = solver
        return scorer

    def on(self, indices: Sequence[int], workers: Workers) -> "Scorer":
        scorer = copy.copy(self)
        scorer.indices = indices
        scorer.workers = workers
        return scorer

    def __call__(self, model: Method) -> Score:
        if isinstance(model, FittedBaseline):
            return self.of(model.solve, model.rank, prepare=model.given)
        if self.objective is not None:
            return self._mean_loss(self.objective, model.left)
        return self.of(lambda example: self.solver(model, example.matrix), model.rank, model.seed)

    @torch.no_grad()
    def _mean_loss(self, objective: Objective, S: Pattern) -> Score:
        """The time is that of S A."""
        losses, seconds = self._metric(), self._metric()
        S = S.to(self.workers.device)
        for example in map(self._example, self.workers.share(self.indices)):
            losses.update([float(loss_on(example, objective, S))])
            self._timed(lambda example: (S.apply(example.matrix),), _prepared(example), seconds)
        return Score(losses.summarise().mean, math.nan, seconds.summarise().mean, self._gathered(losses.values))

    @ignoring_warnings(AccuracyWarning)
    def of(self, solve: Solve, rank: int, seed: int = 0, prepare: Callable[[Example], Any] = _prepared) -> Score:
        """The score of any function that gives a prepared example's factors, or its labels and centres."""
        errors, ratios, seconds = (self._metric() for _ in range(3))
        mine = self.workers.share(self.indices)
        # Solving is timed in runs of its own: the threads of the exact answers' libraries would slow it down.
        for start in range(0, len(mine), _TIMED_IN_A_ROW):
            batch = [self._example(index) for index in mine[start : start + _TIMED_IN_A_ROW]]
            if prepare is _prepared:  # a Baseline gets no warm-up, since it may remember the matrix
                solve(prepare(batch[0]))
            solutions = [self._timed(solve, prepare(example), seconds) for example in batch]
            if self.solver.task == "kmeans":
                for example, (labels, centers) in zip(batch, solutions, strict=True):
                    cost = kmeans_cost(example.matrix, labels, len(centers))
                    best = self._full_cost_and_seconds(example, len(centers), seed)[0]
                    ratios.update(defined := cost_ratio(cost, best, example.energy, example.rounding))
                    errors.update(defined or [1.0])
                continue
            pairs = list(zip(batch, solutions, strict=True))
            for cost, optimum in each(lambda pair: _cost(*pair, rank), pairs, self.workers.device.type == "cpu"):
                errors.update([excess_error(cost, optimum)])
                ratios.update(
                    cost_ratio(max(cost, optimum.residual), optimum.residual, optimum.energy, optimum.rounding)
                )
        error = errors.summarise().mean
        ratio = ratios.summarise().mean
        if self.solver.task == "kmeans":
            error = 1.0 if math.isnan(ratio) else ratio
        return Score(error, ratio - 1, seconds.summarise().mean, self._gathered(errors.values))

    def seconds_to_add(self, model: SketchModel) -> float:
        """Time adding a whole matrix to an accumulator."""
        total, seconds = model.accumulator(self.workers.device), self._metric()
        for example in map(self._example, self.workers.share(self.indices[:_TIMED_IN_A_ROW])):
            self._timed(lambda A: (total.add(A),), _prepared(example).matrix.tensor(), seconds)
        return seconds.summarise().mean

    def _gathered(self, mine: list[float]) -> list[float]:
        return self.workers.gather(torch.tensor(mine, dtype=torch.float64, device="cpu"), len(self.indices)).tolist()

    def _timed(self, solve: Solve, given: Any, seconds: Tally) -> tuple[Any, ...]:
        stopwatch = Stopwatch()
        solution = solve(given)
        if self.workers.device.type == "cuda":
            torch.cuda.synchronize(self.workers.device)
        seconds.update([stopwatch.lap()])
        return solution

    @ignoring_warnings(AccuracyWarning)
    def projection_errors(self, model: SketchModel, solve: Solve | None = None) -> ErrorRange:
        """The errors of a solver whose results are projections, from their singular values if those tell."""
        errors = self._metric()
        for example, optimum in self._with_optima(model.rank):
            factors = Factors(*(solve(_prepared(example)) if solve else self.solver(model, example.matrix)))
            cost = optimum.energy - factors.kept_energy()
            if drowns_in_rounding(optimum.residual, optimum.energy, example.matrix.dtype):
                cost = squared_error(example.matrix, optimum.energy, factors)
            errors.update([excess_error(cost, optimum)])
        return errors.summarise()

    def margin(self, usual: float, rank: int) -> float:
        """The mean `error_margin` of the matrices."""
        margins = self._metric()
        margins.update(
            [error_margin(usual, self._example(at).optimum(rank)) for at in self.workers.share(self.indices)]
        )
        return margins.summarise().mean

    def full_kmeans(self, clusters: int, seed: int) -> Score:
        """The score of the reference itself: scikit-learn's k-means on the full matrix."""
        seconds = self._metric()
        seconds.update(
            [
                self._full_cost_and_seconds(self._example(at), clusters, seed)[1]
                for at in self.workers.share(self.indices)
            ]
        )
        return Score(1.0, 0.0, seconds.summarise().mean)

    def _metric(self) -> Tally:
        return Tally(self.workers)

    def _example(self, index: int) -> Example:
        return self.examples[index].to(self.workers.device)

    def _with_optima(self, rank: int) -> Iterator[tuple[Example, Optimum]]:
        """This process's matrices, each read once. Threads decompose one each, and no more are held."""

        def read(index: int) -> tuple[Example, Optimum]:
            example = self._example(index)
            return example, example.optimum(rank)

        mine = self.workers.share(self.indices)
        threads = allowed()
        for start in range(0, len(mine), threads):
            yield from each(read, mine[start : start + threads], self.workers.device.type == "cpu")

    def _full_cost_and_seconds(self, example: Example, clusters: int, seed: int) -> tuple[float, float]:
        key = (example.index, clusters, seed)
        if key not in self._full_kmeans:
            A = example.matrix.loaded()
            if not self._full_kmeans:
                _scikit_learn_labels(A, clusters, seed)  # warms up, which includes its import
            stopwatch = Stopwatch()
            labels = _scikit_learn_labels(A, clusters, seed)
            seconds = stopwatch.lap()
            self._full_kmeans[key] = kmeans_cost(A, labels, clusters), seconds
        return self._full_kmeans[key]


def kmeans_cost(A: Matrix, labels: torch.Tensor, clusters: int) -> float:
    """The summed squared distances from A's rows to their clusters' means, in float64."""
    A = A.double()
    return distances_to_centers(A, labels, cluster_means(A, labels, clusters).centers)


def _scikit_learn_labels(A: Matrix, clusters: int, seed: int) -> torch.Tensor:
    points = A.tensor().cpu().numpy() if isinstance(A, Dense) else _with_small_indices(A.to_scipy())
    return torch.from_numpy(scikit_learn_kmeans(points, clusters, seed)).to(A.device)


def _with_small_indices(A: Any) -> Any:
    """scikit-learn takes only 32-bit sparse indices."""
    return type(A)((A.data, A.indices.astype("int32"), A.indptr.astype("int32")), shape=A.shape)


def _cost(example: Example, solution: tuple[Any, ...], rank: int) -> tuple[float, Optimum]:
    optimum = example.optimum(rank)
    return squared_error(example.matrix, optimum.energy, Factors(*solution)), optimum
