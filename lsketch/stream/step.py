"""One matrix of a stream: solved from what the last ones taught, and then learned from."""

from dataclasses import replace

import torch
from torch import Tensor

from lsketch.linalg.factors import Factors
from lsketch.matrices.matrix import Matrix
from lsketch.placement.large_sketch import identity, reassign
from lsketch.placement.pooling import free_bins
from lsketch.sketch.coarsening import Coarsening
from lsketch.solvers.base import Clusterer, LowRankSolver
from lsketch.solvers.checked import Checked, suits_two_levels
from lsketch.solvers.kmeans import lloyd_labels
from lsketch.solvers.two_level import Start, TwoLevel
from lsketch.stream.state import State

# These decide only how soon a matrix is solved, never how well.
_RECENT = 3  # matrices whose singular vectors the bins are learned from
_REMEMBER_EVERY = 4
_EASY_PASSES = 3  # a warm start without bins takes about as many
_STRAIN_RATE = 0.2
_STRAIN_TO_LEARN = 0.3  # two hard matrices in a row
_STRAIN_TO_REST = 0.65  # five
_REST = 48  # matrices that are then solved without bins


class Step(LowRankSolver, Clusterer):
    """Solves from the state `before`, and leaves what it learned in `after`. It may be tried more than once."""

    safe_range = Checked.safe_range
    is_checked = True

    def __init__(self, before: State, rank: int, accuracy: float, seed: int, dtype: torch.dtype) -> None:
        self.before = self.after = before
        self.rank = rank
        self.seed = seed
        self.solver = Checked(accuracy, [seed, before.count], dtype, start=lambda A: before.basis)

    def factorise(self, A: Matrix, rank: int) -> Factors:
        passes_before = self.solver.passes
        self.solver.C = self._bins(A)
        factors = U, s, Vt = self.solver.factorise(A, self.rank)
        self.after = replace(self.before, count=self.before.count + 1, shape=A.shape)
        if s.tolist()[0] > 0:
            self.after = self._learned(U, was_hard=self.solver.passes - passes_before > _EASY_PASSES)
        return factors if rank == self.rank else Factors(U[:, :rank], s[:rank], Vt[:rank])

    def shortfall(self, A: Matrix, factors: Factors) -> str | None:
        return self.solver.shortfall(A, factors)

    def labellings(self, A: Matrix, clusters: int, seed: int) -> list[Tensor]:
        U, s, _ = self.factorise(A, self.rank)
        if clusters <= self.rank:
            self.solver.passes += 1  # for the centres
            return [lloyd_labels(U * s.to(U), clusters, seed)]
        self.solver.passes += 7
        return TwoLevel(Coarsening(identity(len(U))), Start(len(U), None, seed)).labellings(A, clusters, seed)

    def _bins(self, A: Matrix) -> Coarsening | None:
        C = self.before.C
        if self.before.count < self.before.rest_until:
            return None
        return C if C and suits_two_levels(A, C.size, self.rank) else free_bins(A, self.rank)

    def _learned(self, U: Tensor, was_hard: bool) -> State:
        C = self.solver.C
        state = replace(self.after, basis=self.solver.basis)
        if (C and was_hard) or self.before.count % _REMEMBER_EVERY == 0 or not state.recent:
            parts = (U.real, U.imag) if U.is_complex() else (U,)
            recent = (*state.recent, *(part.to(torch.float32, copy=True) for part in parts))
            state = replace(state, recent=recent[-_RECENT:])
        if C is None:
            return state
        strain = state.strain + _STRAIN_RATE * (was_hard - state.strain)
        if strain > _STRAIN_TO_REST:
            return replace(state, C=None, strain=0.0, rest_until=state.count + _REST)
        if C.width != len(U):  # pooled columns are made anew for each matrix
            return replace(state, strain=strain)
        if was_hard and strain > _STRAIN_TO_LEARN:
            C = Coarsening(reassign(C.sketch, torch.cat([recent.to(U.device) for recent in state.recent], dim=1)))
        return replace(state, C=C, strain=strain)
