"""Bins that cost nothing to make: neighbouring rows, which in images and fields are nearly alike."""

import functools

import torch

from lsketch.matrices.matrix import Dense, Matrix
from lsketch.placement.large_sketch import pool_rows
from lsketch.sketch.coarsening import Coarsening
from lsketch.solvers.checked import LEAST_ROWS_PER_BIN, suits_two_levels

# With these, B lacks so little of a video frame that one dense pass can vouch for the result.
_BINS_PER_RANK = 64
_INTERLEAVED = (1, 3, 4)  # channels: grey, RGB and RGBA
_SAMPLED_ROWS = 24
_ALIKE = 0.7  # neighbours' difference over that of distant rows: 1 in noise, about 0.1 in a photograph


def free_bins(A: Matrix, rank: int, only_alike: bool = False) -> Coarsening | None:
    """A C for the checked solver that pools along A's longer side, or None if A is too small to repay one.

    With `only_alike` it is also None unless neighbours are more alike than distant rows.
    """
    A = A if A.shape[0] >= A.shape[1] or not isinstance(A, Dense) else A.T
    n = A.shape[0]
    wanted = _BINS_PER_RANK * max(rank, 8)
    size = min(wanted, n // LEAST_ROWS_PER_BIN)
    if 2 * size < wanted or not suits_two_levels(A, size, rank):
        return None
    channels, are_alike = _neighbours(A)
    return _pooled(size, n, channels) if are_alike or not only_alike else None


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
