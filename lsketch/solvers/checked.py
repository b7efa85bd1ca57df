"""The checked solver: it iterates until `stopping` is satisfied, and says so where it cannot be.

Choose it for a promised accuracy. Its number of passes depends on the matrix, and it cannot work in one.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.kernels import LANES
from lsketch.linalg import stopping
from lsketch.linalg.basis import NotFiniteError
from lsketch.linalg.factors import Factors, float32_rounding
from lsketch.linalg.iteration import Iteration, ProbeIteration, joined
from lsketch.linalg.probes import PROBES, Probes
from lsketch.linalg.randomness import Gaussians
from lsketch.linalg.scaling import SQUARES_IN_RANGE, NeedsFloat64Error
from lsketch.linalg.stopping import Goal, Values, Verdict
from lsketch.linalg.subspace import dense_pass, reprojected
from lsketch.matrices.matrix import Dense, Matrix
from lsketch.matrices.operator import Operator
from lsketch.matrices.precision import is_single
from lsketch.sketch.coarsening import Coarsening
from lsketch.solvers.base import LowRankSolver

DEFAULT_ACCURACY = 0.01
MAX_PASSES = 200
LEAST_ENTRIES, LEAST_ROWS_PER_BIN = 1 << 21, 3  # below these, one level is quicker than two
_BLIND_STEPS = 4  # from a random start, before the first check, where a step costs less than a check

# How far, as a share of ‖A‖, rounding can move the result of each arithmetic.
_ROUNDING = {torch.float32: 32 * 2.0**-23, torch.float64: 8 * 2.0**-52}
_INTEGER_ROUNDING = 1e-4  # of multiplying bytes by a basis of 16-bit integers
# A best residual within this share of ‖A‖ means that A has rank k, as far as its type can tell.
_EXACT_RANK = {torch.float32: 2.0**-23, torch.float64: 32 * 2.0**-52}


def check_accuracy(accuracy: object) -> float:
    if isinstance(accuracy, Real) and not isinstance(accuracy, bool) and 0 < float(accuracy) <= 1:
        return float(accuracy)
    raise InputError(f"accuracy is {accuracy!r}; give the relative excess to aim for, above 0 and at most 1.")


def kept_width(rank: int) -> int:
    """The directions that are carried beside the probes, in whole vector registers."""
    return math.ceil((rank + max(8, rank / 3)) / LANES) * LANES


def suits_two_levels(A: Matrix, bins: int, rank: int) -> bool:
    n, d = A.shape
    large = n * d >= LEAST_ENTRIES and n >= LEAST_ROWS_PER_BIN * bins
    return isinstance(A, Dense) and large and min(bins, d) > kept_width(rank) + 2 * PROBES


@dataclass
class Checked(LowRankSolver):
    """Solves one matrix, perhaps in more than one attempt, and keeps what the last one found.

    Args:
        accuracy: the relative excess to aim for.
        seed: of the random columns.
        dtype: of the matrix as the caller holds it, and of the factors.
        C: a large sketch of A's rows, if most of the iteration is to be done on B = C·A; or else of its columns.
        start: gives columns (d, ·) near the top right singular vectors of A, or of B if C sketches the rows.
        keeps_basis: whether to find `basis`.
        margin: a share of the accuracy to aim for instead, with no warning if only that is missed.

    Attributes:
        passes: the products with the whole matrix, over all attempts.
        basis: (d, ·), a start for a similar matrix.
    """

    safe_range = SQUARES_IN_RANGE
    is_checked = True

    accuracy: float
    seed: list[int]
    dtype: torch.dtype
    C: Coarsening | None = None
    start: Callable[[Matrix], Tensor | None] = lambda A: None
    keeps_basis: bool = True
    margin: float = 1.0
    passes: int = 0
    basis: Tensor | None = None
    _shortfall: str | None = field(default=None, repr=False)

    def factorise(self, A: Matrix, rank: int) -> Factors:
        if min(A.shape) <= kept_width(rank) + 2 * PROBES:
            return self._exactly(A, rank)
        if not is_single(self.dtype) and (quick := A.single()) is not A:
            with contextlib.suppress(NeedsFloat64Error):
                return self._first_in_single_precision(A, quick, rank)
        return self._iteratively(A, rank)

    def shortfall(self, A: Matrix, factors: Factors) -> str | None:
        return self._shortfall

    def _first_in_single_precision(self, A: Matrix, quick: Matrix, rank: int) -> Factors:
        factors = self._iteratively(quick, rank)
        self.passes += 1
        return reprojected(A, factors)

    def _iteratively(self, A: Matrix, rank: int) -> Factors:
        self._gaussians = Gaussians(self.seed)
        self._shortfall = None
        if self.C is None or self.C.width == A.shape[0]:
            factors, iteration = self._solved(A, rank, self.start)
            self.basis = iteration.right(kept_width(rank)) if self.keeps_basis else None
            return factors
        factors, iteration = self._solved(A.T, rank, lambda B: self._start_of_transpose(A, B))
        self.basis = iteration.left(kept_width(rank)) if self.keeps_basis else None
        return factors.transposed()

    def _start_of_transpose(self, A: Matrix, B: Matrix) -> Tensor | None:
        assert self.C is not None
        right = self.start(A)
        return None if right is None else B.T.thin_times(self.C.times(joined(right, self._random(B, len(right), 0))))

    def _solved(self, A: Matrix, rank: int, start: Callable[[Matrix], Tensor | None]) -> tuple[Factors, Iteration]:
        iteration = self._in_two_levels(A, self.C, rank, start) if self.C else self._from(start(A), A, rank)
        goal = self._goal(A, rank, iteration.image.values)
        iteration, probes, passes = self._converge(A, iteration, goal)
        self.passes += passes
        if passes >= MAX_PASSES and (reached := stopping.reached(iteration, probes, goal)) > self.accuracy:
            self._fall_short(reached, f"in {MAX_PASSES} passes. Ask for less")
        factors = iteration.image.factors(rank)
        self._check_rounding(factors, iteration.values, goal)
        return factors.transposed() if iteration.transposed else factors, iteration

    def _goal(self, A: Matrix, rank: int, values: np.ndarray) -> Goal:
        is_whole = not isinstance(A, Operator)
        energy = A.energy() if is_whole else float(values.sum())
        if not math.isfinite(energy):
            raise NotFiniteError
        noise = stopping.noise_level(energy, A.shape, self.dtype, A.dtype)
        return Goal(rank, kept_width(rank), self.accuracy * self.margin, energy, is_whole, A.dtype, noise)

    def _random(self, A: Matrix, rows: int, columns: int) -> Tensor:
        columns_drawn = self._gaussians.draw(rows, columns, A.dtype.to_real(), A.device)
        return columns_drawn.to(A.dtype) if A.dtype.is_complex else columns_drawn

    def _from(self, kept: Tensor | None, A: Matrix, rank: int, probes: Tensor | None = None) -> Iteration:
        """The iteration after its first steps. `probes` are a product with Aᵀ, and so a step ahead."""
        has_cheap_steps = probes is not None or (isinstance(A, Dense) and A.shape[0] * A.shape[1] < LEAST_ENTRIES)
        steps = _BLIND_STEPS if kept is None and has_cheap_steps else 2
        kept = None if kept is None else kept[:, : kept_width(rank)]
        missing = kept_width(rank) - (0 if kept is None else kept.shape[1])
        if probes is None:
            iteration = Iteration(A, joined(kept, self._random(A, A.shape[1], missing + PROBES)))
        else:
            kept = joined(kept, self._random(A, A.shape[1], missing)) if missing else kept
            iteration = Iteration(A, joined(kept, probes), probes_are_ahead=True)
        iteration.advance(steps=steps - 1)
        return iteration

    def _in_two_levels(
        self, A: Matrix, C: Coarsening, rank: int, start: Callable[[Matrix], Tensor | None]
    ) -> Iteration:
        """The iteration on A starts from B's result, and its probes from the part of A that B lacks."""
        B, probes = C.probe(A, self._gaussians.draw(A.shape[0], PROBES, A.dtype.to_real(), A.device))
        on_B = self._from(start(B), B, rank, B.T.thin_times(self._random(B, B.shape[0], PROBES)))
        goal = self._goal(B, rank, on_B.image.values)
        on_B, probes_on_B, _ = self._converge(B, on_B, goal)
        columns = joined(on_B.right(kept_width(rank)), probes)
        return Iteration(
            A,
            columns,
            rounded=self._may_round(on_B, goal),
            earlier=C.times,
            probes_are_ahead=True,
            unprobed=probes_on_B.value,
        )

    def _converge(self, A: Matrix, iteration: Iteration, goal: Goal) -> tuple[Iteration, Probes, int]:
        """The iteration and probes that passed both tests or ran out of passes, and all their products with A."""
        fresh = PROBES
        passes = 0
        while True:
            self._settle(iteration, goal, MAX_PASSES - passes)
            latest = self._listen(iteration, goal, MAX_PASSES - passes)
            passes += latest.steps
            if passes >= MAX_PASSES or stopping.judge(latest.probes, iteration, goal) is Verdict.QUIET:
                return iteration, latest.probes, passes
            iteration = self._with_fresh_probes(A, *latest.best_columns(kept_width(goal.rank)), fresh)
            fresh = min(2 * fresh, kept_width(goal.rank))

    def _settle(self, iteration: Iteration, goal: Goal, most_steps: int) -> None:
        """Iterate until the values have settled, or the probes have found what the kept columns lack."""
        while True:
            self._require_digits(iteration.values, goal)
            is_done = stopping.has_settled(iteration, goal) or iteration.steps >= most_steps
            if is_done or stopping.judge(iteration.probes, iteration, goal) is Verdict.FOUND:
                return
            iteration.advance(self._may_round(iteration, goal))

    @staticmethod
    def _listen(iteration: Iteration, goal: Goal, most_steps: int) -> Iteration | ProbeIteration:
        """The probes go on alone until they are quiet, or have found something."""
        latest: Iteration | ProbeIteration = iteration
        while stopping.judge(latest.probes, iteration, goal) is Verdict.OPEN and latest.steps < most_steps:
            if isinstance(latest, ProbeIteration):
                latest.advance()
            else:
                latest = ProbeIteration(iteration)
        return latest

    def _with_fresh_probes(self, A: Matrix, best: Tensor, transposed: bool, fresh: int) -> Iteration:
        fresh = min(fresh, min(A.shape) - best.shape[1])
        iteration = Iteration(A, joined(best, self._random(A, len(best), fresh)), transposed)
        iteration.advance()
        return iteration

    def _exactly(self, A: Matrix, rank: int) -> Factors:
        """For a matrix with a side hardly longer than the basis would be."""
        self._shortfall = None
        is_wide = A.shape[0] < A.shape[1]
        image = dense_pass(A.T if is_wide else A, torch.eye(min(A.shape), dtype=A.dtype, device=A.device))
        goal = self._goal(A, rank, image.values)
        self._require_digits(image.values.tolist(), goal)
        factors = image.factors(rank)
        self._check_rounding(factors, image.values.tolist(), goal)
        self.passes += 1
        count = min(kept_width(rank), *A.shape)
        self.basis = image.left(count) if is_wide else image.right(count)
        return factors.transposed() if is_wide else factors

    def _may_round(self, iteration: Iteration, goal: Goal) -> bool:
        values = iteration.values
        return _INTEGER_ROUNDING**2 * values[0] < goal.accuracy * values[goal.rank]

    def _require_digits(self, values: Values, goal: Goal) -> None:
        if is_single(goal.dtype) and self._rounding(values, goal, _ROUNDING[torch.float32]) > goal.accuracy:
            raise NeedsFloat64Error

    def _check_rounding(self, factors: Factors, values: Values, goal: Goal) -> None:
        if is_single(goal.dtype) or goal.residual(values) <= _EXACT_RANK[self.dtype.to_real()] ** 2 * goal.energy:
            return
        is_narrowed = is_single(self.dtype)
        reached = self._rounding(values, goal, float32_rounding(factors) if is_narrowed else _ROUNDING[torch.float64])
        if reached > self.accuracy:
            fix = "Give the matrix in double precision, or subtract its mean" if is_narrowed else "Ask for less"
            self._fall_short(
                reached, f"because of rounding in {'single' if is_narrowed else 'double'} precision. {fix}"
            )

    @staticmethod
    def _rounding(values: Values, goal: Goal, share: float) -> float:
        """The accuracy that is left if the factors are off by this share."""
        return max(share**2 * goal.energy / max(goal.residual(values), 1e-300), share)

    def _fall_short(self, reached: float, why: str) -> None:
        self._shortfall = f"reached an accuracy of about {reached:.3g}, not {self.accuracy:g}, {why}."
