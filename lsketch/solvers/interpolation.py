"""The one-pass solver for an accumulator's small sketches. Choose it where V and W are learned, and W is no identity.

Algorithm 1 confines its result to the spans of A Rᵀ and S A, and uses V A Wᵀ only to fit the core between them. But a
learned V and W see much of A itself. Let V̄ be orthonormal rows that span V's and S's, and W̄ likewise for W and R. Then
M = V̄ A W̄ᵀ is known exactly, and A ≈ L M Nᴴ, where L = V̄ᵀ + (I − V̄ᵀV̄) Y (V̄ Y)⁺ for Y = A Rᵀ, and N is its like for
(S A)ᴴ. So L carries what V̄ sees of a column to the rows that it does not see, by a ridge regression on Y's columns.
Without V, W and the ridge this is the generalised Nyström approximation Y (S Y)⁺ S A.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lsketch.linalg.basis import NOISE_ROUNDINGS, NotFiniteError, row_basis
from lsketch.linalg.factors import Factors, top_triplets, truncate
from lsketch.operators.matrix import Dense
from lsketch.precision import widened
from lsketch.sketch.base import Sketch, StackedSketch
from lsketch.sketch.sketches import Sketches

_DEPENDENT = 1e-10  # an eigenvalue of the unit rows' Gram matrix below this is a row that others span
_GRAM_COLUMNS = 256  # formed at a time


class Products(NamedTuple):
    """All that one pass keeps of A: S A, A Rᵀ and V A Wᵀ."""

    SA: Tensor
    AR: Tensor
    core: Tensor


@dataclass(frozen=True)
class _Side:
    """V on top of S, or W on top of R. `whitening @ rows` is orthonormal, and `units` scale each row to norm 1."""

    rows: StackedSketch
    whitening: Tensor
    units: Tensor

    @classmethod
    def of(cls, core: Sketch, own: Sketch) -> "_Side":
        rows = StackedSketch(core, own)
        identity = torch.eye(rows.shape[0], dtype=torch.float64, device="cpu")
        gram = torch.cat(
            [rows.apply(Dense(rows.transposed_times(part))) for part in identity.split(_GRAM_COLUMNS, 1)], 1
        )
        units = gram.diagonal().rsqrt().nan_to_num(posinf=0)
        values, vectors = torch.linalg.eigh(units[:, None] * gram * units)
        kept = values > _DEPENDENT
        return cls(rows, (vectors[:, kept] * values[kept].rsqrt()).T * units, units[core.shape[0] :])

    def coordinates(self, sketched: Tensor) -> Tensor:
        """V̄ Z, from the stacked rows' product with Z."""
        return self.whitening.to(sketched) @ sketched

    def lifted(self, coordinates: Tensor) -> Tensor:
        """V̄ᵀ times them."""
        return self.rows.transposed_times(self.whitening.to(coordinates).T @ coordinates)


class _Interpolator:
    """L, with the Cholesky factor of LᴴL."""

    def __init__(self, side: _Side, Y: Tensor, rank: int, ridge: float, noise: float) -> None:
        self.side = side
        seen = side.coordinates(side.rows.apply(Dense(Y)))
        self.unseen = Y - side.lifted(seen)
        if not torch.linalg.matrix_norm(Y).isfinite():
            raise NotFiniteError
        triangle = torch.linalg.qr(self.unseen, mode="r").R  # a Gram matrix would lose all but a large offset
        spectrum = torch.linalg.svdvals(torch.cat([seen, triangle]))
        beyond_rank = spectrum[rank : rank + 1].sum() ** 2  # nil for a matrix of that rank, which stays exact
        U, s, Vt = torch.linalg.svd(seen, full_matrices=False)
        inverses = torch.where(s > noise * spectrum[0], s / (s**2 + ridge * beyond_rank), 0)
        self.regression = (Vt.mH * inverses) @ U.mH
        carried = triangle @ self.regression
        gram = carried.mH @ carried
        gram.diagonal().add_(1 + torch.finfo(torch.float64).eps * gram.diagonal().real.sum())
        self.factor = torch.linalg.cholesky(gram, upper=True)

    def orthonormal_times(self, X: Tensor) -> Tensor:
        """L, with its columns made orthonormal, times X."""
        X = torch.linalg.solve_triangular(self.factor, X.to(self.factor.dtype), upper=True)
        return self.side.lifted(X) + self.unseen @ (self.regression @ X)


@dataclass(frozen=True)
class Interpolation:
    """`ridge` is a share of the squared singular value of Y that follows the first `rank`."""

    left: _Side
    right: _Side
    rank: int
    ridge: float

    @classmethod
    def of(cls, sketches: Sketches, rank: int, ridge: float) -> "Interpolation":
        assert sketches.W is not None
        return cls(_Side.of(sketches.V, sketches.S), _Side.of(sketches.W, sketches.R), rank, ridge)

    def solve(self, products: Products, rank: int) -> Factors:
        dtype = products.SA.dtype
        SA, AR, core = map(widened, products)
        V = self.left.rows.parts[0]
        stacked = torch.cat([torch.cat([core, V.apply(Dense(AR))], dim=1), self.right.rows.apply(Dense(SA.T)).T])
        M = self.right.coordinates(self.left.coordinates(stacked).T).T
        noise = NOISE_ROUNDINGS * torch.finfo(dtype).eps
        L = _Interpolator(self.left, AR * self.right.units.to(AR), self.rank, self.ridge, noise)
        N = _Interpolator(self.right, SA.mH * self.left.units.to(SA), self.rank, self.ridge, noise)
        small = L.factor @ M @ N.factor.mH
        is_tall = small.shape[0] >= small.shape[1]
        P, s, Ot = top_triplets(small, rank, dtype) if is_tall else top_triplets(small.mH, rank, dtype).transposed()
        rows = N.orthonormal_times(Ot.mH).mH
        basis = row_basis(rows).rows
        return truncate((L.orthonormal_times(P) * s) @ (rows @ basis.mH), basis, rank, dtype)
