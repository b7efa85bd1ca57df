"""When block Lanczos grows its basis, restarts and probes. Every choice here changes only the cost of a solve."""

import math

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.bidiagonalization import Bidiagonalization, truncated
from lsketch.linalg.enclosure import Projection
from lsketch.linalg.probes import PROBES, Probes
from lsketch.operators.operator import Operator

_GROWTH = 1.15  # of the basis between two checks, each of which solves small eigenproblems
_MARGIN = 0.5  # of the way from the likely μ to the ceiling: the room that the probes get
_PATIENCE = 16  # probes take about √(_PATIENCE / gap) steps, which should not be more than the passes so far
_FLAT = 0.7  # of the ceiling: a μ above it marks a flat spectrum


def start_width(rank: int, reads_are_dear: bool = False) -> int:
    """The columns of a start that repay their products, in whole tiles. More leave the probes less to do."""
    return math.ceil((rank + max(8, rank / 3)) / 8) * 8 * (2 if reads_are_dear else 1)


class Schedule:
    """A `basis` for A, whose first frontier holds the `start` and random columns up to a whole `block`."""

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
