"""`PCA.fit`'s mathematics: a read for the moments, and then the checked solver.

Wide samples start it from a small copy in bins. That changes the number of reads, and not the accuracy.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.factors import Factors, fix_signs
from lsketch.linalg.lanczos import start_width
from lsketch.operators.matrix import Dense, Matrix
from lsketch.operators.operator import Operator
from lsketch.pca.centring import BlockReader, Centred, Centring, Options
from lsketch.pca.moments import Moments
from lsketch.pca.samples import Samples
from lsketch.precision import single_of, squares, widened
from lsketch.sketch.coarsening import Coarsening
from lsketch.sketch.countsketch import CountSketch, pooled_positions
from lsketch.solvers.base import Bounds, solve_checked
from lsketch.solvers.checked import Checked
from lsketch.solvers.routes import leading_vectors

_BINS_PER_RANK = 800
_LEAST_BINS_PER_RANK = 24
_LEAST_FEATURES_PER_BIN = 8
_MOST_ENTRIES = 1 << 23  # of the small copy, however many samples there are
_MOST_CHANNELS = 4  # an axis as short as this is not pooled
_TRIAL_SAMPLES = 16


class Modes(NamedTuple):
    """Singular values (k,) in float64, and orthonormal `components` (k, features) with fixed signs."""

    singular_values: Tensor
    components: Tensor
    warning: str | None = None
    bounds: Bounds | None = None


def read_moments(samples: Samples) -> Moments:
    def step(before: Moments | None, block: Matrix, start: int) -> Moments:
        return Moments.of(block) if before is None else before.merged(Moments.of(block))

    return samples.sum(step, Moments.merged, is_copied=False)


def read_centring(samples: Samples, options: Options) -> Centring:
    """The first read."""
    moments = read_moments(samples)
    centring = Centring(moments, options)
    centring.require_range(samples.dtype)
    moments.check(options.fill)
    return centring


def find_modes(
    samples: Samples, centring: Centring, rank: int, share: float | None, accuracy: float, seed: int
) -> tuple[Modes, tuple[Tensor, torch.dtype] | None]:
    """Find `rank` modes; or the fewest, up to that, that exceed this `share` of the variance.

    The second result is the features' Gram matrix with the precision of its sums, if the solver has formed it.
    """
    if share and not centring.squared_norm:
        rank, share = 1, None
    A = Centred(samples, BlockReader(centring, samples.dtype))
    is_wide = samples.count < samples.features

    def start(A: Operator) -> Tensor | None:
        assert isinstance(A, Centred)
        return start_from_bins(A.T, rank, seed)

    solver = Checked(
        accuracy,
        [seed],
        A.dtype,
        start=start if is_wide and share is None else None,
        captured=None if share is None else math.nextafter(share, 1),
        most_rank=rank,
        needs_left=is_wide,
    )
    first_rank = rank if share is None else 1
    factors, _, warning, bounds = solve_checked(solver.decompose, A.T if is_wide else A, first_rank, "The PCA")
    modes = signed(factors.s, factors.U.mH if is_wide else factors.Vt)
    return modes._replace(warning=warning, bounds=bounds), next(iter(A.last_gram), None)


def without_masked(modes: Modes, is_masked: Tensor) -> Tensor:
    """The components, with zeros in these features. One of no variance can lie anywhere, and is moved off them."""
    components = modes.components
    if not is_masked.any():
        return components
    used = components[:, ~is_masked]
    if squares(components[:, is_masked]).sum() > torch.finfo(components.dtype).eps:
        orthonormal = torch.linalg.qr(widened(used).T).Q.T.to(used.dtype)
        used = torch.zeros_like(used)
        used[: len(orthonormal)] = signed(modes.singular_values[: len(orthonormal)], orthonormal).components
    return torch.zeros_like(components).index_copy_(1, (~is_masked).nonzero()[:, 0], used)


def signed(s: Tensor, components: Tensor) -> Modes:
    no_scores = components.new_zeros(1, len(s))
    return Modes(s.double(), fix_signs(Factors(no_scores, s, components.resolve_conj())).Vt)


def start_from_bins(A: Centred, rank: int, seed: int) -> Tensor | None:
    """(samples, ·): the leading left singular vectors of A Cᵀ, for a large sketch C of the features. It is one read."""
    if (C := choose_bins(A, rank, seed)) is None:
        return None
    reader = A.reader
    bins = Coarsening(C)

    def small_copy(block: Matrix) -> Tensor:
        return bins.apply(reader(block).T.prepared(), notes_norms=False).tensor().mH

    small = A.samples.map(small_copy, reader.copies)
    B = Dense(reader.remove_mean(small).to(A.dtype).resolve_conj().contiguous())
    return leading_vectors(B.T, min(start_width(rank, reads_are_dear=True), *B.shape))


def choose_bins(A: Centred, rank: int, seed: int) -> CountSketch | None:
    """Pooled or classical bins, whichever find more in a few samples; None where bins would not repay their read."""
    count, features = A.shape
    size = min(_BINS_PER_RANK * max(rank, 8), features // _LEAST_FEATURES_PER_BIN, _MOST_ENTRIES // count)
    if A.samples.is_sparse or size < _LEAST_BINS_PER_RANK * max(rank, 8) or count >= features:
        return None
    trial = _trial_samples(A)
    gram = native.gram(trial.mH)
    candidates = pooled(A.samples.shape, size), classical(features, size, seed)
    return max(candidates, key=lambda C: _captured(C, trial, gram))


def _trial_samples(A: Centred) -> Tensor:
    """Runs of neighbours, which cost a file or a Dask array few seeks, at the two ends. They have unit norm."""
    count = A.shape[0]
    half = min(_TRIAL_SAMPLES, count) // 2
    centring = A.reader.centring
    blocks = A.samples.block(0, half), A.samples.block(count - half, count)
    trial = torch.cat([centring.rows(block, single_of(A.dtype)) for block in blocks])
    return trial.div_(math.sqrt(centring.squared_norm) or 1).nan_to_num_(0, 0, 0)


def _captured(C: CountSketch, trial: Tensor, gram: Tensor) -> float:
    P = native.eigenpairs(native.gram(C.apply(Dense(trial).T)), len(trial) // 2)[1]
    return float((P.mH @ gram @ P).trace().real)


@functools.lru_cache(maxsize=2)
def pooled(shape: tuple[int, ...], size: int) -> CountSketch:
    """About `size` boxes of neighbouring features."""
    long_axes = sum(side > _MOST_CHANNELS for side in shape)
    edge = (math.prod(shape) / size) ** (1 / max(long_axes, 1))
    boxes = [math.ceil(side / edge) if side > _MOST_CHANNELS or not long_axes else side for side in shape]
    return _orthonormal(pooled_positions(shape, boxes), np.ones(math.prod(shape), np.float32), math.prod(boxes))


@functools.lru_cache(maxsize=2)
def classical(features: int, size: int, seed: int) -> CountSketch:
    draws = np.random.default_rng([seed, *b"bins"]).integers(2 * size, size=features)
    return _orthonormal(draws // 2, np.float32(draws % 2 * 2 - 1), size)


def _orthonormal(positions: np.ndarray, signs: Any, size: int) -> CountSketch:
    norms = np.sqrt(np.bincount(positions, minlength=size), dtype=np.float32)
    with torch.inference_mode(False):
        return CountSketch(positions, signs / norms[positions], size)
