"""One matrix of a stream: solved in the cheapest way that meets the accuracy, and then learned from."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lsketch.placement.coarse import cluster_rows, identity, reassign
from lsketch.sketch.basis import NotFiniteError
from lsketch.sketch.matrix import Dense, Matrix
from lsketch.sketch.thin import LANES
from lsketch.solvers.base import Clusterer, LowRankSolver
from lsketch.solvers.coarse import Coarsening
from lsketch.solvers.converge import PROBES, Converged, Goal, converge
from lsketch.solvers.factors import Factors
from lsketch.solvers.kmeans import lloyd_labels
from lsketch.solvers.residual import energy_of
from lsketch.solvers.scaling import SQUARES_IN_RANGE
from lsketch.solvers.subspace import dense_pass, orthonormal
from lsketch.solvers.two_level import Start, TwoLevel, dense_width, may_round
from lsketch.streaming.state import State

# The estimates are cautious: with this margin the true excess was 0.2 to 0.9 of the accuracy on average.
_MARGIN = 1.5
_MARGIN_ON_B = 1.0  # of that; the dense pass is a further half step
_LOST_SHARE = 0.4  # of Σ lost²/λ, which exceeds the true excess at least twofold
_BLIND_SHARE = 0.3  # of the energy of a direction that must not be missed: the probes catch about half of it

_BINS_PER_RANK = 24
_LEAST_ENTRIES, _LEAST_ROWS_PER_BIN = 1 << 21, 4  # below these a warm start is quicker than two levels
_RECENT, _REMEMBER_EVERY, _LEARN_EVERY = 3, 4, 8
_STRAIN_RATE, _MOST_STRAIN, _REST = 0.2, 0.65, 48
_OFFSETS = 251


def coarse_size(rank: int) -> int:
    return _BINS_PER_RANK * max(rank, 8)


def warm_width(rank: int) -> int:
    return math.ceil((rank + max(14, rank / 2)) / LANES) * LANES


@functools.lru_cache(maxsize=8)
def _noise(seed: int, rows: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Random columns, of which each matrix takes another window of rows: drawing anew would cost more."""
    normal = np.random.default_rng([seed, rows, *b"probes"]).standard_normal((rows + _OFFSETS, PROBES))
    with torch.inference_mode(False):
        return torch.from_numpy(normal).to(device, dtype)


@dataclass
class Step(LowRankSolver, Clusterer):
    """Solves from the state `before`, and leaves what it learned in `after`. It may be tried more than once."""

    safe_range = SQUARES_IN_RANGE

    before: State
    rank: int
    accuracy: float
    seed: int

    def __post_init__(self) -> None:
        self.after, self.passes, self._residual = self.before, 0, self.before.residual

    def factorise(self, A: Matrix, rank: int) -> Factors:
        state, basis, suited = self.before, None, None
        if min(A.shape) <= warm_width(self.rank) + LANES:
            solved = _exactly(A)
        elif state.C and self._suits_two_levels(A) and state.count >= state.rest_until:
            solved, basis, suited = self._in_two_levels(A, state.C)
        else:
            solved = self._from_the_last(A, self._start(A), self._goal(energy_of(A)))
        factors = solved.factors(self.rank)
        self.after, self.passes = (
            replace(state, count=state.count + 1, shape=A.shape, residual=self._residual),
            solved.passes,
        )
        if solved.image.values[0] > 0:
            basis = solved.right(warm_width(self.rank) - PROBES) if basis is None else basis
            self.after = self._learned(A, replace(self.after, basis=basis), factors.U, suited)
        return factors if rank == self.rank else Factors(factors.U[:, :rank], factors.s[:rank], factors.Vt[:rank])

    def labellings(self, A: Matrix, clusters: int, seed: int) -> list[Tensor]:
        U, s, _ = self.factorise(A, self.rank)
        if clusters <= self.rank:
            self.passes += 1  # for the centres
            return [lloyd_labels(U * s.to(U), clusters, seed)]
        self.passes += 7
        return TwoLevel(Coarsening(identity(len(U))), Start(len(U), None, seed)).labellings(A, clusters, seed)

    def _suits_two_levels(self, A: Matrix) -> bool:
        n, d = A.shape
        size = self.before.C.size if self.before.C else coarse_size(self.rank)
        large = n * d >= _LEAST_ENTRIES and n >= _LEAST_ROWS_PER_BIN * size
        return isinstance(A, Dense) and large and size > warm_width(self.rank)

    def _goal(self, energy: float) -> Goal:
        if not math.isfinite(energy):
            raise NotFiniteError
        return Goal(self.rank, energy, _MARGIN * self.accuracy, self.before.residual)

    def _probes(self, rows: int, A: Matrix) -> Tensor:
        offset = self.before.count % _OFFSETS
        return _noise(self.seed, rows, A.dtype, A.device)[offset : offset + rows]

    def _start(self, A: Matrix) -> Tensor:
        d, basis, kept = A.shape[1], self.before.basis, warm_width(self.rank) - PROBES
        if basis is None or basis.shape[1] != kept:
            basis = torch.from_numpy(np.random.default_rng([self.seed, *b"cold"]).standard_normal((d, kept)))
        return orthonormal(torch.cat([basis.to(A.device, A.dtype), self._probes(d, A)], dim=1))

    def _from_the_last(self, A: Matrix, start: Tensor, goal: Goal) -> Converged:
        solved = converge(A, start, goal)
        self._residual = float(goal.residual(solved.image.values, A.dtype) / goal.energy) if goal.energy else math.inf
        return solved

    def _in_two_levels(self, A: Matrix, C: Coarsening) -> tuple[Converged, Tensor, bool]:
        """The result, the wider basis of the iteration on B, and whether C suited the matrix."""
        B, energy, outside = C.probe(A, self._probes(A.shape[0], A))
        goal = self._goal(energy)
        on_B = self._from_the_last(B, self._start(A), goal._replace(excess=_MARGIN_ON_B * goal.excess))
        basis = on_B.right(warm_width(self.rank) - PROBES)
        Q = orthonormal(torch.cat([basis[:, : dense_width(self.rank + PROBES) - PROBES], outside], dim=1))
        image = dense_pass(A, Q, rounded=may_round(np.sqrt(on_B.image.values), self.rank))
        values, k = image.values, self.rank
        lost, lost_by_probes = image.lost(C.sketch.apply(Dense(image.Y)), PROBES)
        hidden = _LOST_SHARE * float((lost[:k] ** 2 / np.maximum(values[:k], 1e-300)).sum())
        allowance = goal.allowance(values, A.dtype)
        if hidden <= allowance and lost_by_probes <= _BLIND_SHARE * (values[k - 1] + 2 * allowance):
            return Converged(image, False, 2), basis, True
        solved = converge(A, Q, goal, image.Y, age=on_B.passes - 1)
        return solved._replace(passes=solved.passes + 1), basis, False

    def _learned(self, A: Matrix, state: State, U: Tensor, suited: bool | None) -> State:
        """`suited` is None if C was not used."""
        count = self.before.count
        if suited is False or count % _REMEMBER_EVERY == 0 or not state.recent:
            state = replace(state, recent=(*state.recent[1 - _RECENT :], U.to(torch.float32, copy=True)))
        if suited is not None:
            strain = state.strain + _STRAIN_RATE * ((not suited) - state.strain)
            if strain > _MOST_STRAIN:
                return replace(state, strain=_MOST_STRAIN / 2, rest_until=count + _REST, C=None)
            state = replace(state, strain=strain)
        if not self._suits_two_levels(A) or state.count < state.rest_until:
            return state
        if state.C is None or suited is False or (count and count % _LEARN_EVERY == 0):
            features = torch.cat([U.to(A.device) for U in state.recent], dim=1)
            if state.C:
                return replace(state, C=Coarsening(reassign(state.C.sketch, features)))
            rng = np.random.default_rng([self.seed, count, *b"bins"])
            return replace(state, C=Coarsening(cluster_rows(features, coarse_size(self.rank), rng)))
        return state


def _exactly(A: Matrix) -> Converged:
    """For a matrix with a side hardly longer than the basis would be."""
    wide = A.shape[0] < A.shape[1]
    everything = torch.eye(min(A.shape), dtype=A.dtype, device=A.device)
    return Converged(dense_pass(A.T if wide else A, everything), wide, 1)
