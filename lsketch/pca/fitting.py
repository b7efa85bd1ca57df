"""`PCA.fit`'s mathematics: a read for the moments, and then the checked solver."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lsketch.linalg.factors import Factors, fix_signs
from lsketch.operators.matrix import Matrix
from lsketch.operators.operator import Operator
from lsketch.pca.bins import start_from_bins
from lsketch.pca.centred import Centred, Reader
from lsketch.pca.centring import Centring, Options
from lsketch.pca.moments import Moments
from lsketch.pca.samples import Samples
from lsketch.precision import squares, widened
from lsketch.solvers.base import Bounds, solve_checked
from lsketch.solvers.checked import Checked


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
    A = Centred(samples, Reader(centring, samples.dtype))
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
