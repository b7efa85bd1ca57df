"""The generalised eigenproblem that prices every way of putting two rows of a sketched matrix into one."""

import numpy as np
import torch
from torch import Tensor

from lsketch.kernels import AVAILABLE, secular

# Added to BBᵀ, relative to each row's scale, so that dependent and empty rows need no special case. It biases the
# eigenvalues by about this share of λ₁, and rounding gives a null direction about 1e-16 / RIDGE of λ₁.
RIDGE = 1e-11
_BISECTIONS = 36


def solve_pencils(plain: Tensor, weighted: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Solve (B AᵀA Bᵀ) z = λ (B Bᵀ) z for T matrices: λ (T, m) ascending, and Z (T, m, m) with Zᵀ B Bᵀ Z = I.

    Replacing rows a and b of B by c·B[a] + s·B[b] leaves the hyperplane of row(B) whose normal is s·Z[a] − c·Z[b].

    Args:
        plain: (T, m, m) float64, B Bᵀ.
        weighted: (T, m, m) float64, B AᵀA Bᵀ.
        scales: (T, m), positive, and no less than the terms that were summed into the diagonal of B Bᵀ.
    """
    L = torch.linalg.cholesky(plain + torch.diag_embed(RIDGE * scales))
    identity = torch.eye(L.shape[-1], dtype=L.dtype, device=L.device)
    inverse = torch.linalg.solve_triangular(L, identity, upper=False)
    values, vectors = torch.linalg.eigh(inverse @ weighted @ inverse.mT)
    return values, inverse.mT @ vectors


def shortfalls(values: np.ndarray, Z: np.ndarray, rank: int) -> np.ndarray:
    """How much less energy each candidate for a row captures than if the row had a bin of its own.

    Args:
        values: (m + 1,), the ascending generalised eigenvalues for the m bins and the row.
        Z: (m + 1, m + 1), their eigenvectors in columns.
        rank: k.

    Returns:
        (2m,): bins 0 to m − 1 with value +1, then with value −1.
    """
    if AVAILABLE:
        return secular.shortfalls(values, Z, rank)
    weights = np.concatenate([Z[-1] - Z[:-1], Z[-1] + Z[:-1]])[:, None] ** 2
    tops = values[1:][-rank:]
    low, high = values[:-1][-rank:], tops
    for _ in range(_BISECTIONS):  # Σ weight / (λ − μ) rises from −∞ to ∞ between two neighbouring λ
        middle = (low + high) / 2
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            is_above = (weights / (values - middle[..., None])).sum(axis=-1) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return (tops - high).sum(axis=1)
