"""Subspace iteration in a fixed number of passes, as in Halko, Martinsson and Tropp (arXiv:0909.4061)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.basis import MOST_SQUARED, NotFiniteError, finite_gram, orthonormal
from lsketch.linalg.factors import Factors, truncate
from lsketch.native.torch_forms import householder_qr
from lsketch.operators.operator import Operator
from lsketch.precision import is_single, widened

# A round multiplies by AᴴA − shift · σ_w², which damps the directions just below those wanted as a second round would.
# Any shift under a half converges; this one had the least validation error on video.
_SHIFT = 0.4


def project(A: Operator, Q: Tensor, rank: int) -> Factors:
    """The best rank-k approximation of A whose rows lie in the span of the orthonormal columns Q: one pass."""
    return projected(A.matmat(Q), Q, rank)


def projected(Y: Tensor, Q: Tensor, rank: int) -> Factors:
    """`project`, from Y = A Q."""
    if Q.is_cpu or Q.shape[1] < rank:
        return truncate(Y, Q.mH, rank, Y.dtype)
    return projected_on_device(Y, Q, rank)


def subspace_iteration(
    A: Operator, Q: Tensor, rank: int, passes: int, orthonormalise: Callable[[Tensor], Tensor] = orthonormal
) -> Factors:
    """From orthonormal columns Q, by products with A and its adjoint in turn. The last pass is a projection."""
    for _ in range(passes - 1):
        A, Q = A.T, orthonormalise(A.matmat(Q))
    factors = project(A, Q, rank)
    return factors if passes % 2 else factors.transposed()


def improve(A: Operator, Q: Tensor, width: int) -> Tensor:
    """A shifted round of two passes from orthonormal columns Q (d, g): `width` better ones, not yet orthonormal."""
    if not Q.is_cpu:
        return _improve_on_device(A, Q, width)
    Y = A.matmat(Q)
    s, W = _right_vectors(Y, min(width, Q.shape[1]))
    W = W / np.maximum(s, max(s[0] * torch.finfo(Y.dtype).eps, 1e-30))
    weights, shifted = (torch.from_numpy(part).to(Y.dtype) for part in (W, W * s[-1] * (_SHIFT * s[-1])))
    return native.add_matmul(A.T.matmat(native.matmul(Y, weights)), Q.to(Y.dtype), shifted, -1)


def leading_directions(Y: Tensor, count: int) -> Tensor:
    """Orthonormal columns for the top left singular vectors of a thin Y; on a device, for all of them."""
    if Y.is_cpu:
        Y = native.matmul(Y, torch.from_numpy(_right_vectors(Y, min(count, Y.shape[1]))[1]).to(Y.dtype))
    return orthonormal(Y)


def _right_vectors(Y: Tensor, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Y's `count` largest singular values, and its right vectors as columns, in double precision."""
    if is_single(Y.dtype):
        values, vectors = native.eigenpairs(finite_gram(Y), count)
        return np.sqrt(values.numpy()), vectors.numpy()
    triangle = householder_qr(widened(Y), needs_q=False)[1]
    if not triangle.abs().max() < MOST_SQUARED:
        raise NotFiniteError
    _, s, Wt = torch.linalg.svd(triangle)
    return np.append(s.numpy(), np.zeros(count))[:count], Wt[:count].mH.resolve_conj().numpy()


def warm_round(A: Operator, Q: Tensor, rank: int) -> tuple[Factors, Tensor]:
    """Two passes from the previous matrix's right singular vectors, and the Q (d, w) for the next matrix.

    It needs no sketch. It suits small matrices that change slowly, and fails at a cut.
    """
    P = orthonormal(A.matmat(Q))
    Z = A.T.matmat(P)
    return truncate(Z, P.mH, rank, A.dtype).transposed(), orthonormal(Z, rough=True)


def triplets_on_device(Y: Tensor, count: int) -> Factors:
    """The top singular triplets of a thin Y, with U in its precision and the rest in double precision.

    Every look at a value stalls a device, so this branches on none. Householder QR and an SVD hold at any rank.
    """
    Q, R = torch.linalg.qr(Y)
    # A NaN is carried along in s, for the caller's one look at it: an SVD may raise on it, or hide it.
    P, s, Wt = _svd(widened(R.where(R.isfinite(), 0)))
    return Factors(Q @ P[:, :count].to(Q), s[:count] + 0 * R.abs().sum(), Wt[:count])


def _svd(R: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    try:
        return torch.linalg.svd(R, full_matrices=False)
    except torch.linalg.LinAlgError as error:  # type: ignore[attr-defined]
        raise NotFiniteError from error


def _improve_on_device(B: Operator, Z: Tensor, width: int) -> Tensor:
    U, s, Wt = triplets_on_device(B.matmat(Z), width)
    weights = _SHIFT * s[-1] * (s[-1] / s.clamp_min(1e-300))
    return B.T.matmat(U) - Z @ (Wt.mH * weights).to(Z)


def projected_on_device(Y: Tensor, Q: Tensor, rank: int) -> Factors:
    U, s, Wt = triplets_on_device(Y, rank)
    return Factors(U, s, (Wt @ widened(Q).mH).to(U))
