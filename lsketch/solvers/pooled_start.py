"""A start for the checked solver that needs no training: the singular vectors of a small copy of the matrix.

The copy sums neighbouring rows, which in images and fields are nearly alike. It takes one read, and saves several.
"""

import functools

import torch
from torch import Tensor

from lsketch.linalg.basis import orthonormal
from lsketch.linalg.subspace import improve
from lsketch.operators.matrix import Dense, Matrix
from lsketch.operators.operator import Operator
from lsketch.sketch.coarsening import Coarsening, pool_rows
from lsketch.solvers.two_level import Start

LEAST_ENTRIES = 1 << 21  # below these, the copy saves less than it costs
_BINS_PER_COLUMN = 32
_LEAST_ROWS_PER_BIN = 3
_MOST_ROWS_PER_BIN = 12
_INTERLEAVED = (1, 3, 4)  # channels: grey, RGB and RGBA
_SAMPLED_ROWS = 24
_ALIKE = 0.7  # neighbours' difference over that of distant rows: 1 in noise, about 0.1 in a photograph


def pooling_for(A: Operator, width: int) -> Coarsening | None:
    """The sketch of A's longer side, if a small copy would repay its read for a start of so many columns."""
    if not isinstance(A, Dense) or A.shape[0] * A.shape[1] < LEAST_ENTRIES:
        return None
    n = max(A.shape)
    size = min(max(_BINS_PER_COLUMN * width, n // _MOST_ROWS_PER_BIN), n // _LEAST_ROWS_PER_BIN)
    channels, are_alike = _neighbours(A if A.shape[0] == n else A.T)
    return _pooled(size, n, channels) if size >= 4 * width and are_alike else None


def pooled_start(A: Operator, C: Coarsening, width: int, known: Tensor | None) -> Tensor:
    """Columns near the top singular vectors on A's shorter side, from any `known` right ones."""
    assert isinstance(A, Dense)
    if A.shape[0] < A.shape[1]:
        return leading_vectors(C.apply(A.T), width)
    return leading_vectors(C.apply(A), width, known)


def leading_vectors(B: Matrix, width: int, known: Tensor | None = None) -> Tensor:
    """Roughly B's top right singular vectors, by subspace iteration."""
    is_warm = known is not None and known.shape[1] >= width
    Z = (
        known.to(B.device, B.dtype)
        if known is not None and is_warm
        else B.T.matmat(_random(B.shape[0], width).to(B.device))
    )
    for _ in range(1 if is_warm else 2):
        Z = improve(B, orthonormal(Z, rough=True), width)
    return Z


@functools.lru_cache(maxsize=8)
def _random(rows: int, width: int) -> Tensor:
    with torch.inference_mode(False):
        return Start(rows, None, 0).columns(width + width // 2, torch.device("cpu"))


@functools.lru_cache(maxsize=8)
def _pooled(size: int, n: int, channels: int) -> Coarsening:
    with torch.inference_mode(False):
        return Coarsening(pool_rows(size, n, channels))


def _neighbours(A: Matrix) -> tuple[int, bool]:
    """The distance at which a sample of rows is most like its neighbours, and whether it is much like them."""
    n = A.shape[0]
    distances = [distance for distance in _INTERLEAVED if n % distance == 0]
    sample = torch.arange(_SAMPLED_ROWS, device=A.device) * (n - max(distances)) // _SAMPLED_ROWS
    rows = A.rows(torch.cat([sample + distance for distance in (0, *distances)]), A.dtype)
    first, *others = rows.split(_SAMPLED_ROWS)
    *near, far = torch.stack([(other - first).abs().sum() for other in (*others, first.roll(1, 0))]).tolist()
    return distances[near.index(min(near))], min(near) <= _ALIKE * far
