"""Factorisations of a small Hermitian matrix in NumPy's double precision: by kernels if it is real, else by LAPACK."""

import numpy as np
import torch

from lsketch.kernels import AVAILABLE, small
from lsketch.kernels.small import InverseCholesky

MOST_OWN_EIGENVALUES = 96  # LAPACK's blocked code wins above, unless few of the vectors are wanted
_MOST_OWN_SIDE = 320


def adjoint(X: np.ndarray) -> np.ndarray:
    return X.conj().T


def _suits_kernel(X: np.ndarray) -> bool:
    return AVAILABLE and X.dtype.kind == "f"


def eigenpairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues of a finite Gram matrix, descending, and their vectors as columns."""
    if _suits_kernel(gram) and count <= MOST_OWN_EIGENVALUES and len(gram) <= _MOST_OWN_SIDE:
        return small.top_eigenpairs(gram, count)
    every, columns = torch.linalg.eigh(torch.from_numpy(gram))
    return every.flip(0)[:count].clamp_min(0).numpy(), columns.flip(1)[:, :count].contiguous().numpy()


def inverse_cholesky(gram: np.ndarray, least_pivot: float) -> InverseCholesky | None:
    """Of `gram` = ZᴴZ. None if a pivot is not above the share `least_pivot` of its diagonal entry."""
    if _suits_kernel(gram):
        return small.inverse_cholesky(gram, least_pivot)
    diagonal = gram.diagonal().real
    R, failed = torch.linalg.cholesky_ex(torch.from_numpy(gram), upper=True)
    if failed or not (R.diagonal().real.square().numpy() > least_pivot * diagonal).all():
        return None
    T = triangular_inverse(R.numpy())
    return InverseCholesky(T, float((np.abs(np.sqrt(diagonal)[:, None] * T) ** 2).sum(axis=0).max()))


def triangular_inverse(T: np.ndarray) -> np.ndarray:
    """Of an upper triangular matrix with no zero on its diagonal."""
    if _suits_kernel(T):
        return small.triangular_inverse(np.ascontiguousarray(T))
    identity = torch.from_numpy(np.eye(len(T), dtype=T.dtype))
    return torch.linalg.solve_triangular(torch.from_numpy(T), identity, upper=True).numpy()
