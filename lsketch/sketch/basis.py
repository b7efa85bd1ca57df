"""An orthonormal basis for the rows of a short, wide matrix of any rank."""

from typing import NamedTuple

import torch
from torch import Tensor

# A Cholesky basis is orthonormal to about 1e-16 times the squared condition number. Up to this bound that is
# float32's precision after one round and float64's after two.
_MAX_SQUARED_CONDITION = 1e9
# Directions below this many roundings of the input's precision are noise from forming it, not rank.
_NOISE_ROUNDINGS = 16


class NotFiniteError(ArithmeticError):
    """A product held NaN or infinity: either the input does, or it needs rescaling."""


class Basis(NamedTuple):
    """Orthonormal `rows` (r, d) that span row(B), and `mix` (r, m) with mix @ B = rows. Both are float64."""

    rows: Tensor
    mix: Tensor


def finite_gram(B: Tensor) -> Tensor:
    """B Bᵀ."""
    gram = B @ B.T
    if not gram.trace().isfinite():
        raise NotFiniteError
    return gram


def row_basis(B: Tensor, precision: torch.dtype | None = None) -> Basis:
    """A basis of row(B) for B of shape (m, d), accurate to `precision` (by default B's own).

    Well-conditioned rows take a Cholesky factor of their Gram matrix. Others take an SVD, which drops the
    directions that are zero within that precision, so r may be anything from 0 to m.
    """
    precision = precision or B.dtype
    B = B.double()
    gram = finite_gram(B)
    norms = gram.diagonal().sqrt()
    mix = torch.diag(1 / norms)
    if not norms.all():  # empty bins are common on sparse data, and need no SVD
        mix = mix[norms > 0]
    if len(mix) == 0:
        return Basis(B[:0], mix)

    inverse = _inverse_cholesky(mix @ gram @ mix.T)
    if inverse is None:
        V, s, Ut = torch.linalg.svd((mix @ B).T, full_matrices=False)
        r = int((s > s[0] * _NOISE_ROUNDINGS * torch.finfo(precision).eps).sum())
        return Basis(V.T[:r], (Ut[:r] / s[:r, None]) @ mix)
    mix = inverse @ mix
    rows = mix @ B
    if precision == torch.float64 and (inverse := _inverse_cholesky(rows @ rows.T)) is not None:
        return Basis(inverse @ rows, inverse @ mix)
    return Basis(rows, mix)


def _inverse_cholesky(gram: Tensor) -> Tensor | None:
    """L⁻¹ for a matrix L Lᵀ of unit diagonal, or None if it is too close to singular."""
    L, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        return None
    inverse = torch.linalg.solve_triangular(L, torch.eye(len(L), dtype=L.dtype, device=L.device), upper=False)
    return inverse if torch.linalg.matrix_norm(inverse) ** 2 < _MAX_SQUARED_CONDITION else None
