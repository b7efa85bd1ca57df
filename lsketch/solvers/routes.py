"""The checked solver's routes: an exact SVD, Lanczos, or Lanczos from a small copy. They differ only in their cost.

The choice rests on counts of operations and on a sample of A, and never on a timing, so a seed has one result.
"""

import bisect
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.basis import orthonormal
from lsketch.linalg.enclosure import GRAM_ERROR, VALUE_SHARE
from lsketch.linalg.lanczos import start_width
from lsketch.linalg.subspace import improve
from lsketch.operators.matrix import Dense, Matrix
from lsketch.operators.operator import Operator
from lsketch.precision import is_single
from lsketch.sketch.coarsening import Coarsening, pool_rows
from lsketch.solvers.two_level import Start

_SPECTRUM_ROWS = 32
_EARLY, _LATE = 4, 16  # the sample's values between which the decay is taken
_LEAST_SQUARE = 1e-280  # below which a sample's digits are lost
_USUAL_DECAY, _LEAST_DECAY = 1.2, 0.17  # the second is that of noise
_LEAST_ROUNDED_WORK = 1 << 30  # of a Gram matrix for which single precision is tried unseen
_FINEST_POOLED = 1e-5  # of accuracies. A start from a small copy saves no step towards a finer one.
# Costs, in multiplications of a large product in float32.
_EIGENPAIRS_CUBE, _EIGENPAIRS_SQUARE = 0.9, 600
_THIN_PRODUCT = 1.35  # for each entry and column
_LEFT_COLUMN = 260  # for each row, to keep a left vector orthogonal
_COLUMN_CALLS, _SOLVE_CALLS = 2.5e6, 1.5e8  # what the interpreter adds to Lanczos
_DEAR_READS = 1.6  # by which the wider blocks that save reads add columns
_CHECKS = 10  # times the cube of the basis's size
LEAST_ENTRIES = 1 << 21  # below these, the copy saves less than it costs
_BINS_PER_COLUMN = 32
_LEAST_ROWS_PER_BIN = 3
_MOST_ROWS_PER_BIN = 12
_INTERLEAVED = (1, 3, 4)  # channels: grey, RGB and RGBA
_SAMPLED_ROWS = 24
_ALIKE = 0.7  # neighbours' difference over that of distant rows: 1 in noise, about 0.1 in a photograph


class Spectrum(NamedTuple):
    """The first squared singular values of a few rows, as shares of the largest. Later ones fall as a power."""

    shares: np.ndarray
    decay: float

    def share(self, rank: int) -> float:
        seen = min(rank, _LATE)
        return float(self.shares[seen - 1]) * (seen / rank) ** max(self.decay, 1)


def sampled_spectrum(A: Operator) -> Spectrum | None:
    """None unless A is dense and on the CPU, and the sample shows anything."""
    if not isinstance(A, Dense) or A.device.type != "cpu" or min(A.shape) < _SPECTRUM_ROWS:
        return None
    tall = A if A.shape[0] >= A.shape[1] else A.T
    sample = torch.from_numpy(np.arange(_SPECTRUM_ROWS) * tall.shape[0] // _SPECTRUM_ROWS)
    gram = native.gram(tall.rows(sample, torch.float64).mH).numpy()
    if not _LEAST_SQUARE < (peak := abs(gram).max()) < math.inf:
        return None
    values = np.linalg.eigvalsh(gram / peak)[::-1][:_LATE]
    shares = (values / values[0]).clip(math.ulp(1))
    decay = math.log(shares[_EARLY - 1] / shares[-1], _LATE / _EARLY)
    return Spectrum(shares, max(decay, _LEAST_DECAY))


def suits_single_gram(A: Operator, rank: int, accuracy: float, spectrum: Spectrum | None) -> bool:
    """Whether a Gram matrix's rounding in single precision is likely to leave the k-th value its accuracy."""
    if not is_single(A.dtype) or A.device.type != "cpu":
        return False
    if spectrum is None:
        return math.prod(A.shape) * min(A.shape) > _LEAST_ROUNDED_WORK
    allowed = max(VALUE_SHARE * accuracy, 1.5 * math.sqrt(accuracy / rank))  # of first order, or second
    return allowed * spectrum.share(rank) >= 1.5 * GRAM_ERROR * torch.finfo(A.dtype).eps


def lanczos_columns(rank: int, accuracy: float, decay: float, has_start: bool) -> float:
    """About how many columns go through A and Aᴴ, with the probes. The formula is fitted to real data."""
    digits = max(-math.log10(accuracy) - 2, 0)  # beyond the default's
    cold = (2.2 * rank + 24 + 48 / decay) * (1 + digits * (0.02 + 0.015 / decay))
    warm = start_width(rank) + 16
    return min(warm + (cold - warm) * digits / 8, cold) if has_start else cold


def most_lanczos_rank(A: Operator, rank: int, accuracy: float, spectrum: Spectrum | None, has_start: bool) -> int:
    """The largest k for which Lanczos is expected to be quicker than the exact SVD for this `rank`."""
    d, n = sorted(A.shape)
    most = (d - 24) // 2
    if not A.costs.has_quick_gram:
        return most
    if A.device.type != "cpu":
        return min(most, _most_rank_on_device(n, d))
    width = 1 if is_single(A.dtype) else 2  # of a number
    gram_width = 1 if suits_single_gram(A, rank, accuracy, spectrum) else 2
    eigenpairs = (_EIGENPAIRS_CUBE * d + _EIGENPAIRS_SQUARE) * d * d * gram_width**0.7
    exact = gram_width * n * d * d / 2 + eigenpairs + width * _THIN_PRODUCT * n * d * rank

    def lanczos(k: int) -> float:
        columns = lanczos_columns(k, accuracy, spectrum.decay if spectrum else _USUAL_DECAY, has_start)
        columns *= 4 / 3 if has_start else 1  # the start's making
        columns *= 1 if A.costs.block else _DEAR_READS
        each = width * (2 * _THIN_PRODUCT * n * d + _LEFT_COLUMN * n + 4 * columns * d) + _COLUMN_CALLS
        return columns * each + _CHECKS * columns**3 + _SOLVE_CALLS

    return bisect.bisect_right(range(1, most + 1), exact, key=lanczos)


def _most_rank_on_device(n: int, d: int) -> int:
    """In an H100's milliseconds. Lanczos spends most of them on calls and on the host's small eigenproblems."""
    exact = 4 + (d / 330) ** 2 + n * d * d / 7e9
    lanczos = 18 + n * d / 2e7  # and k² / 70
    return math.isqrt(int(70 * max(exact - lanczos, 0)))


def block_width(A: Operator, rank: int) -> int:
    """Narrow blocks need fewer columns in all. Wide ones read A and the basis, which grows with k, less often."""
    if A.device.type != "cpu" or not A.costs.block:
        return start_width(rank)
    return max(A.costs.block // (2 if rank <= 8 else 1), rank // 48 * 8)


def pooling_for(A: Operator, width: int, accuracy: float) -> Coarsening | None:
    """The sketch of A's longer side, if a small copy would repay its read for a start of so many columns.

    The copy sums neighbouring rows, which in images and fields are nearly alike. It takes one read, and saves several.
    """
    if not isinstance(A, Dense) or A.shape[0] * A.shape[1] < LEAST_ENTRIES or accuracy < _FINEST_POOLED:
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
