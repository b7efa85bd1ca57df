"""An orthonormal basis for the rows of a short, wide matrix of any rank."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch.kernels import basis as kernels
from lsketch.kernels.basis import Limits, Orthonormal
from lsketch.linalg import tall
from lsketch.matrices.precision import as_reals, from_reals, is_single, widened

# A Cholesky basis is orthonormal to about 1e-16 times the squared condition number. Up to this bound that is
# float32's precision after one round and float64's after two.
_MAX_SQUARED_CONDITION = 1e9
# Directions below this many roundings of the input's precision are noise from forming it, not rank.
NOISE_ROUNDINGS = 16
# How far a float32 result may magnify the rounding of the Gram matrix that it comes from.
PRECISE = Limits(magnification=8.0, least_pivot=1e-7, shift=1e-5)  # the shift makes an indefinite one safe to factor
ROUGH = PRECISE._replace(magnification=1e4)  # orthonormal to three digits, which is enough between two products
QUICK_LIMITS = PRECISE._replace(squared_condition=_MAX_SQUARED_CONDITION, allows_gaps=True)


class NotFiniteError(ArithmeticError):
    """A product held NaN or infinity: either the input does, or it needs rescaling."""


class Basis(NamedTuple):
    """Orthonormal `rows` (r, d) that span row(B), and `mix` (r, m) with mix @ B = rows; in double precision."""

    rows: Tensor
    mix: Tensor


def finite_gram(B: Tensor) -> Tensor:
    """B Bᴴ."""
    gram = B @ B.mH
    if not gram.diagonal().real.sum().isfinite():
        raise NotFiniteError
    return gram


def row_basis(B: Tensor, precision: torch.dtype | None = None) -> Basis:
    """A basis of row(B) for B of shape (m, d), accurate to `precision` (by default B's own).

    Well-conditioned rows take a Cholesky factor of their Gram matrix. Others take an SVD, which drops the
    directions that are zero within that precision, so r may be anything from 0 to m.
    """
    precision = precision or B.dtype
    B = widened(B)
    gram = finite_gram(B)
    norms = gram.diagonal().real.sqrt()
    mix = torch.diag(1 / norms).to(B.dtype)
    if not norms.all():  # empty bins are common on sparse data, and need no SVD
        mix = mix[norms > 0]
    if len(mix) == 0:
        return Basis(B[:0], mix)

    inverse = _inverse_cholesky(mix @ gram @ mix.T)
    if inverse is None:
        V, s, Ut = torch.linalg.svd((mix @ B).T, full_matrices=False)
        r = int((s > s[0] * NOISE_ROUNDINGS * torch.finfo(precision).eps).sum())
        return Basis(V.T[:r], (Ut[:r].conj() / s[:r, None]) @ mix)
    mix = inverse @ mix
    rows = mix @ B
    if not is_single(precision) and (inverse := _inverse_cholesky(rows @ rows.mH)) is not None:
        return Basis(inverse @ rows, inverse @ mix)
    return Basis(rows, mix)


def _inverse_cholesky(gram: Tensor) -> Tensor | None:
    """L⁻¹ for a matrix L Lᴴ of unit diagonal, or None if it is too close to singular."""
    L, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        return None
    inverse = torch.linalg.solve_triangular(L, torch.eye(len(L), dtype=L.dtype, device=L.device), upper=False)
    return inverse if torch.linalg.matrix_norm(inverse) ** 2 < _MAX_SQUARED_CONDITION else None


def checked_gram(Z: Tensor) -> np.ndarray:
    """ZᴴZ for a Z that `tall.suits_gram`."""
    gram = tall.gram(Z)
    if not math.isfinite(gram.trace().real):
        raise NotFiniteError
    return gram


def cholesky_qr(Z: Tensor, limits: Limits, gram: np.ndarray | None = None) -> Orthonormal | None:
    """An orthonormal basis of Z; None if that is too close to losing rank.

    Z must be contiguous and suit `tall.gram`. `gram` is ZᴴZ, if known.
    """
    outcome = kernels.orthonormal(as_reals(Z), limits, gram, Z.is_complex())
    if isinstance(outcome, Orthonormal):
        return outcome._replace(Q=from_reals(outcome.Q, Z.dtype))
    if outcome == kernels.NOT_FINITE:
        raise NotFiniteError
    return None


def quick_basis(B: Tensor) -> Basis | None:
    """`row_basis` in float32, with a zero row for each empty bin; None where that is not safe. Enough for training."""
    if tall.suits_gram(Z := B.T.contiguous()) and (found := cholesky_qr(Z, QUICK_LIMITS)):
        return Basis(found.Q.T, torch.from_numpy(found.T).T)
    return None
