"""The checked solver's driver: block Lanczos, until an enclosure of the singular values meets the goal.

docs/promise.md has the method. The start and the `Schedule` change the cost, and never the truth of the bounds.
"""

import math

import numpy as np
import torch
from torch import Tensor

from lsketch.linalg.bidiagonalization import Bidiagonalization
from lsketch.linalg.enclosure import Goal, Outcome, Projection
from lsketch.linalg.factors import Factors, completed
from lsketch.linalg.probes import PROBES, Probes
from lsketch.linalg.scaling import require_squarable
from lsketch.linalg.schedule import Schedule, start_width
from lsketch.operators.operator import Operator

RISK = 1e-4  # of a wrong bound, in one solve
MAX_PASSES = 2000
_LAST_PROBE_STEPS = 16  # that find a bound to report, once the passes are used up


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
