"""A model's default solver: two passes, of which the second carries a few probes, and more only if those call for it.

The probes estimate the excess, and prove nothing: an `accuracy` gives bounds. docs/solvers.md has the reasoning.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.basis import NotFiniteError, row_basis
from lsketch.linalg.factors import Factors
from lsketch.linalg.scaling import SQUARES_IN_RANGE, require_resolved
from lsketch.linalg.subspace import projected
from lsketch.operators.matrix import Dense, Matrix
from lsketch.sketch.base import Sketch
from lsketch.solvers.base import Clusterer, LowRankSolver, Result
from lsketch.solvers.checked import DEFAULT_ACCURACY, Checked
from lsketch.solvers.kmeans import lloyd_labels
from lsketch.solvers.two_level import TwoLevel, dense_width

PROBES = 8
_PAIRS = np.triu_indices(PROBES, 1)
_MOST_ESTIMATE = 0.005  # of the excess, which can be three times its estimate
_DEVIATIONS = 2.5  # by which the probes may fall short of a squared norm before that counts
_RESIDUAL_ROUNDING = 4  # roundings of ‖A‖_F, which are left of A − X where A has rank k
_SUM_ROUNDING = 64  # roundings of a squared norm


class Probing:
    """What one model's checks share: Ωᵀ (PROBES, d) of random signs, and the rows of A that its start hardly sees."""

    def __init__(self, width: int, seed: int, faint_rows: np.ndarray) -> None:
        self.faint_rows = faint_rows
        self._signs = np.random.default_rng([seed, *b"signs"]).choice(np.array([-1, 1], np.float32), (PROBES, width))
        self._resident: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def signs(self, like: Tensor) -> Tensor:
        key = like.device, like.dtype
        if key not in self._resident:
            self._resident[key] = torch.from_numpy(self._signs).to(like)
        return self._resident[key]


class Evidence(NamedTuple):
    """What the probes show of R = A − X. The first pass saw only B = C A, and so nothing of H = R − CᵀC R.

    Attributes:
        values: s², of shape (k,).
        whole, hidden: the Gram matrices of [U, R Ω], and of what C loses of that.
        squared_norm, hidden_squared_norm: ‖A‖²_F, and what ‖B‖²_F lacks of it.
        in_rows: the squared norm of R's longest row, or of all the rows that the start hardly sees, if that is more.
        epsilon: of the products.
    """

    values: np.ndarray
    whole: np.ndarray
    hidden: np.ndarray
    squared_norm: float
    hidden_squared_norm: float
    in_rows: float
    epsilon: float

    def is_good(self) -> bool:
        residual = self.whole[-PROBES:, -PROBES:].trace().real / PROBES
        allowed = _MOST_ESTIMATE * residual + (_RESIDUAL_ROUNDING * self.epsilon) ** 2 * self.squared_norm
        gain_by_swapping = max(self._strongest_hidden(), self.in_rows) - self.values[-1]
        return max(self._gain_by_turning(residual), gain_by_swapping) <= allowed

    def _gain_by_turning(self, residual: float) -> float:
        """What Σ s² would gain if each right vector turned towards Rᴴu, along which R has its typical strength."""
        k = len(self.values)
        couplings = np.vecdot(self.whole[:k, k:], self.whole[:k, k:]).real / PROBES
        gaps = self.values - _schatten(self.whole[k:, k:]) ** 2 / (residual or 1)
        return (np.hypot(gaps, np.sqrt(4 * self.values * couplings)) - gaps).sum() / 2

    def _strongest_hidden(self) -> float:
        """About ‖H‖₂²: how far one direction stands out among the probes, plus what they lack of the exact ‖H‖²_F."""
        k = len(self.values)
        gram = self.hidden[k:, k:]
        *bulk, top = (np.linalg.eigvalsh(gram) / PROBES).tolist()
        exact = self.hidden_squared_norm - self.hidden.diagonal()[:k].real @ self.values
        noise = _DEVIATIONS * (2 / PROBES) ** 0.5 * _schatten(gram) + _SUM_ROUNDING * self.epsilon * self.squared_norm
        return top - sum(bulk) / len(bulk) + max(exact - top - sum(bulk) - noise, 0)


def _schatten(gram: np.ndarray) -> float:
    """An estimate of √Σσ⁴ of a matrix, from the Gram matrix of its products with the probes."""
    products = gram[_PAIRS]
    return (np.vdot(products, products).real / len(products)) ** 0.5


@dataclass
class SelfChecked(LowRankSolver, Clusterer):
    """Solves one matrix, from the basis that the two-level solver or the paper's sketch gives.

    Attributes:
        has_failed: whether the two passes did not suffice.
    """

    safe_range = SQUARES_IN_RANGE

    first: TwoLevel | Sketch
    probing: Probing
    seed: int
    least_rank: int  # of k-means
    has_failed: bool = False

    def factorise(self, A: Matrix, rank: int) -> Factors:
        Q, _, factors = self._two_passes(A, rank)
        return self._go_on(A, rank, Q).factors if self.has_failed else factors

    def labellings(self, A: Matrix, clusters: int, seed: int) -> list[Tensor]:
        rank = min(max(clusters, self.least_rank), *A.shape)
        Q, points, _ = self._two_passes(A, rank)
        if self.has_failed:
            points = A.matmat(self._go_on(A, rank, Q).wider(dense_width(rank)))
        return [lloyd_labels(points, clusters, seed)]

    def _two_passes(self, A: Matrix, rank: int) -> tuple[Tensor, Tensor, Factors]:
        """The basis Q, A Q, and the factors in it."""
        if isinstance(self.first, TwoLevel):
            B = self.first.C.apply(A)
            Q = self.first.basis(A, B, rank)
        else:
            B, Q = None, row_basis(self.first.apply(A)).rows.mH.to(A.dtype)
        signs = self.probing.signs(like=Q)
        Y, probes = A.matmat(torch.cat([Q.T, signs]).T).tensor_split([Q.shape[1]], dim=1)
        U, s, Vt = factors = projected(Y, Q, rank)
        native.add_matmul(probes, U, (s[:, None] * native.matmul(Vt, signs.T)).to(U), -1)
        evidence = self._evidence(A, B, Y, s, torch.cat([U.T, probes.T]).T)
        require_resolved(A, evidence.values[0] ** 0.5, evidence.values[-1] ** 0.5)
        self.has_failed = not evidence.is_good()
        return Q, Y, factors

    def _evidence(self, A: Matrix, B: Matrix | None, Y: Tensor, s: Tensor, columns: Tensor) -> Evidence:
        """Without a small copy B, all of R counts as hidden."""
        epsilon = torch.finfo(A.dtype).eps
        rows = _on_host(A.squared_row_norms())
        whole = hidden = _on_host(native.gram(columns))
        squared_norm = hidden_squared_norm = rows.sum()
        if not math.isfinite(squared_norm + whole.trace().real):
            raise NotFiniteError
        if B is not None and isinstance(self.first, TwoLevel):
            seen = self.first.C.apply(Dense(columns), notes_norms=False).tensor()
            hidden = whole - _on_host(native.gram(seen))
            hidden_squared_norm = squared_norm - B.squared_norm()
        outside = rows * (1 - _SUM_ROUNDING * epsilon) - _on_host(native.squared_row_norms(Y, A.dtype.to_real()))
        in_rows = max(outside.max(), outside[self.probing.faint_rows].sum())
        return Evidence(_on_host(s) ** 2, whole, hidden, squared_norm, hidden_squared_norm, in_rows, epsilon)

    def _go_on(self, A: Matrix, rank: int, Q: Tensor) -> Result:
        start = Q if Q.shape[1] else None
        return Checked(DEFAULT_ACCURACY, [self.seed], A.dtype, lambda _: start, may_pool=False).decompose(A, rank)


def _on_host(X: Tensor) -> np.ndarray:
    return X.numpy(force=True)
