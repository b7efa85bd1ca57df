"""The few rows that best stand for a stack S of very long ones, which lie in several arrays."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lsketch.kernels import rows as kernels
from lsketch.kernels.memory import empty
from lsketch.linalg.small import eigenpairs
from lsketch.matrices import multiply
from lsketch.matrices.precision import double_of, is_single, widened

_LEAST_IN_SINGLE = 1e-4  # of the largest eigenvalue, if the wanted ones are to come from a float32 Gram matrix
_RANGE_IN_SINGLE = 1e-20, 1e30


def principal_rows(parts: Sequence[Tensor], count: int, rank: int) -> Tensor:
    """PᴴS for S's top `count` left singular vectors P, of which the first `rank` must be precise."""
    dtype = parts[0].dtype
    P = _single_vectors(parts, count, rank) if is_single(dtype) else None
    if P is None:
        P = torch.from_numpy(eigenpairs(_gram(parts, double_of(dtype)).numpy(), count)[1])
    return _combined(P.mH.to(dtype), parts)


def _single_vectors(parts: Sequence[Tensor], count: int, rank: int) -> Tensor | None:
    gram = _gram(parts, parts[0].dtype)
    if not _RANGE_IN_SINGLE[0] < float(gram.trace().real) < _RANGE_IN_SINGLE[1]:
        return None
    values, P = eigenpairs(gram.numpy(), count)
    return torch.from_numpy(P) if values[rank - 1] > _LEAST_IN_SINGLE * values[0] else None


def _gram(parts: Sequence[Tensor], precision: torch.dtype) -> Tensor:
    if kernels.fits(parts):
        return kernels.gram(parts, precision)
    parts = [part.to(precision) for part in parts]
    indices = range(len(parts))
    with multiply.threads_for(sum(map(len, parts)) ** 2 * parts[0].shape[1]):
        lower = {(i, j): widened(parts[i] @ parts[j].mH) for i in indices for j in range(i + 1)}
    return torch.cat([torch.cat([lower[i, j] if j <= i else lower[j, i].mH for j in indices], dim=1) for i in indices])


def _combined(weights: Tensor, parts: Sequence[Tensor]) -> Tensor:
    if kernels.fits(parts):
        return kernels.combined(weights, parts)
    out = empty(len(weights), parts[0].shape[1], dtype=weights.dtype)
    with multiply.threads_for(weights.numel() * out.shape[1]):
        for at, (own, part) in enumerate(zip(weights.split([len(part) for part in parts], dim=1), parts, strict=True)):
            out.addmm_(own, part, beta=min(at, 1))
    return out
