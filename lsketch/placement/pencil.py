"""The generalised eigenproblem that prices every way of putting two rows of a sketched matrix into one."""

import torch
from torch import Tensor

# Added to BBᵀ, relative to each row's scale, so that dependent and empty rows need no special case. It biases the
# eigenvalues by about this share of λ₁, and rounding gives a null direction about 1e-16 / RIDGE of λ₁.
RIDGE = 1e-11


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
