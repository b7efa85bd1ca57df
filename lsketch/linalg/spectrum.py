"""Exact singular values and vectors, for the optimum that errors are measured from and for the baselines."""

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.basis import row_basis
from lsketch.linalg.exact import BLOCK_ENTRIES, triangle
from lsketch.linalg.factors import Factors, truncate
from lsketch.linalg.residual import RESOLVED_SHARE, squared_error
from lsketch.operators.matrix import MAX_GRAM_SIDE, Dense, Matrix
from lsketch.precision import double_of


def top_energies(A: Matrix, count: int) -> Tensor:
    """At least the `count` largest squared singular values (all, where that is no dearer), descending, in float64."""
    tall = A if A.shape[0] >= A.shape[1] else A.T
    if _suits_gram(tall, count):
        return native.eigenpairs(tall.double().gram(), tall.shape[1], vector_count=0)[0]
    return _lanczos(tall, count)[0].flip(0).clamp_min(0)


def least_residuals(A: Matrix, energy: float, rank: int) -> tuple[float, Tensor]:
    """σ₁, and ‖A − A_r‖²_F in float64 for r = 1 … `rank` or further, given `energy` = ‖A‖²_F."""
    energies = top_energies(A, rank)
    top = float(energies[0].sqrt())
    residuals = energy - energies.cumsum(0)
    resolved = residuals[residuals >= RESOLVED_SHARE * energy]
    if len(resolved) >= rank:
        return top, resolved
    if isinstance(A, Dense) or A.shape[0] * A.shape[1] <= BLOCK_ENTRIES:
        energies = torch.linalg.svdvals(triangle(A if A.shape[0] >= A.shape[1] else A.T)) ** 2
        beyond = 0.0
    else:
        factors = exact_svd(A, rank)
        energies = factors.s**2
        beyond = max(squared_error(A, energy, factors), 0.0)
    dropped = torch.cat([energies[1:], energies.new_tensor([beyond])])
    return top, dropped.flip(0).cumsum(0).flip(0)


def exact_svd(A: Matrix, rank: int) -> Factors:
    """The top `rank` singular triplets in float64, for rank ≤ min(n, d)."""
    if A.shape[0] < A.shape[1]:
        return exact_svd(A.T, rank).transposed()
    vectors = native.eigenpairs(A.double().gram(), rank)[1] if _suits_gram(A, rank) else _lanczos(A, rank)[1]
    basis = row_basis(vectors.mH).rows
    return truncate(A.times_exactly(basis.mH), basis, rank, basis.dtype)


def _suits_gram(tall: Matrix, count: int) -> bool:
    return tall.shape[1] <= max(MAX_GRAM_SIDE, 2 * count + 1)


def _lanczos(tall: Matrix, count: int) -> tuple[Tensor, Tensor]:
    """The top eigenpairs of AᴴA, ascending, converged to machine precision without forming it."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    d, transpose = tall.shape[1], tall.T
    if tall.peak() == 0:  # ARPACK cannot start
        vectors = torch.eye(d, count, dtype=double_of(tall.dtype), device=tall.device)
        return vectors.real.new_zeros(count), vectors

    def apply(x: np.ndarray) -> np.ndarray:
        column = torch.from_numpy(x.reshape(d, 1).copy()).to(tall.device)
        return transpose.times_exactly(tall.times_exactly(column)).cpu().numpy()

    start = np.random.default_rng(0).standard_normal(d).astype(complex if tall.dtype.is_complex else float)
    values, vectors = eigsh(LinearOperator((d, d), matvec=apply, dtype=start.dtype), k=count, which="LA", v0=start)
    order = np.argsort(values)
    return torch.from_numpy(values[order]).to(tall.device), torch.from_numpy(vectors[:, order]).to(tall.device)
