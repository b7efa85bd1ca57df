"""Turning a thin matrix into truncated singular factors that are orthonormal whatever its rank."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.basis import PRECISE, finite_gram, row_basis
from lsketch.native.torch_forms import householder_qr
from lsketch.precision import double_of, is_single, single_of, squares, widened

# The float64 Gram matrix gives singular vectors to float32's precision while (σ₁/σ_k)² stays below this.
_MAX_GRAM_SPREAD = 1e8
_LEAST_FLOAT32_SQUARE = 1e-20  # smaller ones underflow in float32's sums
# U may be summed in float32 while the squares of its terms are at most this much larger than the result's.
_MAX_CANCELLATION = 256


class Factors(NamedTuple):
    """X = U diag(s) Vt, with U (n, k), s (k,) descending and Vt (k, d)."""

    U: Tensor
    s: Tensor
    Vt: Tensor

    def transposed(self) -> "Factors":
        """Those of the adjoint."""
        return Factors(self.Vt.mH, self.s, self.U.mH)

    def kept_energy(self) -> float:
        """Σs². Of two projections of one matrix, the one that keeps more has exactly that much less squared error."""
        return float(self.s.double().square().sum())


def float32_rounding(factors: Factors) -> float:
    """How far storing double-precision factors in single precision moves their product, as a share of its norm."""
    U, s, Vt = factors
    inside = torch.diag(s.float() - s).to(U)  # to first order, the change within the two spans, and outside them
    outside = 0.0
    for vectors, is_left in ((U, True), (Vt.mH, False)):
        errors = (vectors.to(single_of(vectors.dtype)) - vectors) * s.to(vectors)
        along = vectors.mH @ errors
        inside += along if is_left else along.mH
        outside += float(squares(errors).sum() - squares(along).sum())
    return math.sqrt((float(squares(inside).sum()) + max(outside, 0)) / (factors.kept_energy() or 1))


def truncate(Y: Tensor, basis: Tensor, rank: int, dtype: torch.dtype) -> Factors:
    """The top `rank` singular triplets of Y @ basis, for Y (n, r) and orthonormal rows (r, d).

    If Y's rank is lower, the missing singular values are 0 and their vectors complete the orthonormal sets.
    """
    U, s, Wt = top_triplets(Y, rank, dtype)
    U, s, Vt = completed(Factors(U, s, native.matmul(basis.T, Wt.T.to(basis.dtype)).T), rank)
    return Factors(U.to(dtype), s, Vt.to(dtype))


def completed(factors: Factors, rank: int) -> Factors:
    """With as many zero values as are missing, and vectors that keep both sets orthonormal."""
    U, s, Vt = factors
    if s.shape[0] == rank:
        return factors
    return Factors(_complete(U, rank), torch.cat([s, s.new_zeros(rank - len(s))]), _complete(Vt.T, rank).T)


def top_triplets(Y: Tensor, rank: int, precision: torch.dtype) -> Factors:
    """At most `rank` singular triplets of a thin Y, accurate to `precision`, without its null directions.

    They are in double precision, except that U may have Y's own.
    """
    if Y.shape[1] >= rank and (found := (_by_eigenpairs if is_single(precision) else _by_cholesky)(Y, rank)):
        return found
    exact = widened(Y)
    columns = row_basis(exact.T).rows
    P, s, Wt = torch.linalg.svd(native.matmul(columns.conj(), exact), full_matrices=False)
    return Factors(columns.T @ P[:, :rank], s[:rank], Wt[:rank])


def _by_eigenpairs(Y: Tensor, rank: int) -> Factors | None:
    """To float32's precision. A good basis leaves Y's columns nearly orthogonal, and then its own sums suffice."""
    if Y.is_cpu and is_single(Y.dtype) and np.isfinite((gram := native.gram(Y)).numpy().trace()):
        s, W, cancellation = _right_vectors(gram, rank)
        if cancellation <= 2 * PRECISE and s[-1] ** 2 > _LEAST_FLOAT32_SQUARE:
            return _from_right_vectors(Y, s, W, Y.dtype)
    s, W, cancellation = _right_vectors(finite_gram(Y, torch.float64), rank)
    if cancellation == math.inf:
        return None
    return _from_right_vectors(Y, s, W, Y.dtype if cancellation <= _MAX_CANCELLATION else double_of(Y.dtype))


def _right_vectors(gram: Tensor, rank: int) -> tuple[np.ndarray, np.ndarray, float]:
    """s, W, and how much larger the squares of the terms of U = Y W / s are than U's; infinity if s spreads too far."""
    values, W = (part.numpy() for part in native.eigenpairs(gram, rank))
    if not values[-1] * _MAX_GRAM_SPREAD > values[0]:
        return values, W, math.inf
    return np.sqrt(values), W, (gram.numpy().diagonal().real @ abs(W) ** 2 / values).max()


def _from_right_vectors(Y: Tensor, s: np.ndarray, W: np.ndarray, arithmetic: torch.dtype) -> Factors:
    weights, values, Wt = (torch.from_numpy(part).to(Y.device) for part in (W / s, s, W.conj().T))
    return Factors(native.matmul(Y, weights.to(arithmetic)), values, Wt)


def _by_cholesky(Y: Tensor, rank: int) -> Factors | None:
    """To float64's precision, if Y's columns are nearly orthogonal."""
    found = native.cholesky(finite_gram(Y, torch.float64).numpy())
    if not found or found.magnification > PRECISE:
        return None
    P, s, Wt = torch.linalg.svd(torch.from_numpy(found.R))
    weights, s, Wt = (part.to(Y.device) for part in (torch.from_numpy(found.inverse) @ P, s, Wt))
    return Factors(native.matmul(Y, weights[:, :rank]), s[:rank], Wt[:rank])


def _complete(columns: Tensor, count: int) -> Tensor:
    """Extend orthonormal columns to `count` of them. Householder QR returns a full set for input of any rank."""
    have = columns.shape[1]
    Q = householder_qr(torch.nn.functional.pad(widened(columns), (0, count - have)))[0]
    return torch.cat([columns, Q[:, have:].to(columns.dtype)], dim=1)


def largest_in_rows(X: Tensor) -> Tensor:
    """The column of each row's first largest magnitude."""
    if not X.is_cpu:
        return X.abs().argmax(dim=1)
    rows = X.numpy()
    ends = np.sort([rows.argmax(axis=1), rows.argmin(axis=1)], axis=0)  # which needs no copy
    first, second = abs(rows[np.arange(len(rows)), ends])
    return torch.from_numpy(np.where(second > first, ends[1], ends[0]))


def fix_signs(factors: Factors) -> Factors:
    """Make the entry of largest magnitude in each row of Vt real and positive (the first of them, in a tie).

    The factors may have leading axes. They may be overwritten. The result is differentiable.
    """
    U, s, Vt = factors
    if Vt.is_cpu and Vt.ndim == 2 and not (Vt.requires_grad or Vt.is_complex()):  # NumPy takes a tenth of the time
        Vt = native.contiguous(Vt)
        left, rows = U.numpy(), Vt.numpy()
        signs = np.sign(rows[np.arange(len(rows)), largest_in_rows(Vt).numpy()])
        left *= signs
        rows *= signs[:, None]
        return Factors(U, s, Vt)
    largest = Vt.abs().argmax(dim=-1, keepdim=True)
    peaks = Vt.gather(-1, largest)
    phases = peaks / peaks.abs()
    turned = (Vt * phases.conj()).scatter(-1, largest, peaks.abs().to(Vt.dtype))
    return Factors((U * phases.mT).contiguous(), s, turned.contiguous())
