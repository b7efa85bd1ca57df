"""The few rows that best stand for a stack S of very long ones, which lie in several arrays."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lsketch import native
from lsketch.precision import widened


def gram_of_rows(parts: Sequence[Tensor], precision: torch.dtype) -> Tensor:
    """S Sᴴ in double precision, accurate to `precision`. Its eigenvectors are S's left singular vectors."""

    def block(i: int, j: int) -> Tensor:
        if i == j:
            return native.gram(parts[i].mH, precision)
        return widened(native.matmul(parts[i], parts[j].mH.to(precision)))

    indices = range(len(parts))
    lower = {(i, j): block(i, j) for i in indices for j in range(i + 1)}
    return torch.cat([torch.cat([lower[i, j] if j <= i else lower[j, i].mH for j in indices], dim=1) for i in indices])


def principal_rows(parts: Sequence[Tensor], P: Tensor) -> Tensor:
    """PᴴS, for some of S's left singular vectors P."""
    weights = P.conj().to(parts[0].dtype).split([len(part) for part in parts])
    first, *others = zip(parts, weights, strict=True)
    rows = native.matmul(first[1].T, first[0], by_rows=True)
    for part, own in others:
        native.add_matmul(rows, own.T, part)
    return rows
