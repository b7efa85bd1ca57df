"""The solvers' steps for a matrix on an accelerator, where every look at a value stalls the device.

They branch on no value and upload nothing. Householder QR and one small float64 SVD per step hold at any rank.
"""

import torch
from torch import Tensor

from lsketch.linalg.basis import NotFiniteError
from lsketch.linalg.factors import Factors
from lsketch.operators.operator import Operator
from lsketch.precision import widened


def triplets(Y: Tensor, count: int) -> Factors:
    """The top singular triplets of a thin Y, with U in its precision and the rest in double precision."""
    Q, R = torch.linalg.qr(Y)
    # A NaN is carried along in s, for the caller's one look at it: an SVD may raise on it, or hide it.
    P, s, Wt = _svd(widened(R.where(R.isfinite(), 0)))
    return Factors(Q @ P[:, :count].to(Q), s[:count] + 0 * R.abs().sum(), Wt[:count])


def _svd(R: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    try:
        return torch.linalg.svd(R, full_matrices=False)
    except torch.linalg.LinAlgError as error:  # type: ignore[attr-defined]
        raise NotFiniteError from error


def improve(B: Operator, Z: Tensor, width: int, shift: float) -> Tensor:
    """`subspace.improve`."""
    U, s, Wt = triplets(B.matmat(Z), width)
    weights = shift * s[-1] * (s[-1] / s.clamp_min(1e-300))
    return B.T.matmat(U) - Z @ (Wt.mH * weights).to(Z)


def projected(Y: Tensor, Q: Tensor, rank: int) -> Factors:
    """`subspace.projected`."""
    U, s, Wt = triplets(Y, rank)
    return Factors(U, s, (Wt @ widened(Q).mH).to(U))
