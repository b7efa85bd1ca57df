"""The steps of subspace iteration on tall, thin matrices.

Float32 on the CPU goes through Gram matrices and lsketch's kernels, and each step checks that this was accurate.
Everything else, and whatever fails that check, takes Householder QR or an SVD, which hold at any rank and condition.
"""

import functools
import importlib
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
def small_kernels() -> Any:
    return importlib.import_module("lsketch.solvers.small_kernels")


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
            magnified = small_kernels().inverse_cholesky(gram, 0.0, T)
            if magnified == math.inf and small_kernels().inverse_cholesky(gram, _SHIFT, T) == math.inf:
                break
            Z = thin.mix(Z, T, ones)
            if magnified <= (_ROUGH if rough else _PRECISE):
                return Z
    return torch.linalg.qr(Z).Q.contiguous()


def _eigenpairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.empty(count), np.empty((len(gram), count))
    small_kernels().top_eigenpairs(gram, values, vectors)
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


class Image:
    """Y = A @ columns / factor, where columns @ T is orthonormal, with A's Ritz values and vectors in that span."""

    def __init__(self, Y: Tensor, columns: Tensor, T: np.ndarray | None = None, factor: float = 1.0) -> None:
        self.Y, self.columns, self.T, self.factor = Y.contiguous(), columns, T, factor
        self.gram = _gram(self.Y) if _by_gram(self.Y) else None

    @functools.cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        width, T = self.Y.shape[1], self.T
        if self.gram is None:
            s, W = principal(self.Y, width)
            return s * s, W
        values, W = _eigenpairs(self.gram if T is None else T.T @ self.gram @ T, width)
        return values, W if T is None else T @ W

    @property
    def values(self) -> np.ndarray:
        """The squared singular values, descending."""
        return self._spectrum[0] if self.factor == 1 else self._spectrum[0] * self.factor**2

    def left(self, count: int) -> Tensor:
        """Roughly orthonormal left vectors. Those of null directions are arbitrary or zero."""
        values, W = self._spectrum
        return thin.mix(self.Y, W[:, :count], 1 / floored(np.sqrt(values[:count]), self.Y.dtype))

    def right(self, count: int) -> Tensor:
        W = self._spectrum[1][:, :count]
        return thin.mix(self.columns, W, np.ones(W.shape[1]))

    def energies(self, Z: Tensor) -> np.ndarray:
        """For a linear function Z of Y's rows, the squared norm that it gives each Ritz vector."""
        W = self._spectrum[1]
        return small_kernels().quadratic_forms(_any_gram(Z), np.ascontiguousarray(W)) * self.factor**2

    def lost(self, Z: Tensor, last: int) -> tuple[np.ndarray, float]:
        """The energy that such a Z loses of each Ritz vector, and of the `last` columns together."""
        gap = ((_any_gram(self.Y) if self.gram is None else self.gram) - _any_gram(Z)) * self.factor**2
        own = gap.diagonal()[-last:] if self.T is None else small_kernels().quadratic_forms(gap, self.T)[-last:]
        return small_kernels().quadratic_forms(gap, np.ascontiguousarray(self._spectrum[1])), float(own.sum())

    def factors(self, rank: int) -> Factors:
        """The best rank-k approximation of A whose rows lie in the span of the columns."""
        if self.gram is not None and rank <= len(self.gram):
            values, W = self._spectrum[0][:rank], np.ascontiguousarray(self._spectrum[1][:, :rank])
            precise = (self.gram.diagonal() @ (W * W) <= _PRECISE * values).all()
            if precise and values[-1] * _MAX_SPREAD > values[0]:
                s = np.sqrt(values)
                # Fixing the signs now spares a pass over U.
                Vt, signs = thin.signed_transpose(thin.mix(self.columns, W, np.ones(rank)))
                return Factors(thin.mix(self.Y, W, signs / s), torch.from_numpy(s * self.factor), Vt)
        if self.T is None:
            return truncate(self.Y, self.columns.double().T, rank, self.Y.dtype)
        T = torch.from_numpy(self.T)
        return truncate(self.Y.double() @ T * self.factor, (self.columns.double() @ T).T, rank, self.Y.dtype)


def _any_gram(Z: Tensor) -> np.ndarray:
    if _by_gram(Z):
        return thin.gram(Z)
    Z = Z.double()
    return (Z.T @ Z).cpu().numpy()


def floored(s: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Singular values that are safe to divide by."""
    return np.maximum(s, max(s[0] * torch.finfo(dtype).eps, 1e-30))


def dense_pass(A: Matrix, Q: Tensor, rounded: bool = False) -> Image:
    """A times the orthonormal columns Q.

    `rounded` lets a matrix of bytes be multiplied in integers, by Q rounded to 16 bits. The image is then that of the
    rounded columns, which lie within about 3e-5 of Q's.
    """
    if not (rounded and isinstance(A, Dense) and thin.suits_integers(A.source, Q)):
        return Image(A.thin_times(Q), Q)
    Y, columns = thin.times_rounded(A.source, Q)
    T = np.empty((Q.shape[1], Q.shape[1]))
    small_kernels().inverse_cholesky(thin.gram(columns), 0.0, T)
    return Image(Y, columns, T, A.factor) if _by_gram(Y) else Image(A.thin_times(Q), Q)


def project(A: Matrix, Q: Tensor, rank: int, rounded: bool = False) -> Factors:
    """The best rank-k approximation of A whose rows lie in the span of the orthonormal columns Q: one dense pass."""
    return dense_pass(A, Q, rounded).factors(rank)
