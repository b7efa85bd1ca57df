"""The checked solver's driver: block Lanczos, until an enclosure of the singular values meets the goal.

docs/promise.md has the method. The start and every constant here change the cost, and never the truth of the bounds.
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

RISK = 1e-4  # of a wrong bound, in one solve
MAX_PASSES = 2000
_LAST_PROBE_STEPS = 16  # that find a bound to report, once the passes are used up
_GROWTH = 1.15  # of the basis between two checks, each of which solves small eigenproblems
_MARGIN = 0.5  # of the way from the likely μ to the ceiling: the room that the probes get
_PATIENCE = 16  # probes take about √(_PATIENCE / gap) steps, which should not be more than the passes so far
_FLAT = 0.7  # of the ceiling: a μ above it marks a flat spectrum


class Lanczos:
    """One matrix's solve. `passes` counts the products with A or Aᴴ, also over attempts in several precisions."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.passes = 0
        self._draws = 0

    def solve(self, A: Operator, goal: Goal, block: int, start: Tensor | None, most_rank: int) -> Outcome | None:
        """From `start`, near the right or the left singular vectors. None if the rank exceeds `most_rank`."""
        self._block = block
        # Random columns take the shorter side.
        self._is_flipped = A.shape[0] < A.shape[1] if start is None else len(start) != A.shape[1]
        A = A.T if self._is_flipped else A
        basis = self._basis = Bidiagonalization(A, self._capacity(goal.rank) + 2 * block)
        if start is not None:
            basis.offer(start)
        self._fill_frontier()
        # After a good start the probes may be all that is missing, so they share its passes.
        probes = None if start is None else self._draw_probes(len(basis.right))
        self._step(basis.frontier, probes)
        if goal.squared_norm is None:
            require_squarable(float(basis.M.abs().sum()))
        while basis.size < min(goal.rank + (PROBES // 2 if probes else 2 * PROBES), *A.shape):
            self._grow(None, probes)
        projection = Projection(basis.M, basis.size, goal, np.zeros(0))

        while projection.rank <= most_rank:
            mu = 0.0 if basis.size == A.shape[1] else min(projection.trace_bound, probes.bound if probes else math.inf)
            if projection.rank <= basis.size:
                projection.hopeful.require_digits()
                if projection.suffices(mu):
                    return self._outcome(projection, mu)
            if self.passes >= MAX_PASSES:
                return self._outcome(projection, min(mu, self._any_bound()))

            if probes and self._has_failed(probes, projection):
                self._follow(probes, projection)
                probes = None
            elif self._is_ready(projection, probes):
                probes = probes or self._draw_probes(basis.size)
                self._step(0, probes)
                continue
            elif basis.size + self._block > self._capacity(projection.rank):
                settled = self._settled_count(projection)
                basis.restart(settled or (projection.rank + basis.size) // 2)
                probes = self._draw_probes(basis.size) if settled else None
            else:
                probes = self._grow_until_next_check(projection, probes)
            projection = Projection(basis.M, basis.size, goal, projection.best_values)
        return None

    def _step(self, width: int, probes: Probes | None) -> None:
        product = self._basis.step(width, probes.vectors if probes else None)
        self.passes += 2
        if probes and product is not None:
            probes.advance(product)

    def _grow_until_next_check(self, projection: Projection, probes: Probes | None) -> Probes | None:
        """Returns the probes, unless a larger basis would make fresh ones far quicker."""
        basis = self._basis
        if probes and probes.estimate > _FLAT * projection.ceiling:
            probes = None
        most = min(self._capacity(projection.rank) - self._block, basis.A.shape[1] - 1, 2 * basis.size)
        least = _GROWTH * basis.size
        is_riding = probes is not None and probes.bound > _hoped(probes.estimate, projection)
        self._grow(projection, probes if is_riding else None)
        while basis.size < most and (
            basis.size < least or (not probes and self._likely() > _GROWTH * projection.ceiling)
        ):
            self._grow(projection, None)
        return probes

    def _grow(self, projection: Projection | None, probes: Probes | None) -> None:
        """One block. Of a wider frontier, it takes the directions in which the wanted vectors' residuals lie."""
        basis = self._basis
        self._fill_frontier()
        if projection and basis.frontier > self._block and len(basis.M):
            if projection.M is not basis.M:
                projection = Projection(basis.M, basis.size, projection.goal, projection.best_values)
            V = projection.triplets(projection.rank + PROBES // 2)[2]
            basis.turn_frontier(torch.linalg.svd(V[basis.size :]).U)
        self._step(min(basis.frontier, self._block) if projection else basis.frontier, probes)

    def _follow(self, probes: Probes, projection: Projection) -> None:
        """Take in what the probes have found. A block finds no more copies of a value than its width, so it widens."""
        basis = self._basis
        if len(probes.rows) == basis.size and probes.estimate > projection.ceiling:
            self._block = max(min(2 * self._block, projection.rank), self._block)
        basis.offer(probes.directions)
        self._grow(None, None)

    def _has_failed(self, probes: Probes, projection: Projection) -> bool:
        return probes.estimate >= projection.ceiling or probes.steps > 3 * PROBES + self.passes // 4

    def _is_ready(self, projection: Projection, probes: Probes | None) -> bool:
        """Whether a μ suffices that probes are likely to prove soon."""
        if projection.rank >= projection.size:
            return False
        likely = probes.estimate if probes else self._likely()
        is_quick = probes is not None or likely * (1 + _PATIENCE / self.passes**2) <= projection.ceiling
        return is_quick and projection.suffices(_hoped(likely, projection, _MARGIN / 3 if probes else _MARGIN))

    def _likely(self) -> float:
        """The largest eigenvalue outside the basis, as its newest columns suggest."""
        size = self._basis.size
        newest = self._basis.M[:, size - min(3 * PROBES, size // 2) : size]
        return 1.15 * float(native.eigenpairs(native.gram(newest), 1, vector_count=0)[0])

    def _settled_count(self, projection: Projection) -> int:
        """In a flat spectrum, unconverged Ritz vectors spoil the upper bounds. The number that suffice without them."""
        k = projection.rank
        if k >= len(projection.values):
            return 0
        M = self._basis.ritz_form()[2]
        ritz = M.diagonal().real.numpy() ** 2
        room = (projection.ceiling - ritz[k:]).clip(math.ulp(0))
        coupled = ritz[k:] * torch.linalg.vector_norm(M[k:, len(M) :], dim=1).numpy() ** 2
        with np.errstate(over="ignore"):
            count = k + int((np.cumsum(coupled / room)[:-1] < room[1:]).sum())
        smaller = Projection(truncated(M, count), count, projection.goal, projection.best_values)
        likely = min(ritz[count], ritz[k - 1])
        is_enough = smaller.rank <= count and smaller.suffices(_hoped(likely, smaller))
        return count if is_enough else 0

    def _capacity(self, rank: int) -> int:
        """The columns after which a restart bounds the memory."""
        return 5 * rank + 20 * PROBES + 4 * self._block

    def _fill_frontier(self) -> None:
        basis = self._basis
        if (lacking := min(self._block - basis.frontier, basis.A.shape[1] - len(basis.right))) > 0:
            basis.offer(torch.from_numpy(self.rng.random((lacking, basis.A.shape[1]), np.float32) - 0.5).T)

    def _draw_probes(self, count: int) -> Probes:
        """The risks of all draws add up to less than RISK."""
        self._draws += 1
        risk = RISK / (self._draws * (self._draws + 1))
        gaussian = self.rng.standard_normal((PROBES, self._basis.A.shape[1]), np.float32)
        return Probes(self._basis.right.rows[:count], torch.from_numpy(gaussian).T, risk)

    def _any_bound(self) -> float:
        probes = self._draw_probes(self._basis.size)
        for _ in range(_LAST_PROBE_STEPS):
            self._step(0, probes)
        return probes.bound

    def _outcome(self, projection: Projection, mu: float) -> Outcome:
        basis = self._basis
        k = projection.rank
        U, s, V = projection.triplets(k + max(PROBES, k // 3) + PROBES)
        r = int((s[:k] > torch.finfo(s.dtype).eps * s[:1]).sum())  # the others' vectors are made of rounding
        left = basis.left.times(U[:, :r], by_rows=not self._is_flipped)
        factors = completed(Factors(left, s[:r], basis.right.times(V[:, :r], by_rows=self._is_flipped).mH), k)
        side, vectors = (basis.left, U) if self._is_flipped else (basis.right, V)
        return Outcome(
            factors.transposed() if self._is_flipped else factors,
            projection.enclose(mu),
            projection.residuals(mu, V[:, :k]),
            lambda count: side.times(vectors[:, :count]),
        )


def _hoped(likely: float, projection: Projection, margin: float = _MARGIN) -> float:
    return likely + margin * (projection.ceiling - likely)
