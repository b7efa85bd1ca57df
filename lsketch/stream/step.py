"""One matrix of a stream: solved from the last one's singular vectors, and then learned from."""

from dataclasses import replace

import torch
from torch import Tensor

from lsketch.linalg.factors import Factors
from lsketch.linalg.scaling import SQUARES_IN_RANGE
from lsketch.linalg.schedule import start_width
from lsketch.operators.matrix import Matrix
from lsketch.operators.operator import Operator
from lsketch.placement.large_sketch import identity
from lsketch.sketch.coarsening import Coarsening
from lsketch.solvers.base import Clusterer, Result
from lsketch.solvers.checked import Checked
from lsketch.solvers.kmeans import lloyd_labels
from lsketch.solvers.two_level import Start, TwoLevel
from lsketch.stream.state import State

_RECENT = 3  # matrices whose left singular vectors `to_model` learns from
_REMEMBER_EVERY = 4


class Step(Clusterer):
    """Solves from the state `before`, and leaves what it learned in `after`. It may be tried more than once."""

    safe_range = SQUARES_IN_RANGE

    def __init__(self, before: State, rank: int, accuracy: float, seed: int, dtype: torch.dtype) -> None:
        self.before = self.after = before
        self.rank = rank
        self.passes = 0
        self._solver = Checked(accuracy, [seed, before.count], dtype)
        if before.basis is not None:
            self._solver.start = lambda A: before.basis

    def decompose(self, A: Operator, rank: int) -> Result:
        result = self._solver.decompose(A, self.rank)
        U, s, Vt = result.factors
        self.passes = result.bounds.passes
        self.after = replace(self.before, count=self.before.count + 1, shape=A.shape)
        if s.tolist()[0] > 0:
            self.after = replace(self.after, basis=result.wider(start_width(self.rank)), recent=self._with_recent(U))
        return result._replace(factors=Factors(U[:, :rank], s[:rank], Vt[:rank]), bounds=result.bounds.first(rank))

    def labellings(self, A: Matrix, clusters: int, seed: int) -> list[Tensor]:
        U, s, _ = self.decompose(A, self.rank).factors
        if clusters <= self.rank:
            self.passes += 1  # for the centres
            return [lloyd_labels(U * s.to(U), clusters, seed)]
        self.passes += 7
        return TwoLevel(Coarsening(identity(len(U))), Start(len(U), None, seed)).labellings(A, clusters, seed)

    def _with_recent(self, U: Tensor) -> tuple[Tensor, ...]:
        recent = self.before.recent
        if recent and self.before.count % _REMEMBER_EVERY:
            return recent
        parts = (U.real, U.imag) if U.is_complex() else (U,)
        return (*recent, *(part.to(torch.float32, copy=True) for part in parts))[-_RECENT:]
