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


def free_bins(A: Matrix, rank: int) -> Coarsening | None:
    """A C for the checked solver that pools along A's longer side, or None if A is too small to repay one."""
    A = A if A.shape[0] >= A.shape[1] or not isinstance(A, Dense) else A.T
    n = A.shape[0]
    wanted = _BINS_PER_RANK * max(rank, 8)
    size = min(wanted, n // LEAST_ROWS_PER_BIN)
    if 2 * size < wanted or not suits_two_levels(A, size, rank):
        return None
    return _pooled(size, n, _channels(A))


@functools.lru_cache(maxsize=8)
def _pooled(size: int, n: int, channels: int) -> Coarsening:
    with torch.inference_mode(False):
        return Coarsening(pool_rows(size, n, channels))


def _channels(A: Matrix) -> int:
    """The distance at which a sample of rows is most like its neighbours."""
    n = A.shape[0]
    distances = [distance for distance in _INTERLEAVED if n % distance == 0]
    sample = torch.arange(_SAMPLED_ROWS, device=A.device) * (n - max(distances)) // _SAMPLED_ROWS
    rows = A.rows(torch.cat([sample + distance for distance in (0, *distances)]), A.dtype)
    first, *others = rows.split(_SAMPLED_ROWS)
    return distances[int(torch.stack([(other - first).abs().sum() for other in others]).argmin())]
