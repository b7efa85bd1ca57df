"""Orthonormal bases: for the columns of a tall matrix, and for the rows of a wide one whose rank is in doubt.

They come from Cholesky factors of the Gram matrix, as in Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, "Shifted
Cholesky QR". Whatever that cannot vouch for takes Householder QR or an SVD. The small matrices are factored on the CPU,
since waiting for a device's Gram matrix takes far less time than its own factorizations do.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.native.torch_forms import householder_qr, thin_svd
from lsketch.precision import is_single, widened

# A Cholesky basis is orthonormal to about 1e-16 times the squared condition number. Up to this bound that is
# float32's precision after one round and float64's after two.
_MAX_SQUARED_CONDITION = 1e9
# Directions below this many roundings of the input's precision are noise from forming it, not rank.
NOISE_ROUNDINGS = 16
# How far a result may magnify the rounding of the Gram matrix that it comes from.
PRECISE = 8.0
_ROUGH = 1e4  # orthonormal to three digits in float32, which is enough between two products
_ROUNDS = 3
# In roundings of a diagonal entry: the least pivot, and the shift that makes an indefinite Gram matrix safe to factor.
_LEAST_PIVOT, _SHIFT = 1, 100
MOST_GROWTH = 16
MOST_SQUARED = 1e150  # the largest value that float64 can square and sum


class NotFiniteError(ArithmeticError):
    """A product held NaN or infinity: either the input does, or it needs rescaling."""


class Basis(NamedTuple):
    """Orthonormal `rows` (r, d) that span row(B), and `mix` (r, m) with mix @ B = rows; in double precision."""

    rows: Tensor
    mix: Tensor


class CholeskyQR(NamedTuple):
    """Z = Q R, and Q = Z · inverse."""

    Q: Tensor
    R: np.ndarray
    inverse: np.ndarray


def cholesky_limits(dtype: torch.dtype, most_magnification: float = PRECISE) -> tuple[int, float, float, float]:
    epsilon = torch.finfo(dtype).eps
    return _ROUNDS, _LEAST_PIVOT * epsilon, _SHIFT * epsilon, most_magnification


QUICK_LIMITS = *cholesky_limits(torch.float32), _MAX_SQUARED_CONDITION  # `quick_basis`'s


def finite_gram(Z: Tensor, precision: torch.dtype | None = None) -> Tensor:
    """ZᴴZ on the CPU in double precision, accurate to `precision`, which by default is Z's own."""
    gram = native.gram(Z, precision).cpu()
    if not math.isfinite(gram.numpy().trace().real):
        raise NotFiniteError
    return gram


def cholesky_qr(Z: Tensor, most_magnification: float = PRECISE, allows_gaps: bool = False) -> CholeskyQR | None:
    """None if Z is too close to losing rank. With `allows_gaps`, zero columns stay so."""
    if Z.shape[0] < Z.shape[1]:
        return None
    _, least_pivot, shift, _ = limits = cholesky_limits(Z.dtype, most_magnification)
    if native.reads(Z) and not Z.is_complex():
        if parts := native.cholesky_qr(Z, limits, allows_gaps):
            return CholeskyQR(*parts)
        finite_gram(Z)  # raises if that was the cause
        return None
    found = None
    for _ in range(_ROUNDS):
        gram = finite_gram(Z).numpy()
        if allows_gaps:
            gram = gram + np.diag(gram.diagonal() == 0)
        plain = native.cholesky(gram, least_pivot=least_pivot)
        if not (step := plain or native.cholesky(gram, shift=shift, least_pivot=least_pivot)):
            return None
        if not abs(step.inverse).max() < torch.finfo(Z.dtype).max:  # Z is next to nothing
            return None
        Z = native.matmul(Z, torch.from_numpy(step.inverse).to(Z))
        found = CholeskyQR(Z, step.R @ found.R, found.inverse @ step.inverse) if found else CholeskyQR(Z, *step[:2])
        if plain and plain.magnification <= most_magnification:
            return found
    return None


def orthonormal(Z: Tensor, rough: bool = False) -> Tensor:
    """Orthonormal columns that span Z's, in Gram–Schmidt order; where Z lacks rank, some of them are arbitrary."""
    found = cholesky_qr(Z, _ROUGH if rough else PRECISE)
    return found.Q if found else _householder(Z)[0]


def qr(Z: Tensor) -> tuple[Tensor, np.ndarray]:
    """`orthonormal`, and the triangle that turns it back to within a few roundings of Z's norm."""
    if (found := cholesky_qr(Z)) and _is_stable(found):
        return found.Q, found.R
    Q, R = _householder(Z)
    if not np.abs(triangle := widened(R).cpu().numpy()).max() < MOST_SQUARED:
        raise NotFiniteError
    return Q, triangle


def _is_stable(found: CholeskyQR) -> bool:
    """Whether the rounding of Z · inverse stays small when R multiplies it."""
    squares = abs(found.R) ** 2
    grown = squares.sum(axis=0) @ abs(found.inverse) ** 2 @ squares.sum(axis=1)
    return bool(grown <= MOST_GROWTH**2 * squares.sum())


def _householder(Z: Tensor) -> tuple[Tensor, Tensor]:
    Q, R = householder_qr(widened(Z))
    return Q.to(Z.dtype), R


def row_basis(B: Tensor, precision: torch.dtype | None = None) -> Basis:
    """A basis of row(B) for B of shape (m, d), accurate to `precision` (by default B's own).

    Well-conditioned rows take a Cholesky factor of their Gram matrix. Others take an SVD, which drops the
    directions that are zero within that precision, so r may be anything from 0 to m.
    """
    precision = precision or B.dtype
    B = widened(B)
    gram = finite_gram(B.mH)
    norms = gram.diagonal().real.sqrt()
    mix = torch.diag(1 / norms).to(B.dtype)
    if not norms.all():  # empty bins are common on sparse data, and need no SVD
        mix = mix[norms > 0]
    if len(mix) == 0:
        return Basis(B[:0], mix.to(B))

    inverse = _inverse_cholesky(mix @ gram @ mix.T)
    if inverse is None:
        mix = mix.to(B)
        V, s, Ut = thin_svd((mix @ B).T)
        r = int((s > s[0] * NOISE_ROUNDINGS * torch.finfo(precision).eps).sum())
        return Basis(V.T[:r], (Ut[:r].conj() / s[:r, None]) @ mix)
    mix = (inverse @ mix).to(B)
    rows = native.matmul(B.T, mix.T).T
    if not is_single(precision) and (inverse := _inverse_cholesky(finite_gram(rows.mH))) is not None:
        inverse = inverse.to(B)
        return Basis(native.matmul(rows.T, inverse.T).T, inverse @ mix)
    return Basis(rows, mix)


def _inverse_cholesky(gram: Tensor) -> Tensor | None:
    """L⁻¹ for a matrix L Lᴴ of unit diagonal, or None if it is too close to singular."""
    L, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        return None
    inverse = torch.linalg.solve_triangular(L, torch.eye(len(L), dtype=L.dtype, device=L.device), upper=False)
    return inverse if torch.linalg.matrix_norm(inverse) ** 2 < _MAX_SQUARED_CONDITION else None


def quick_basis(B: Tensor) -> Basis | None:
    """`row_basis` in float32, with a zero row for each empty bin; None where that is not safe. Enough for training."""
    if B.dtype == torch.float32 and (found := cholesky_qr(B.T, allows_gaps=True)):
        squared_norms = (found.R**2).sum(axis=0)
        if (squared_norms @ found.inverse**2).sum() < _MAX_SQUARED_CONDITION:
            return Basis(found.Q.T, torch.from_numpy(found.inverse.T).to(B.device))
    return None
