"""`PCA.fit`'s mathematics: an exact decomposition where that is the quickest, and else the checked solver."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from lsketch.linalg import tall
from lsketch.linalg.factors import Factors, fix_signs
from lsketch.linalg.small import eigenpairs
from lsketch.matrices.matrix import Matrix
from lsketch.matrices.precision import double_of, is_single, squares, widened
from lsketch.pca.bins import choose_bins
from lsketch.pca.centred import Centred, Reader
from lsketch.pca.centring import Centring, Options
from lsketch.pca.moments import Moments
from lsketch.pca.samples import Samples
from lsketch.solvers.checked import Checked, kept_width
from lsketch.solvers.solve import solve

_SMALL_WORK = 1 << 27  # multiplications, up to which LAPACK takes the whole table
_FEATURES_PER_COLUMN = 20  # of the iteration's width, up to which the Gram matrix costs no more than its passes
_GRAM_ROUNDINGS = 8  # of the largest eigenvalue, by which the others can be off


class Modes(NamedTuple):
    """Singular values (k,) in float64, and orthonormal `components` (k, features) with fixed signs."""

    singular_values: Tensor
    components: Tensor
    shortfall: str | None = None


def read_centring(samples: Samples, options: Options) -> Centring:
    """The first read."""

    def step(before: Moments | None, block: Matrix, start: int) -> Moments:
        return Moments.of(block) if before is None else before.merged(Moments.of(block))

    moments = samples.fold(step, Moments.merged, is_copied=False)
    centring = Centring(moments, options)
    centring.require_range(samples.dtype)
    moments.check(options.fill)
    return centring


def find_modes(samples: Samples, centring: Centring, rank: int, accuracy: float, seed: int) -> Modes:
    count, features = samples.count, samples.features
    if count * features * min(count, features) <= _SMALL_WORK:
        return _by_lapack(samples, centring, rank)
    if _has_few_features(samples, rank) and (modes := _by_gram_matrix(samples, centring, rank, accuracy)):
        return modes
    A = Centred(samples, Reader(centring, samples.dtype))
    solver = Checked(accuracy, [seed], A.dtype, choose_bins(A, rank, seed), keeps_basis=False)
    (_, s, Vt), _, shortfall = solve(solver, cast(Matrix, A), rank, "The PCA")
    return Modes(s.double(), Vt, shortfall)


def _has_few_features(samples: Samples, rank: int) -> bool:
    return samples.features <= min(samples.count, _FEATURES_PER_COLUMN * kept_width(rank)) and not samples.is_sparse


def _by_lapack(samples: Samples, centring: Centring, rank: int) -> Modes:
    dtype = double_of(samples.dtype)
    table = samples.map(lambda block: centring.rows(block, dtype))
    used = ~centring.moments.is_masked
    _, s, Vt = torch.linalg.svd(table[:, used], full_matrices=False)
    components = Vt.new_zeros(rank, samples.features)
    components[:, used] = Vt[:rank]
    return signed(s[:rank], components.to(samples.dtype))


def _by_gram_matrix(samples: Samples, centring: Centring, rank: int, accuracy: float) -> Modes | None:
    """None if even double precision hides values that the samples' own type can tell apart."""
    for dtype in dict.fromkeys([samples.dtype, double_of(samples.dtype)]):

        def step(total: Tensor | None, block: Matrix, start: int, dtype: torch.dtype = dtype) -> Tensor:
            gram = gram_of(centring.rows(block, dtype))
            return gram if total is None else total.add_(gram)

        gram = samples.fold(step, torch.add)
        if gram.isfinite().all():
            modes = modes_of_gram(gram, rank, samples.dtype)
            if dtype != samples.dtype or _is_resolved(modes, centring.energy, accuracy, dtype):
                return modes
    return None


def gram_of(rows: Tensor) -> Tensor:
    return torch.from_numpy(tall.gram(rows))


def modes_of_gram(gram: Tensor, rank: int, dtype: torch.dtype) -> Modes:
    values, vectors = map(torch.from_numpy, eigenpairs(gram.numpy(), rank))
    return signed(values.sqrt(), vectors.mH.to(dtype))


def _is_resolved(modes: Modes, energy: float, accuracy: float, dtype: torch.dtype) -> bool:
    values = modes.singular_values.square()
    rank, features = modes.components.shape
    finest = float(values[-1]) if rank == features else min(float(values[-1]), energy - float(values.sum()))
    underflow = torch.finfo(dtype).tiny ** 0.5 if is_single(dtype) else 0
    return _GRAM_ROUNDINGS * torch.finfo(dtype).eps * float(values[0]) + underflow <= accuracy * finest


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
