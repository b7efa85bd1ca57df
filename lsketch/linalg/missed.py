"""A nearly free proof that a result lacks a direction: one row of A − X is longer than X's least singular value.

The exact truncated SVD has no such row, since ‖A − A_k‖₂ ≤ σ_k.
"""

import torch

from lsketch import native
from lsketch.linalg.factors import Factors
from lsketch.operators.matrix import Matrix
from lsketch.precision import widened

_MARGIN = 1.05  # a row just over the line would prove an error of no consequence
# Below these many roundings of σ₁, a row's residual says nothing. Float32 factors can come from float64 arithmetic.
_ROUNDINGS_IN_SOLVING = 64
_ROUNDINGS_IN_STORING = 4


def missed_row(A: Matrix, factors: Factors) -> str | None:
    """What proves it, if anything. Differences of energies find the suspect, and its own residual convicts it."""
    U, s, Vt = factors
    energies = A.squared_row_norms()
    unexplained = energies - native.squared_row_norms(U * s.to(U), U.dtype.to_real())
    rounding = _ROUNDINGS_IN_SOLVING * torch.finfo(U.dtype).eps
    if U.is_cpu and (unexplained.numpy() + rounding * energies.numpy()).max() <= float(s[-1]) ** 2:
        return None
    row = unexplained.argmax()[None]
    residual = A.rows(row, torch.float64) - (widened(U[row]) * s) @ widened(Vt)
    length, least, largest = torch.stack([residual.norm(), s[-1].double(), s[0].double()]).tolist()
    rounding = _ROUNDINGS_IN_SOLVING * torch.finfo(A.dtype).eps + _ROUNDINGS_IN_STORING * torch.finfo(U.dtype).eps
    if length <= _MARGIN * least + rounding * largest:
        return None
    return (
        "has a direction that the model missed: the part of one row that the result leaves out is longer than its "
        "least singular value. Give an accuracy, such as accuracy=0.01 or --accuracy 0.01, for a checked result."
    )
