"""Exact singular values and vectors, for the optimum that errors are measured from and for the baselines."""

import numpy as np
import torch
from torch import Tensor

from lsketch.sketch.basis import row_basis
from lsketch.sketch.matrix import MAX_GRAM_SIDE, Matrix
from lsketch.solvers.factors import Factors, truncate


def top_energies(A: Matrix, count: int) -> Tensor:
    """At least the `count` largest squared singular values (all, where that is no dearer), descending, in float64."""
    tall = A if A.shape[0] >= A.shape[1] else A.T
    if _suits_gram(tall, count):
        return torch.linalg.eigvalsh(tall.gram()).flip(0).clamp_min(0)
    return _lanczos(tall, count)[0].flip(0).clamp_min(0)


def exact_svd(A: Matrix, rank: int) -> Factors:
    """The top `rank` singular triplets in float64, for rank ≤ min(n, d)."""
    if A.shape[0] < A.shape[1]:
        return exact_svd(A.T, rank).transposed()
    vectors = torch.linalg.eigh(A.gram())[1] if _suits_gram(A, rank) else _lanczos(A, rank)[1]
    basis = row_basis(vectors[:, -rank:].T).rows
    return truncate(A.times_exactly(basis.T), basis, rank, torch.float64)


def _suits_gram(tall: Matrix, count: int) -> bool:
    return tall.shape[1] <= max(MAX_GRAM_SIDE, 2 * count + 1)


def _lanczos(tall: Matrix, count: int) -> tuple[Tensor, Tensor]:
    """The top eigenpairs of AᵀA, ascending, converged to machine precision without forming it."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    d, transpose = tall.shape[1], tall.T
    if tall.peak() == 0:  # ARPACK cannot start
        vectors = torch.eye(d, count, dtype=torch.float64, device=tall.device)
        return vectors.new_zeros(count), vectors

    def apply(x: np.ndarray) -> np.ndarray:
        column = torch.from_numpy(x.reshape(d, 1).copy()).to(tall.device)
        return transpose.times_exactly(tall.times_exactly(column)).cpu().numpy()

    start = np.random.default_rng(0).standard_normal(d)
    values, vectors = eigsh(LinearOperator((d, d), matvec=apply, dtype=np.float64), k=count, which="LA", v0=start)
    return torch.from_numpy(values).to(tall.device), torch.from_numpy(vectors).to(tall.device)
