"""A model's default solver: two passes, of which the second carries a few probes, and more only if those call for it.

The probes estimate the excess, and prove nothing: an `accuracy` gives bounds. docs/solvers.md has the reasoning.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.basis import orthonormal, row_basis
from lsketch.linalg.factors import Factors, truncate
from lsketch.linalg.scaling import SQUARES_IN_RANGE, require_resolved, require_squarable
from lsketch.operators.matrix import Matrix
from lsketch.sketch.base import Sketch
from lsketch.solvers.base import Clusterer, LowRankSolver, Result
from lsketch.solvers.kmeans import lloyd_labels
from lsketch.solvers.two_level import TwoLevel, dense_width

PROBES = 16  # eight would fall far short by chance, on one matrix with a new direction in some hundreds
_PAIRS = np.triu_indices(PROBES, 1)
_SAMPLED_ROWS = 96
_POWER_STEPS = 3
_SAMPLING_MARGIN = 1.25  # by which a direction may be stronger than the sampled rows show
_SPARE_MARGIN = 2  # by which a spare vector may gain more than the probes show, and so overtake the k-th
_TYPICAL_SPREAD = 2  # by which the probes may overestimate a typical squared value
_MOST_ESTIMATE = 0.005  # of the excess, which can be three times its estimate
_MOST_MENDED = 5  # times that estimate, up to which one more round is tried
_RESIDUAL_ROUNDING = 4  # roundings of ‖A‖_F, which are left of A − X where A has rank k
_FLOOR = 1e-15  # of the longest row's squared norm, so that no row's weight overflows
_SUM_ROUNDING = 64  # roundings of a row's squared norm


class Probing:
    """What one model's checks share.

    Attributes:
        faint_rows: the rows of A that the solver's start hardly sees.
        quantiles: one from each of _SAMPLED_ROWS equal parts of [0, 1), at which rows are sampled.
    """

    def __init__(self, width: int, seed: int, faint_rows: np.ndarray) -> None:
        rng = np.random.default_rng([seed, *b"signs"])
        self.faint_rows = faint_rows
        self._signs = rng.choice(np.array([-1, 1], np.float32), (PROBES, width))
        self.quantiles = (np.arange(_SAMPLED_ROWS) + rng.random(_SAMPLED_ROWS)) / _SAMPLED_ROWS
        self._resident: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def signs(self, like: Tensor) -> Tensor:
        """Ωᵀ, of shape (PROBES, d)."""
        key = like.device, like.dtype
        if key not in self._resident:
            self._resident[key] = torch.from_numpy(self._signs).to(like)
        return self._resident[key]


class Check(NamedTuple):
    """Y = A Q for a basis Q, the factors in it, and the estimates of what Σ s² could still gain."""

    Y: Tensor
    factors: Factors
    gain_by_turning: float
    gain_by_swapping: float
    allowed: float

    @property
    def suffices(self) -> bool:
        return not max(self.gain_by_turning, self.gain_by_swapping) > self.allowed

    @property
    def is_near(self) -> bool:
        """Whether no direction is missing outright, and those found need to turn only a little."""
        return max(self.gain_by_turning / _MOST_MENDED, self.gain_by_swapping) <= self.allowed


@dataclass
class SelfChecked(LowRankSolver, Clusterer):
    """Solves one matrix, from the basis that the two-level solver or the paper's sketch gives.

    Attributes:
        with_bounds: the checked solver, which takes over if four passes do not suffice either.
        has_failed: whether the two passes did not suffice.
    """

    safe_range = SQUARES_IN_RANGE

    first: TwoLevel | Sketch
    probing: Probing
    with_bounds: Callable[[Matrix, int], Result]
    least_rank: int  # of k-means
    has_failed: bool = False

    def factorise(self, A: Matrix, rank: int) -> Factors:
        found = self._few_passes(A, rank)
        return (found or self.with_bounds(A, rank)).factors

    def labellings(self, A: Matrix, clusters: int, seed: int) -> list[Tensor]:
        rank = min(max(clusters, self.least_rank), *A.shape)
        found = self._few_passes(A, rank)
        points = found.Y if found else A.matmat(self.with_bounds(A, rank).wider(dense_width(rank)))
        return [lloyd_labels(points, clusters, seed)]

    def _few_passes(self, A: Matrix, rank: int) -> Check | None:
        """Two, or four if the basis is only a little off. None if those do not suffice."""
        if isinstance(self.first, TwoLevel):
            B = self.first.C.apply(A)
            Q = self.first.basis(A, B, rank)
        else:
            B, Q = None, row_basis(self.first.apply(A)).rows.mH.to(A.dtype)
        rows = _on_host(A.squared_row_norms())
        check = self._check(A, B, rows, Q, rank)
        self.has_failed = not check.suffices
        if self.has_failed and check.is_near:
            check = self._check(A, B, rows, orthonormal(A.T.matmat(orthonormal(check.Y))), rank)
        return check if check.suffices else None

    def _check(self, A: Matrix, B: Matrix | None, rows: np.ndarray, Q: Tensor, rank: int) -> Check:
        """`rows` are the squared norms of A's."""
        signs = self.probing.signs(like=Q)
        Y, probes = A.matmat(torch.cat([Q.T, signs]).T).tensor_split([Q.shape[1]], dim=1)
        U, s, Vt = truncate(Y, Q.mH, max(rank, min(Q.shape[1], dense_width(rank))), Y.dtype)
        native.add_matmul(probes, U, (s[:, None] * native.matmul(Vt, signs.T)).to(U), -1)
        values = _on_host(s) ** 2
        gram = _on_host(native.gram(torch.cat([U.T, probes.T]).T))
        squared_norm, residual = rows.sum(), gram.diagonal()[-PROBES:].real.sum() / PROBES
        require_squarable(math.sqrt(squared_norm))
        require_resolved(A, values[0] ** 0.5, values[rank - 1] ** 0.5)
        tail = residual + values[rank:].sum()
        allowed = _MOST_ESTIMATE * tail + (_RESIDUAL_ROUNDING * torch.finfo(A.dtype).eps) ** 2 * squared_norm
        missed = self._strongest_missed(A, B, Q, Y, rows)
        typical = _typical_squared_value(gram[-PROBES:, -PROBES:], residual)
        gain_by_turning = _gain_by_turning(values, rank, gram, max(typical, missed))
        gain_by_swapping = max(missed, typical / _TYPICAL_SPREAD) - values[rank - 1]
        factors = Factors(U[:, :rank].clone(), s[:rank].clone(), Vt[:rank].clone())
        return Check(Y, factors, gain_by_turning, gain_by_swapping, allowed)

    def _strongest_missed(self, A: Matrix, B: Matrix | None, Q: Tensor, Y: Tensor, rows: np.ndarray) -> float:
        """Estimate the squared value of a direction that Q lacks outright."""
        rounding = _SUM_ROUNDING * torch.finfo(A.dtype).eps * rows
        outside = rows - _on_host(native.squared_row_norms(Y, A.dtype.to_real()))
        certain = outside - rounding
        in_rows = max(certain.max(), certain[self.probing.faint_rows].sum())
        if B is A or not rows.any():
            return in_rows
        outside = np.maximum(outside, rounding + _FLOOR * rows.max())
        return max(in_rows, _SAMPLING_MARGIN * self._strongest_hidden(A, B, Q, outside))

    def _strongest_hidden(self, A: Matrix, B: Matrix | None, Q: Tensor, outside: np.ndarray) -> float:
        """Find the top direction of what C hides in a sample of rows, and estimate A's squared value along it.

        Rows are drawn by their squared norms `outside` Q, as in Frieze, Kannan and Vempala, "Fast Monte-Carlo
        algorithms for finding low-rank approximations" (2004). Without a small copy B, all of a row counts as hidden.
        """
        totals = outside.cumsum()
        drawn = totals.searchsorted(self.probing.quantiles * totals[-1], side="right")
        index = torch.from_numpy(drawn).to(A.device)
        hidden = sample = A.rows(index, A.dtype)
        if B is not None and isinstance(self.first, TwoLevel):
            C = self.first.C.bins(A.device)
            seen = B.rows(C.positions.index_select(0, index), A.dtype)
            hidden = sample.addcmul(seen, C.values.index_select(0, index)[:, None], value=-1)
        weights = torch.from_numpy(1 / outside[drawn]).to(sample)
        hidden_adjoint, Q_adjoint = hidden.mH, Q.mH
        direction = self.probing.signs(like=Q)[0]
        direction = direction.addmv(Q, Q_adjoint.mv(direction), alpha=-1)
        for _ in range(_POWER_STEPS):
            direction = hidden_adjoint.mv(hidden.mv(direction).mul_(weights))
            direction.addmv_(Q, Q_adjoint.mv(direction), alpha=-1)
        along, found = (_on_host(vector).astype(complex) for vector in (sample.mv(direction), direction))
        squared_length = np.vdot(found, found).real or 1
        return np.vdot(along, along / outside[drawn]).real / squared_length * totals[-1] / _SAMPLED_ROWS


def _typical_squared_value(gram: np.ndarray, squared_norm: float) -> float:
    """Estimate Σσ⁴ / Σσ² of a matrix from the Gram matrix of its products with the probes."""
    products = gram[_PAIRS]
    return np.vdot(products, products).real / len(products) / (squared_norm or 1)


def _gain_by_turning(values: np.ndarray, rank: int, gram: np.ndarray, outside: float) -> float:
    """Estimate what the top `rank` values would gain if each right vector turned towards Rᴴu, and all then mixed anew.

    R is what all the `values` leave of A, `gram` is that of [U, R Ω], and `outside` is R's squared value along Rᴴu.
    """
    probed = gram[: len(values), len(values) :]
    couplings = np.vecdot(probed, probed).real
    gaps = np.maximum(values - outside, 0)
    gains = (np.hypot(gaps, np.sqrt(4 * values * couplings / PROBES)) - gaps) / 2
    gains[rank:] *= _SPARE_MARGIN
    turns = probed * np.sqrt(gains / np.where(couplings > 0, couplings, 1))[:, None]
    mixed = np.linalg.eigvalsh(np.diag(values) + turns @ turns.conj().T)[::-1]
    return min((mixed - values)[:rank].sum(), gains.sum())  # the second is free of σ₁²'s rounding


def _on_host(X: Tensor) -> np.ndarray:
    return X.numpy(force=True)
