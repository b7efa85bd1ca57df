"""Exact SVDs: for a matrix with a short side, and for the optimum that errors are measured from."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lsketch import native, threads
from lsketch.linalg.basis import NotFiniteError, row_basis
from lsketch.linalg.enclosure import Enclosure, Goal, GramSpectrum, Outcome, exact_enclosure
from lsketch.linalg.factors import Factors, truncate
from lsketch.linalg.residual import RESOLVED_SHARE, squared_error
from lsketch.linalg.scaling import NeedsFloat64Error, require_squarable
from lsketch.linalg.subspace import project
from lsketch.native.torch_forms import householder_qr, thin_svd
from lsketch.operators.matrix import MAX_GRAM_SIDE, Dense, Matrix
from lsketch.operators.operator import Operator
from lsketch.precision import double_of, is_single, widened

BLOCK_ENTRIES = 1 << 24  # of A in double precision at a time


def triangle(tall: Operator) -> Tensor:
    """R of a QR decomposition, in double precision, a block of rows at a time."""
    n, d = tall.shape
    step = max(d, BLOCK_ENTRIES // d)
    R = torch.zeros(0, d, dtype=double_of(tall.dtype), device=tall.device)
    for start in range(0, n, step):
        R = householder_qr(torch.cat([tall.rows(slice(start, start + step), torch.float64), R]), needs_q=False)[1]
    return _finite(R)


def exact_svd(A: Operator, goal: Goal, needs_left: bool, tries_single: bool) -> Outcome:
    """Through the Gram matrix if that resolves the values, else by QR. Without `needs_left`, U may have no rows."""
    is_wide = A.shape[0] < A.shape[1]
    tall = A.T if is_wide else A
    projects = is_wide or needs_left
    if goal.rank == tall.shape[1] and is_single(A.dtype):  # no tail is left to measure its rounding against
        raise NeedsFloat64Error
    if found := _by_gram_matrix(tall, goal, projects, tries_single):
        V, enclosure, residuals = found
    elif projects and 2 * goal.rank > tall.shape[1]:  # the factors are about as large as A anyway
        return _by_lapack(A, goal)
    else:
        with threads.for_work(tall.shape[0] * tall.shape[1] ** 2):
            _, s, Vh = torch.linalg.svd(triangle(tall))
        V, enclosure, residuals = Vh.mH, exact_enclosure(goal, s.cpu().numpy()), np.zeros(1)
    enclosure.require_digits()
    k = len(enclosure.lower) - 1
    if projects:
        factors = project(tall, V[:, :k].to(A.dtype), k)
        enclosure = enclosure.above(factors.s.cpu().numpy()) if found else enclosure
    else:
        factors = Factors(V[:0, :k].to(A.dtype), torch.from_numpy(enclosure.lower[:k]), V[:, :k].mH.to(A.dtype))
    factors = factors.transposed() if is_wide else factors
    return Outcome(factors, enclosure, residuals + np.zeros(k), lambda count: factors.Vt.mH[:, :count].clone())


def _by_gram_matrix(
    tall: Operator, goal: Goal, projects: bool, tries_single: bool
) -> tuple[Tensor, Enclosure, np.ndarray] | None:
    """The right vectors, their enclosure and their residuals."""
    d = tall.shape[1]
    if goal.rank == d and projects:
        return None
    for A in [tall, tall.double()] if tries_single else [tall.double()]:
        gram = A.gram()
        trace = float(gram.trace().real)
        if not math.isfinite(trace):
            raise NotFiniteError
        require_squarable(math.sqrt(trace))
        goal = replace(goal, squared_norm=trace)
        epsilon = torch.finfo(A.dtype).eps
        try:
            k = _rank_for(goal, gram, A.dtype)
            values, V = native.eigenpairs(gram, min(k + 1, d), k, A.dtype)
        except torch.linalg.LinAlgError:  # LAPACK may give up on many zero eigenvalues
            continue
        spectrum = GramSpectrum(values.cpu().numpy(), k, epsilon)
        enclosure = spectrum.enclose(goal, projects)
        if enclosure.accuracy <= goal.accuracy and not (enclosure.has_rank_k and k < d):
            return V, enclosure, spectrum.residuals
        if not is_single(A.dtype):
            replace(enclosure, missed=0.0).require_digits()
    return None


def _rank_for(goal: Goal, gram: Tensor, precision: torch.dtype) -> int:
    if goal.captured is None:
        return goal.rank
    return goal.rank_for(native.eigenpairs(gram, len(gram), 0, precision)[0].sqrt().cpu().numpy())


def _by_lapack(A: Operator, goal: Goal) -> Outcome:
    entries = _finite(A.rows(slice(None), A.dtype.to_real()))
    with threads.for_work(entries.numel() * min(A.shape)):
        is_wide = A.shape[0] < A.shape[1]
        found = Factors(*thin_svd(entries.mH if is_wide else entries))
    U, s, Vt = found.transposed() if is_wide else found
    enclosure = exact_enclosure(goal, widened(s).cpu().numpy())
    enclosure.require_digits()
    k = len(enclosure.lower) - 1
    return Outcome(
        Factors(U[:, :k], s[:k].double(), Vt[:k]), enclosure, np.zeros(k), lambda count: Vt[:count].mH.clone()
    )


def _finite(X: Tensor) -> Tensor:
    """LAPACK may hide a NaN."""
    if not X.abs().max().isfinite():
        raise NotFiniteError
    return X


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
        factors = exact_triplets(A, rank)
        energies = factors.s**2
        beyond = max(squared_error(A, energy, factors), 0.0)
    dropped = torch.cat([energies[1:], energies.new_tensor([beyond])])
    return top, dropped.flip(0).cumsum(0).flip(0)


def exact_triplets(A: Matrix, rank: int) -> Factors:
    """The top `rank` singular triplets in float64, for rank ≤ min(n, d)."""
    if A.shape[0] < A.shape[1]:
        return exact_triplets(A.T, rank).transposed()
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
