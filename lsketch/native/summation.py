"""Sums of any length on torch's operators, as `src/summation.hpp` has them for the kernels.

BLAS, LAPACK and `embedding_bag` keep running sums, which drift where terms repeat. Here they get only short runs.
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

RUN = 128  # terms of a running sum
_MOST_PARTIAL_SUMS = 1 << 23  # entries that are held at a time
_QR_ROWS = 4 * RUN  # LAPACK's dot products have at least four running sums


def pairwise_sum(terms: Iterable[Tensor]) -> Tensor:
    """Sum one or more tensors, which are overwritten. It holds one partial sum for each doubling of their number."""
    partial: list[Tensor] = []
    for count, term in enumerate(terms, 1):
        partial.append(term)
        while count % 2 == 0:
            last = partial.pop()
            partial[-1] += last
            count //= 2
    return sum(reversed(partial[:-1]), partial[-1])


def product(A: Tensor, X: Tensor) -> Tensor:
    """A X, as a batch of short products, which `Tensor.sum` adds in a tree."""
    runs = len(X) // RUN
    if len(X) <= RUN:
        return A @ X
    if runs * len(A) * X.shape[1] > _MOST_PARTIAL_SUMS:
        half = (runs + 1) // 2 * RUN
        return product(A[:, :half], X[:half]) + product(A[:, half:], X[half:])
    whole = runs * RUN
    parts = A[:, :whole].unflatten(1, (runs, RUN)).transpose(0, 1) @ X[:whole].unflatten(0, (runs, RUN))
    return parts.sum(dim=0) + A[:, whole:] @ X[whole:]


def bag_sums(indices: Tensor, X: Tensor, starts: Tensor, weights: Tensor | None, longest: int) -> Tensor:
    """For each bag from starts[i] to starts[i + 1], of at most `longest` indices, the weighted sum of those rows of X.

    The bags are cut at every RUN-th index, and the pieces' sums are bags again. No value is read, so no device waits.
    """
    if min(longest, len(indices)) <= RUN:
        return embedding_bag(indices, X, starts[:-1], mode="sum", per_sample_weights=weights)
    grid = torch.arange(0, len(indices), RUN, dtype=starts.dtype, device=starts.device)
    cuts = torch.cat([starts[:-1], grid]).sort().values
    pieces = embedding_bag(indices, X, cuts, mode="sum", per_sample_weights=weights)
    bags = torch.arange(len(starts), dtype=starts.dtype, device=starts.device)
    first_pieces = bags + (starts + RUN - 1) // RUN
    numbers = torch.arange(len(pieces), dtype=starts.dtype, device=starts.device)
    return bag_sums(numbers, pieces, first_pieces, None, longest // RUN + 2)


def householder_qr(Z: Tensor, needs_q: bool = True) -> tuple[Tensor, Tensor]:
    """The reduced QR decomposition, by a tree of short ones. Without `needs_q`, Q is empty.

    That is TSQR: Demmel, Grigori, Hoemmen and Langou (arXiv:0808.2664). A device sums in trees by itself.
    """
    mode, width = "reduced" if needs_q else "r", Z.shape[1]
    height = max(_QR_ROWS, 4 * width)
    count = len(Z) // height
    if not Z.is_cpu or count < 2 or width == 0:
        return torch.linalg.qr(Z, mode)
    leaves, triangles = torch.linalg.qr(Z[: count * height].unflatten(0, (count, height)), mode)
    Q, R = householder_qr(torch.cat([triangles.flatten(0, 1), Z[count * height :]]), needs_q)
    if not needs_q:
        return Q, R
    turned = leaves @ Q[: count * width].unflatten(0, (count, width))
    return torch.cat([turned.flatten(0, 1), Q[count * width :]]), R


def thin_svd(Z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`torch.linalg.svd` without full matrices, for a Z of any height."""
    if len(Z) < 2 * max(_QR_ROWS, 4 * Z.shape[1]):
        return torch.linalg.svd(Z, full_matrices=False)
    Q, R = householder_qr(Z)
    U, s, Vh = torch.linalg.svd(R)
    return Q @ U, s, Vh
