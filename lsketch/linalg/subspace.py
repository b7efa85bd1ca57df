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
    return truncate(A.matmat(Q), Q.mH, rank, A.dtype)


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
    Y = A.matmat(Q)
    s, W = _right_vectors(Y, min(width, Q.shape[1]))
    W = W / np.maximum(s, max(s[0] * torch.finfo(Y.dtype).eps, 1e-30))
    weights, shifted = (torch.from_numpy(part).to(Y) for part in (W, W * s[-1] * (_SHIFT * s[-1])))
    return native.add_matmul(A.T.matmat(native.matmul(Y, weights)), Q.to(Y.dtype), shifted, -1)


def leading_directions(Y: Tensor, count: int) -> Tensor:
    """Orthonormal columns for the top left singular vectors of a thin Y."""
    W = _right_vectors(Y, min(count, Y.shape[1]))[1]
    return orthonormal(native.matmul(Y, torch.from_numpy(W).to(Y)))


def _right_vectors(Y: Tensor, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Y's `count` largest singular values, and its right vectors as columns, in double precision."""
    if is_single(Y.dtype):
        values, vectors = native.eigenpairs(finite_gram(Y), count)
        return np.sqrt(values.numpy()), vectors.numpy()
    triangle = householder_qr(widened(Y), needs_q=False)[1].cpu()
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
