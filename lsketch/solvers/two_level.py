"""The two-level solver: subspace iteration on the small copy B = C A, then one narrow dense pass over A.

Choose it wherever A can be read twice. It cannot work in one pass, and it sees only what C keeps of A: `self_checked`
or a guard covers matrices whose rows cancel in C's bins.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lsketch.linalg.basis import orthonormal
from lsketch.linalg.factors import Factors
from lsketch.linalg.scaling import SQUARES_IN_RANGE
from lsketch.linalg.subspace import improve, leading_directions, subspace_iteration
from lsketch.operators.matrix import Matrix
from lsketch.sketch.base import Sketch
from lsketch.sketch.coarsening import Coarsening
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.sketches import Sketches
from lsketch.solvers.base import Clusterer, LowRankSolver
from lsketch.solvers.kmeans import lloyd_labels, projected_labels
from lsketch.solvers.multi_pass import multi_pass_svd

_TILE = 8  # columns that a product takes at a time
_FAINT = 1 / 16  # of a bin's mean squared weight in G


def _whole_tiles(count: float) -> int:
    return math.ceil(count / _TILE) * _TILE


def dense_width(rank: int) -> int:
    """w, the directions of the dense pass: a few more than k."""
    return _whole_tiles(rank + max(2, rank // 16))


def coarse_width(rank: int) -> int:
    """The directions that the iteration on B starts with."""
    return dense_width(rank) + max(16, _whole_tiles(dense_width(rank) / 2))


def finish_on(A: Matrix, Q: Tensor, rank: int, passes: int) -> Factors:
    """The factors after `passes` dense passes from orthonormal columns Q. The last ones keep the best few of them."""
    narrow = dense_width(rank)
    while passes > 2:
        Q = orthonormal(improve(A, Q, narrow if passes == 3 else Q.shape[1]))
        passes -= 2
    return subspace_iteration(A, Q, rank, passes, lambda Y: leading_directions(Y, narrow))


class Start:
    """G (g, M): the iteration starts from the rows of G B. One that was not learned is random, and gets more rounds."""

    def __init__(self, size: int, learned: Sketch | None, seed: int) -> None:
        self.size, self.seed = size, seed
        self._learned = None if learned is None else learned.to_dense().cpu().float()
        self.rounds = 2 if learned is None else 1
        self._resident: dict[tuple[int, torch.device], Tensor] = {}

    def columns(self, count: int, device: torch.device) -> Tensor:
        """The first `count` rows of G as columns, filled up with random ones."""
        if (count, device) not in self._resident:
            rows = torch.from_numpy(np.random.default_rng([self.seed, *b"start"]).standard_normal((count, self.size)))
            if self._learned is not None:
                rows[: len(self._learned)] = self._learned[:count]
            self._resident[count, device] = rows.T.float().contiguous().to(device)
        return self._resident[count, device]


@dataclass(frozen=True)
class TwoLevel(LowRankSolver, Clusterer):
    """`passes` − 2 half steps of subspace iteration on A itself follow those on B, from a wider basis.

    Attributes:
        beside: a classical sketch whose rows join the basis: the guard "mixed".
        rival: a classical sketch that solves too, after which the better result is kept: the guard "check".
        least_width: the directions that k-means gets, however few its clusters.
    """

    safe_range = SQUARES_IN_RANGE

    C: Coarsening
    start: Start
    passes: int = 2
    beside: Sketch | None = None
    rival: Sketch | None = None
    least_width: int = 1

    @classmethod
    def of(cls, sketches: Sketches, rank: int, seed: int) -> "TwoLevel":
        """The solver of the learned C. Without one, V serves, which is also large and groups similar rows."""
        C, G, (m, n) = sketches.C, sketches.G, sketches.S.shape
        if not isinstance(C, CountSketch):
            C = sketches.V
            if not (isinstance(C, CountSketch) and C.shape[0] >= min(m, n)):
                C = CountSketch.embedding(10 * m, n, np.random.default_rng([seed, *b"coarse"]))
            C = C.orthonormalised()
        return cls(Coarsening(C), Start(C.shape[0], G, seed), least_width=rank)

    def guarded(self, guard: str | None, classical: Sketch) -> "TwoLevel":
        return replace(self, beside=classical) if guard == "mixed" else replace(self, rival=classical)

    def faint_rows(self) -> np.ndarray:
        """The rows of A on which the start has almost no weight, as on those that were zero in training."""
        weights = self.start.columns(coarse_width(self.least_width), torch.device("cpu")).square().sum(dim=1).numpy()
        return np.flatnonzero(weights[self.C.sketch.positions.cpu().numpy()] < _FAINT * weights.mean())

    def first_columns(self, B: Matrix, rank: int) -> Tensor:
        """(G B)ᴴ, the most important first."""
        return B.T.matmat(self.start.columns(min(coarse_width(rank), *B.shape), B.device))

    def basis(self, A: Matrix, B: Matrix, rank: int) -> Tensor:
        """Orthonormal columns Q (d, w) near A's top right singular vectors."""
        Z = orthonormal(self.first_columns(B, rank), rough=True)
        count = Z.shape[1]
        for _ in range(self.start.rounds - 1):
            Z = orthonormal(improve(B, Z, count), rough=True)
        Z = improve(B, Z, dense_width(rank) if self.passes == 2 else count)
        if self.beside is not None:
            Z = torch.cat([Z, self.beside.apply(A).mH], dim=1)
        return orthonormal(Z)

    def factorise(self, A: Matrix, rank: int) -> Factors:
        factors = finish_on(A, self.basis(A, self.C.apply(A), rank), rank, self.passes - 1)
        if self.rival is None:
            return factors
        return max(factors, multi_pass_svd(self.rival, A, rank, self.passes), key=Factors.kept_energy)

    def labellings(self, A: Matrix, clusters: int, seed: int) -> list[Tensor]:
        Q = self.basis(A, self.C.apply(A), max(clusters, self.least_width))
        labels = lloyd_labels(A.matmat(Q), clusters, seed)
        return [labels] if self.rival is None else [labels, projected_labels(self.rival, A, clusters, seed)]
