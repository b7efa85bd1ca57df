"""The exact error of a projection of A, also where it is so small that ‖A‖² − Σs² is all rounding."""

import torch
from torch import Tensor

from lsketch.linalg.factors import Factors
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.operators.operator import Operator
from lsketch.precision import in_precision, squares, widened

# A difference of energies has four good digits while it is this many roundings of the total.
_ROUNDINGS = 2e4
# Comparing an error with its optimum takes about seven, which float64 has down to this share of the total.
RESOLVED_SHARE = 1e-8
_BLOCK_ENTRIES = 1 << 17  # a block of the residual stays in the processor's cache
_MAX_DENSE_ENTRIES = 1 << 30  # of a sparse matrix's residual that are visited one by one


def rounding_share(dtype: torch.dtype) -> float:
    """A residual below this share of the energy may be only rounding: of float32 entries, or of float64 sums."""
    return max(torch.finfo(dtype).eps ** 2, 1e-24)


def drowns_in_rounding(difference: float, energy: float, dtype: torch.dtype) -> bool:
    """Whether a difference of energies that were found in this precision has too few good digits."""
    return difference < max(_ROUNDINGS * torch.finfo(dtype).eps, RESOLVED_SHARE) * energy


def squared_error(A: Matrix, energy: float, factors: Factors) -> float:
    """‖A − U diag(s) Vt‖²_F in float64, given ‖A‖²_F. It trusts neither factor to be orthonormal."""
    left = _weighted_left(factors)
    right = widened(factors.Vt).mH
    shared = float((left.conj() * A.times_exactly(right)).sum().real)
    lost = energy - 2 * shared + float(((left.mH @ left) * (right.mH @ right).conj()).sum().real)
    if not drowns_in_rounding(lost, energy, torch.float64):
        return lost
    return _dense_residual(A, factors, torch.float64) if isinstance(A, Dense) else _sparse_residual(A, factors, lost)


def _weighted_left(factors: Factors) -> Tensor:
    return widened(factors.U) * factors.s.double()


def distances_to_centers(A: Matrix, labels: Tensor, centers: Tensor) -> float:
    """The k-means cost of float64 `centers` (clusters, d), each of which is the mean of its rows of A."""
    energy = A.double().squared_norm()
    cost = energy - float(centers.square().sum(dim=1)[labels].sum())
    too_large = isinstance(A, Sparse) and A.shape[0] * A.shape[1] > _MAX_DENSE_ENTRIES
    if too_large or not drowns_in_rounding(cost, energy, torch.float64):
        return cost if cost > _ROUNDINGS * torch.finfo(torch.float64).eps * energy else 0.0
    return float(sum((A.rows(rows, torch.float64) - centers[labels[rows]]).square_().sum() for rows in _blocks(A)))


def projection_errors(A: Operator, factors: Factors) -> Tensor:
    """‖A − X_r‖_F / ‖A‖_F for r = 1 … k, in float64 on the CPU, where X = U diag(s) Vt is a projection of A."""
    energy, kept = A.squared_norm(), factors.s.double().cpu() ** 2
    if energy == 0:
        return torch.zeros_like(kept)
    lost = energy - float(kept.sum())
    rounding = max(torch.finfo(dtype).eps for dtype in (A.dtype, factors.U.dtype))  # a solver may have widened A
    if lost < _ROUNDINGS * rounding * energy:
        lost = _small_residual(A, energy, factors, lost)
    dropped = torch.cat([kept[1:].flip(0).cumsum(0).flip(0), kept.new_zeros(1)])
    return ((max(lost, 0.0) + dropped) / energy).sqrt()


def _small_residual(A: Operator, energy: float, factors: Factors, estimate: float) -> float:
    if isinstance(A, Sparse):
        return squared_error(A, energy, factors)
    # Each entry of a float32 residual is off by a rounding of A's, which matters only to a far smaller one.
    return _dense_residual(A, factors, A.dtype if estimate > 1e-6 * energy else torch.float64)


def _dense_residual(A: Operator, factors: Factors, dtype: torch.dtype) -> float:
    if A.source.is_contiguous() if isinstance(A, Dense) else A.shape[0] <= A.shape[1]:
        return _entry_by_entry(A, factors, dtype)
    return _entry_by_entry(A.T, factors.transposed(), dtype)


def _sparse_residual(A: Sparse, factors: Factors, estimate: float) -> float:
    # A projection is zero wherever A's whole row and column are, up to rounding that the two norms account for.
    core, rows, columns = A.occupied()
    if len(rows) * len(columns) > _MAX_DENSE_ENTRIES:
        return estimate
    left = _weighted_left(factors)
    Vt = widened(factors.Vt)
    inside = _entry_by_entry(core, Factors(factors.U[rows], factors.s, Vt[:, columns]), torch.float64)
    in_empty_rows = squares(left.index_fill(0, rows, 0)).sum()
    in_empty_columns = squares((factors.s[:, None] * Vt).index_fill(1, columns, 0)).sum()
    return inside + float(in_empty_rows + in_empty_columns)


def _entry_by_entry(A: Operator, factors: Factors, dtype: torch.dtype) -> float:
    dtype = in_precision(A.dtype, dtype)
    left = _weighted_left(factors).to(dtype)
    Vt = factors.Vt.to(dtype)
    total = left.new_zeros((), dtype=torch.float64)
    for rows in _blocks(A):
        total += squares(torch.addmm(A.rows(rows, dtype), left[rows], Vt, alpha=-1)).sum(dim=1).double().sum()
    return float(total)


def _blocks(A: Operator) -> list[slice]:
    step = max(8, _BLOCK_ENTRIES // A.shape[1])
    return [slice(start, start + step) for start in range(0, A.shape[0], step)]
