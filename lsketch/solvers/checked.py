"""The checked solver: it iterates until `stopping` is satisfied, and says so where it cannot be.

Choose it for a promised accuracy. Its number of passes depends on the matrix, and it cannot work in one.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real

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
from lsketch.linalg.stopping import Goal, Judge, Values, Verdict
from lsketch.linalg.subspace import dense_pass, reprojected
from lsketch.matrices.matrix import Dense, Matrix
from lsketch.matrices.operator import Operator
from lsketch.matrices.precision import is_single
from lsketch.sketch.coarsening import Coarsening
from lsketch.solvers.base import LowRankSolver

DEFAULT_ACCURACY = 0.01
MAX_PASSES = 200
LEAST_ENTRIES, LEAST_ROWS_PER_BIN = 1 << 21, 3  # below these, one level is quicker than two
_LOOSEST = 0.1  # of accuracies: above it, many missing directions that are each harmless can add up to harm
_BLIND_STEPS = 4  # from a random start, before the first check
_ROWS_PER_SAMPLE = 5  # of the small copy; five does not fall in step with three or four channels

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


def _has_cheap_steps(A: Matrix) -> bool:
    """Whether a step costs less than a check."""
    return isinstance(A, Dense) and A.shape[0] * A.shape[1] < LEAST_ENTRIES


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
        is_flipped = self.C is not None and self.C.width != A.shape[0]
        A = A.T if is_flipped else A
        first = self._in_two_levels(A, self.C, rank, is_flipped) if self.C else self._in_one_level(A, rank)
        goal = self._goal(A, rank, first.values)
        iteration, probes, passes = self._converge(A, first, goal)
        self.passes += passes
        if passes >= MAX_PASSES and (reached := stopping.reached(iteration, probes, goal)) > self.accuracy:
            self._fall_short(reached, f"in {MAX_PASSES} passes. Ask for less")
        factors = iteration.factors(rank, is_flipped)
        self._check_rounding(factors, iteration.values, goal)
        if self.keeps_basis:
            self.basis = iteration.left(goal.kept) if is_flipped else iteration.right(goal.kept)
        return factors

    def _goal(self, A: Matrix, rank: int, values: Values) -> Goal:
        is_whole = not isinstance(A, Operator)
        energy = A.energy() if is_whole else sum(values)
        if not math.isfinite(energy):
            raise NotFiniteError
        noise = stopping.noise_level(energy, A.shape, self.dtype, A.dtype)
        accuracy = min(self.accuracy * self.margin, _LOOSEST)
        return Goal(rank, kept_width(rank), accuracy, energy, is_whole, A.dtype, noise)

    def _random(self, A: Matrix, rows: int, columns: int) -> Tensor:
        columns_drawn = self._gaussians.draw(rows, columns, A.dtype.to_real(), A.device)
        return columns_drawn.to(A.dtype) if A.dtype.is_complex else columns_drawn

    def _filled_up(self, kept: Tensor | None, A: Matrix, rank: int, probes: Tensor | None = None) -> Tensor:
        """[kept, probes] for a product with A. Random columns stand in for what is not given."""
        known = [] if kept is None else [kept[:, : kept_width(rank)]]
        missing = kept_width(rank) - sum(part.shape[1] for part in known) + (PROBES if probes is None else 0)
        fresh = [self._random(A, A.shape[1], missing)] if missing else []
        return joined(*known, *fresh, *([] if probes is None else [probes]))

    def _in_one_level(self, A: Matrix, rank: int) -> Iteration:
        kept = self.start(A)
        steps = _BLIND_STEPS if kept is None and _has_cheap_steps(A) else 2
        return Iteration(A, self._filled_up(kept, A, rank)).advance(steps)

    def _in_two_levels(self, A: Matrix, C: Coarsening, rank: int, is_flipped: bool) -> Iteration:
        """The iteration on A starts from B's result, and its probes from the part of A that B lacks."""
        B, probes = C.probe(A, self._gaussians.draw(A.shape[0], PROBES, A.dtype.to_real(), A.device))
        on_B = self._on_small_copy(B, C, self.start(A.T if is_flipped else B), rank, is_flipped)
        goal = self._goal(B, rank, on_B.values)
        on_B, probes_on_B, _ = self._converge(B, on_B, goal)
        start = joined(on_B.right(goal.kept), probes)
        iteration = Iteration(A, start, probes_are_ahead=True, unprobed=probes_on_B.value)
        return iteration.continue_from(C.times, self._may_round(on_B, goal))

    def _on_small_copy(self, B: Matrix, C: Coarsening, kept: Tensor | None, rank: int, is_flipped: bool) -> Iteration:
        """As few steps as a check needs, if the last is to be with Bᵀ, which gives the better right vectors."""
        if kept is None:
            kept = self._found_in_a_sample(B, rank)
        elif is_flipped:
            left = C.times(kept.to(B.device))
            return Iteration(B, self._filled_up(left, B.T, rank), transposed=True).advance(3)
        probes = B.T.thin_times(self._random(B, B.shape[0], PROBES))
        return Iteration(B, self._filled_up(kept, B, rank, probes), probes_are_ahead=True).advance(2)

    def _found_in_a_sample(self, B: Matrix, rank: int) -> Tensor:
        """The first steps from nothing are about as good on a few of the rows."""
        assert isinstance(B, Dense)
        stride = min(_ROWS_PER_SAMPLE, max(B.shape[0] // (2 * kept_width(rank)), 1))
        sample = Dense(B.rows(slice(None, None, stride), B.dtype).contiguous())
        iteration = Iteration(sample.T, self._filled_up(None, sample.T, rank)).advance(_BLIND_STEPS + 1)
        return iteration.left(kept_width(rank))

    def _converge(self, A: Matrix, iteration: Iteration, goal: Goal) -> tuple[Iteration, Probes, int]:
        """The iteration and probes that passed both tests or ran out of passes, and all their products with A."""
        fresh = PROBES
        passes = 0
        while True:
            judge = self._settle(A, iteration, goal, MAX_PASSES - passes)
            latest: Iteration | ProbeIteration = iteration
            while (verdict := judge.verdict(latest.probes)) is Verdict.OPEN and passes + latest.steps < MAX_PASSES:
                latest = latest.advance_probes()
            passes += latest.steps
            if passes >= MAX_PASSES or verdict is Verdict.QUIET:
                return iteration, latest.probes, passes
            iteration = self._with_fresh_probes(A, *latest.best_columns(goal.kept), fresh)
            fresh = min(2 * fresh, goal.kept)

    def _settle(self, A: Matrix, iteration: Iteration, goal: Goal, most_steps: int) -> Judge:
        """Iterate until the values have settled, or the probes have found what the kept columns lack."""
        while True:
            self._require_digits(iteration.values, goal)
            judge = Judge(iteration.values, goal)
            is_over = iteration.steps >= most_steps or judge.verdict(iteration.probes) is Verdict.FOUND
            if is_over or stopping.has_settled(iteration, goal, judge.edge(iteration.probes)):
                return judge
            # Momentum can lower a value at every other step. Skipping in pairs keeps such a fall between two checks.
            steps = max(iteration.steps // 6 * 2, 1) if _has_cheap_steps(A) else 1
            iteration.advance(min(steps, most_steps - iteration.steps), self._may_round(iteration, goal))

    def _with_fresh_probes(self, A: Matrix, best: Tensor, transposed: bool, fresh: int) -> Iteration:
        fresh = min(fresh, min(A.shape) - best.shape[1])
        return Iteration(A, joined(best, self._random(A, len(best), fresh)), transposed).advance(2)

    def _exactly(self, A: Matrix, rank: int) -> Factors:
        """For a matrix with a side hardly longer than the basis would be."""
        self._shortfall = None
        is_wide = A.shape[0] < A.shape[1]
        image = dense_pass(A.T if is_wide else A, torch.eye(min(A.shape), dtype=A.dtype, device=A.device))
        values = image.values.tolist()
        goal = self._goal(A, rank, values)
        self._require_digits(values, goal)
        factors = image.factors(rank, is_wide)
        self._check_rounding(factors, values, goal)
        self.passes += 1
        count = min(kept_width(rank), *A.shape)
        self.basis = image.left(count) if is_wide else image.right(count)
        return factors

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
