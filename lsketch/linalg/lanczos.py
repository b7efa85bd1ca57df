"""The checked solver's driver: block Lanczos, until an enclosure of the singular values meets the goal.

docs/promise.md has the method. The start and the `Schedule` change the cost, and never the truth of the bounds.
"""

import math

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.bidiagonalization import Bidiagonalization, truncated
from lsketch.linalg.enclosure import Goal, Outcome, Projection
from lsketch.linalg.factors import Factors, completed
from lsketch.linalg.probes import PROBES, Probes
from lsketch.linalg.scaling import require_squarable
from lsketch.operators.operator import Operator

_GROWTH = 1.15  # of the basis between two checks, each of which solves small eigenproblems
_MARGIN = 0.5  # of the way from the likely μ to the ceiling: the room that the probes get
_PATIENCE = 16  # probes take about √(_PATIENCE / gap) steps, which should not be more than the passes so far
_FLAT = 0.7  # of the ceiling: a μ above it marks a flat spectrum
RISK = 1e-4  # of a wrong bound, in one solve
MAX_PASSES = 2000
_LAST_PROBE_STEPS = 16  # that find a bound to report, once the passes are used up


def start_width(rank: int, reads_are_dear: bool = False) -> int:
    """The columns of a start that repay their products, in whole tiles. More leave the probes less to do."""
    return math.ceil((rank + max(8, rank / 3)) / 8) * 8 * (2 if reads_are_dear else 1)


class Schedule:
    """A `basis` for A, whose first frontier holds the `start` and random columns up to a whole `block`.

    It says when to grow the basis, restart and probe.
    """

    def __init__(self, A: Operator, rank: int, block: int, start: Tensor | None, rng: np.random.Generator) -> None:
        self.passes = 0
        self._block = block
        self._rng = rng
        self.basis = Bidiagonalization(A, self._capacity(rank) + 2 * block)
        if start is not None:
            self.basis.offer(start)
        self._fill_frontier()

    def step(self, width: int, probes: Probes | None) -> None:
        product = self.basis.step(width, probes.vectors if probes else None)
        self.passes += 2
        if probes and product is not None:
            probes.advance(product)

    def grow_past(self, rank: int, probes: Probes | None) -> None:
        """Until a first check is worth its time."""
        while self.basis.size < min(rank + (PROBES // 2 if probes else 2 * PROBES), *self.basis.A.shape):
            self._grow(None, probes)

    def are_worth_keeping(self, probes: Probes, projection: Projection) -> bool:
        """Not if a larger basis would make fresh ones far quicker."""
        return probes.estimate <= _FLAT * projection.ceiling

    def grow_until_next_check(self, projection: Projection, probes: Probes | None) -> None:
        basis = self.basis
        most = min(self._capacity(projection.rank) - self._block, basis.A.shape[1] - 1, 2 * basis.size)
        least = _GROWTH * basis.size
        is_riding = probes is not None and probes.bound > _hoped(probes.estimate, projection)
        self._grow(projection, probes if is_riding else None)
        while basis.size < most and (
            basis.size < least or (not probes and self._likely() > _GROWTH * projection.ceiling)
        ):
            self._grow(projection, None)

    def _grow(self, projection: Projection | None, probes: Probes | None) -> None:
        """One block. Of a wider frontier, it takes the directions in which the wanted vectors' residuals lie."""
        basis = self.basis
        self._fill_frontier()
        if projection and basis.frontier > self._block and len(basis.M):
            if projection.M is not basis.M:
                projection = Projection(basis.M, basis.size, projection.goal, projection.best_values)
            V = projection.triplets(projection.rank + PROBES // 2)[2]
            basis.turn_frontier(torch.linalg.svd(V[basis.size :]).U)
        self.step(min(basis.frontier, self._block) if projection else basis.frontier, probes)

    def _fill_frontier(self) -> None:
        basis, d = self.basis, self.basis.A.shape[1]
        if (lacking := min(self._block - basis.frontier, d - len(basis.right))) > 0:
            basis.offer(torch.from_numpy(self._rng.random((lacking, d), np.float32) - 0.5).T)

    def is_time_to_probe(self, projection: Projection, probes: Probes | None) -> bool:
        """Whether a μ suffices that probes are likely to prove soon."""
        if projection.rank >= projection.size:
            return False
        likely = probes.estimate if probes else self._likely()
        is_quick = probes is not None or likely * (1 + _PATIENCE / self.passes**2) <= projection.ceiling
        return is_quick and projection.suffices(_hoped(likely, projection, _MARGIN / 3 if probes else _MARGIN))

    def _likely(self) -> float:
        """The largest eigenvalue outside the basis, as its newest columns suggest."""
        size = self.basis.size
        newest = self.basis.M[:, size - min(3 * PROBES, size // 2) : size]
        return 1.15 * float(native.eigenpairs(native.gram(newest), 1, vector_count=0)[0])

    def have_failed(self, probes: Probes, projection: Projection) -> bool:
        return probes.estimate >= projection.ceiling or probes.steps > 3 * PROBES + self.passes // 4

    def follow(self, probes: Probes, projection: Projection) -> None:
        """Take in what the probes have found. A block finds no more copies of a value than its width, so it widens."""
        if len(probes.rows) == self.basis.size and probes.estimate > projection.ceiling:
            self._block = max(min(2 * self._block, projection.rank), self._block)
        self.basis.offer(probes.directions)
        self._grow(None, None)

    def is_full(self, rank: int) -> bool:
        return self.basis.size + self._block > self._capacity(rank)

    def _capacity(self, rank: int) -> int:
        """The columns after which a restart bounds the memory."""
        return 5 * rank + 20 * PROBES + 4 * self._block

    def restart(self, projection: Projection) -> bool:
        """Returns whether the vectors that are kept are likely to suffice."""
        settled = self._settled_count(projection)
        self.basis.restart(settled or (projection.rank + self.basis.size) // 2)
        return settled > 0

    def _settled_count(self, projection: Projection) -> int:
        """In a flat spectrum, unconverged Ritz vectors spoil the upper bounds. The number that suffice without them."""
        k = projection.rank
        if k >= len(projection.values):
            return 0
        M = self.basis.ritz_form()[2]
        ritz = M.diagonal().real.numpy() ** 2
        room = (projection.ceiling - ritz[k:]).clip(math.ulp(0))
        coupled = ritz[k:] * torch.linalg.vector_norm(M[k:, len(M) :], dim=1).numpy() ** 2
        with np.errstate(over="ignore"):
            count = k + int((np.cumsum(coupled / room)[:-1] < room[1:]).sum())
        smaller = Projection(truncated(M, count), count, projection.goal, projection.best_values)
        likely = min(ritz[count], ritz[k - 1])
        is_enough = smaller.rank <= count and smaller.suffices(_hoped(likely, smaller))
        return count if is_enough else 0


def _hoped(likely: float, projection: Projection, margin: float = _MARGIN) -> float:
    return likely + margin * (projection.ceiling - likely)


class Lanczos:
    """One matrix's solve. `passes` counts the products with A or Aᴴ, also over attempts in several precisions."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.passes = 0
        self._draws = 0

    def solve(self, A: Operator, goal: Goal, block: int, start: Tensor | None, most_rank: int) -> Outcome | None:
        """From `start`, near the right or the left singular vectors. None if the rank exceeds `most_rank`."""
        is_flipped = A.shape[0] < A.shape[1] if start is None else len(start) != A.shape[1]
        schedule = Schedule(A.T if is_flipped else A, goal.rank, block, start, self.rng)
        try:
            found = self._iterate(schedule, goal, has_start=start is not None, most_rank=most_rank)
        finally:
            self.passes += schedule.passes
        return None if found is None else _outcome(schedule.basis, *found, is_flipped)

    def _iterate(
        self, schedule: Schedule, goal: Goal, has_start: bool, most_rank: int
    ) -> tuple[Projection, float] | None:
        """The last projection, and μ: a bound on the eigenvalues of AᴴA outside the basis."""
        basis = schedule.basis
        # After a good start the probes may be all that is missing, so they share its passes.
        probes = self._draw_probes(basis.right.rows) if has_start else None
        schedule.step(basis.frontier, probes)
        if goal.squared_norm is None:
            require_squarable(float(basis.M.abs().sum()))
        schedule.grow_past(goal.rank, probes)
        projection = Projection(basis.M, basis.size, goal, np.zeros(0))

        while projection.rank <= most_rank:
            is_whole = basis.size == basis.A.shape[1]
            mu = 0.0 if is_whole else min(projection.trace_bound, probes.bound if probes else math.inf)
            if projection.rank <= basis.size:
                projection.hopeful.require_digits()  # or the caller starts again in double precision
                if projection.suffices(mu):
                    return projection, mu
            if self.passes + schedule.passes >= MAX_PASSES:
                probes = self._draw_probes(basis.Q)
                for _ in range(_LAST_PROBE_STEPS):
                    schedule.step(0, probes)
                return projection, min(mu, probes.bound)

            if probes and schedule.have_failed(probes, projection):
                schedule.follow(probes, projection)
                probes = None
            elif schedule.is_time_to_probe(projection, probes):
                probes = probes or self._draw_probes(basis.Q)
                schedule.step(0, probes)
                continue
            elif schedule.is_full(projection.rank):
                is_settled = schedule.restart(projection)
                probes = self._draw_probes(basis.Q) if is_settled else None
            else:
                probes = probes if probes and schedule.are_worth_keeping(probes, projection) else None
                schedule.grow_until_next_check(projection, probes)
            projection = Projection(basis.M, basis.size, goal, projection.best_values)
        return None

    def _draw_probes(self, rows: Tensor) -> Probes:
        """The risks of all draws add up to less than RISK."""
        self._draws += 1
        gaussian = self.rng.standard_normal((PROBES, rows.shape[1]), np.float32)
        return Probes(rows, torch.from_numpy(gaussian).T, risk=RISK / (self._draws * (self._draws + 1)))


def _outcome(basis: Bidiagonalization, projection: Projection, mu: float, is_flipped: bool) -> Outcome:
    k = projection.rank
    U, s, V = projection.triplets(start_width(k))
    r = int((s[:k] > torch.finfo(s.dtype).eps * s[:1]).sum())  # the others' vectors are made of rounding
    factors = completed(Factors(basis.left.times(U[:, :r]), s[:r], basis.right.times(V[:, :r]).mH), k)
    side, vectors = (basis.left, U) if is_flipped else (basis.right, V)
    return Outcome(
        factors.transposed() if is_flipped else factors,
        projection.enclose(mu),
        projection.residuals(mu, V[:, :k]),
        lambda count: side.times(vectors[:, :count]),
    )
