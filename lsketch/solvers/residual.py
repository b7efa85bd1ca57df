"""The exact error of a projection of A, also where it is so small that ‖A‖² − Σs² is all rounding."""

import torch
from torch import Tensor

from lsketch.sketch.matrix import KERNEL_ENTRIES, Dense, Matrix, Sparse
from lsketch.solvers.factors import Factors

# A difference of energies has four good digits while it is this many roundings of the total.
_ROUNDINGS = 2e4
_BLOCK_ENTRIES = 1 << 17  # a block of the residual stays in the processor's cache
_MAX_DENSE_ENTRIES = 1 << 30  # of a sparse matrix's residual that are visited one by one


def energy_of(A: Matrix) -> float:
    """‖A‖²_F, to A's precision. Its entries must be of moderate size."""
    if isinstance(A, Dense) and A.source.is_cpu and A.source.numel() >= KERNEL_ENTRIES // 4:
        from lsketch.sketch.coarse_kernels import sum_squares

        return sum_squares(A.source.numpy().ravel("K")) * A.factor**2
    return float(A.row_energies(exact=True).sum())


def squared_error(A: Matrix, energy: float, factors: Factors) -> float:
    """‖A − U diag(s) Vt‖²_F in float64, given ‖A‖²_F. It trusts neither factor to be orthonormal."""
    left, right = factors.U.double() * factors.s.double(), factors.Vt.double().T
    return (
        energy - 2 * float((left * A.times_exactly(right)).sum()) + float(((left.T @ left) * (right.T @ right)).sum())
    )


def projection_errors(A: Matrix, factors: Factors) -> Tensor:
    """‖A − X_r‖_F / ‖A‖_F for r = 1 … k, in float64 on the CPU, where X = U diag(s) Vt is a projection of A."""
    energy, kept = energy_of(A), factors.s.double().cpu() ** 2
    if energy == 0:
        return torch.zeros_like(kept)
    lost = energy - float(kept.sum())
    if lost < _ROUNDINGS * torch.finfo(A.dtype).eps * energy:
        lost = _small_residual(A, energy, factors, lost)
    dropped = torch.cat([kept[1:].flip(0).cumsum(0).flip(0), kept.new_zeros(1)])
    return ((max(lost, 0.0) + dropped) / energy).sqrt()


def _small_residual(A: Matrix, energy: float, factors: Factors, estimate: float) -> float:
    if isinstance(A, Dense):
        # Each entry of a float32 residual is off by a rounding of A's, which matters only to a far smaller one.
        dtype = A.dtype if estimate > 1e-6 * energy else torch.float64
        by_rows = A.source.is_contiguous()
        return _entry_by_entry(A if by_rows else A.T, factors if by_rows else factors.transposed(), dtype)
    lost = squared_error(A, energy, factors)
    if lost > _ROUNDINGS * torch.finfo(torch.float64).eps * energy:
        return lost
    # A projection is zero wherever A's whole row and column are, up to rounding that the two norms account for.
    rows, (columns, inner) = A.starts.diff().nonzero()[:, 0], torch.unique(A.columns, return_inverse=True)
    if len(rows) * len(columns) > _MAX_DENSE_ENTRIES:
        return lost
    core = Sparse(torch.cat([A.starts[rows], A.starts[-1:]]), inner, A.data, len(columns))
    left, Vt = factors.U.double() * factors.s.double(), factors.Vt.double()
    inside = _entry_by_entry(core, Factors(factors.U[rows], factors.s, Vt[:, columns.long()]), torch.float64)
    outside = (
        left.index_fill(0, rows, 0).square().sum()
        + (factors.s[:, None] * Vt).index_fill(1, columns.long(), 0).square().sum()
    )
    return inside + float(outside)


def _entry_by_entry(A: Matrix, factors: Factors, dtype: torch.dtype) -> float:
    left, Vt = (factors.U.double() * factors.s.double()).to(dtype), factors.Vt.to(dtype)
    step, total = max(8, _BLOCK_ENTRIES // A.shape[1]), left.new_zeros((), dtype=torch.float64)
    for start in range(0, A.shape[0], step):
        rows = slice(start, start + step)
        total += torch.addmm(A.rows(rows, dtype), left[rows], Vt, alpha=-1).square_().sum(dim=1).double().sum()
    return float(total)
