"""The steps of subspace iteration on tall, thin matrices.

Float32 on the CPU goes through Gram matrices and lsketch's kernels, and each step checks that this was accurate.
Everything else, and whatever fails that check, takes Householder QR or an SVD, which hold at any rank and condition.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch.sketch import thin
from lsketch.sketch.basis import NotFiniteError
from lsketch.sketch.matrix import Dense, Matrix
from lsketch.solvers.factors import Factors, truncate

# How far a result may magnify the float32 rounding of the Gram matrix that it comes from.
_PRECISE, _ROUGH = 8, 1e4
_SHIFT = 1e-5  # of the diagonal: makes a Gram matrix that rounding left indefinite safe to factor
_ROUNDS = 3
_MAX_SPREAD = 1e8  # of the eigenvalues whose vectors a float64 solver finds to float32's precision


@functools.cache
def _small() -> Any:
    from lsketch.solvers import small_kernels

    return small_kernels


def _by_gram(Z: Tensor) -> bool:
    return Z.dtype == torch.float32 and Z.shape[0] >= Z.shape[1] and thin.fits(Z)


def _gram(Z: Tensor) -> np.ndarray:
    gram = thin.gram(Z)
    if not math.isfinite(gram.trace()):
        raise NotFiniteError
    return gram


def orthonormal(Z: Tensor, rough: bool = False) -> Tensor:
    """Orthonormal columns that span Z's, in Gram-Schmidt order; where Z lacks rank, some of them are arbitrary.

    `rough` allows them to be orthonormal to three digits only, which is enough between two products.
    """
    Z = Z.contiguous()
    if _by_gram(Z):
        T, ones = np.empty((Z.shape[1], Z.shape[1])), np.ones(Z.shape[1])
        for _ in range(_ROUNDS):
            gram = _gram(Z)
            magnified = _small().inverse_cholesky(gram, 0.0, T)
            if magnified == math.inf and _small().inverse_cholesky(gram, _SHIFT, T) == math.inf:
                break
            Z = thin.mix(Z, T, ones)
            if magnified <= (_ROUGH if rough else _PRECISE):
                return Z
    return torch.linalg.qr(Z).Q.contiguous()


def _eigenpairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.empty(count), np.empty((len(gram), count))
    _small().top_eigenpairs(gram, values, vectors)
    return values, vectors


def principal(Y: Tensor, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Y's `count` largest singular values and its right vectors as columns, in float64 NumPy arrays."""
    Y = Y.contiguous()
    if _by_gram(Y):
        values, vectors = _eigenpairs(_gram(Y), count)
        return np.sqrt(values), vectors
    triangle = torch.linalg.qr(Y.double(), mode="r").R.cpu()
    if not triangle.isfinite().all():
        raise NotFiniteError
    _, s, Wt = torch.linalg.svd(triangle)
    return np.append(s.numpy(), np.zeros(count))[:count], Wt[:count].T.numpy()


def project(A: Matrix, Q: Tensor, rank: int, rounded: bool = False) -> Factors:
    """The best rank-k approximation of A whose rows lie in the span of the orthonormal columns Q: one dense pass.

    `rounded` lets a matrix of bytes be multiplied in integers, by Q rounded to 16 bits. The result is then the
    projection onto the rounded columns, which lie within about 3e-5 of Q's.
    """
    if rounded and isinstance(A, Dense) and thin.suits_integers(A.source, Q):
        Y, columns = thin.times_rounded(A.source, Q)
        T = np.empty((Q.shape[1], Q.shape[1]))
        _small().inverse_cholesky(thin.gram(columns), 0.0, T)
        if factors := _quick_factors(Y, columns, rank, T):
            return factors if A.factor == 1 else factors._replace(s=factors.s * A.factor)
    return factors_of(A.thin_times(Q).contiguous(), Q, rank, A.dtype)


def factors_of(Y: Tensor, Q: Tensor, rank: int, dtype: torch.dtype) -> Factors:
    """The top singular triplets of Y Qᵀ, for orthonormal columns Q."""
    return _quick_factors(Y, Q, rank) or truncate(Y, Q.double().T, rank, dtype)


def _quick_factors(Y: Tensor, columns: Tensor, rank: int, T: np.ndarray | None = None) -> Factors | None:
    """The factors from Y = A @ columns, where columns @ T is orthonormal; None if float32 cannot give them."""
    if not (_by_gram(Y) and rank <= Y.shape[1]):
        return None
    gram = _gram(Y)
    values, W = _eigenpairs(gram if T is None else T.T @ gram @ T, rank)
    W = W if T is None else T @ W
    if not values[-1] * _MAX_SPREAD > values[0] or (gram.diagonal() @ (W * W) > _PRECISE * values).any():
        return None
    s = np.sqrt(values)
    Vt, signs = thin.signed_transpose(thin.mix(columns, W, np.ones(rank)))  # fixing them now spares a pass over U
    return Factors(thin.mix(Y, W, signs / s), torch.from_numpy(s), Vt)
