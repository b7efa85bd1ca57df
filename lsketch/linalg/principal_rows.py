"""The few rows that best stand for a stack S of very long ones, which lie in several arrays."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lsketch import native
from lsketch.precision import double_of, is_single, widened

_LEAST_IN_SINGLE = 1e-4  # of the largest eigenvalue, if the wanted ones are to come from a float32 Gram matrix
_RANGE_IN_SINGLE = 1e-20, 1e30


def principal_rows(parts: Sequence[Tensor], count: int, rank: int) -> Tensor:
    """PᴴS for S's top `count` left singular vectors P, of which the first `rank` must be precise."""
    dtype = parts[0].dtype
    P = _single_vectors(parts, count, rank) if is_single(dtype) else None
    if P is None:
        P = native.eigenpairs(_gram(parts, double_of(dtype)), count)[1]
    return _combined(P.mH.to(dtype), parts)


def _single_vectors(parts: Sequence[Tensor], count: int, rank: int) -> Tensor | None:
    gram = _gram(parts, parts[0].dtype)
    if not _RANGE_IN_SINGLE[0] < float(gram.trace().real) < _RANGE_IN_SINGLE[1]:
        return None
    values, P = native.eigenpairs(gram, count)
    return P if values[rank - 1] > _LEAST_IN_SINGLE * values[0] else None


def _gram(parts: Sequence[Tensor], precision: torch.dtype) -> Tensor:
    def block(i: int, j: int) -> Tensor:
        if i == j:
            return native.gram(parts[i].mH, precision)
        return widened(native.matmul(parts[i], parts[j].mH.to(precision)))

    indices = range(len(parts))
    lower = {(i, j): block(i, j) for i in indices for j in range(i + 1)}
    return torch.cat([torch.cat([lower[i, j] if j <= i else lower[j, i].mH for j in indices], dim=1) for i in indices])


def _combined(weights: Tensor, parts: Sequence[Tensor]) -> Tensor:
    first, *others = zip(parts, weights.T.split([len(part) for part in parts]), strict=True)
    columns = native.matmul(first[0].T, first[1])
    for part, own in others:
        native.add_matmul(columns, part.T, own)
    return columns.T.contiguous()
