"""The modes of a summary, with bounds that cover what the summary has lost."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from lsketch import native
from lsketch.linalg.enclosure import VALUE_SHARE
from lsketch.pca.centring import Centring, Options
from lsketch.pca.fitting import Modes, find_modes, read_moments, signed
from lsketch.pca.samples import PartSamples
from lsketch.pca.summary import GRAM_ROUNDINGS, MOST_BYTES, UNRESOLVED, Summary
from lsketch.solvers.base import Bounds

_EPSILON = torch.finfo(torch.float64).eps
_SAMPLES_PER_ROUNDING = 64  # of a Gram matrix that is added to again and again
_GRADED = 1e-4  # of the largest feature's variance, below which another's makes it worth scaling them


def modes_of(summary: Summary, accuracy: float) -> Modes:
    if summary.reference is not None:
        summary = summary.filled(summary.moments.mean)
    rank = min(summary.rank, summary.moments.count) if summary.rank == summary.features else summary.rank
    # One more value than the rank tells the last one's gap.
    kept = _of_rows(summary, rank + 1, accuracy / 2) if summary.gram is None else _of_gram(summary.as_gram(), rank + 1)
    assert kept.bounds is not None
    missing = rank + 1 - len(kept.singular_values)
    s, upper = (pad(values, (0, missing)) for values in (kept.singular_values, kept.bounds.upper))
    angles = pad(kept.bounds.angles, (0, missing), value=math.pi / 2)
    if summary.dropped:
        s = s * (s**2 > UNRESOLVED * s[0] ** 2)
    bounds, reached = _with_losses(summary, s, kept.bounds._replace(upper=upper, angles=angles))
    warning = kept.warning
    if reached > accuracy:
        vouched = f"an accuracy of about {reached:.3g}" if reached < 1 else "no useful accuracy"
        warning = (
            f"partial_fit can vouch for {vouched}, and {accuracy:g} was asked for; info_ has the bounds. "
            f"Directions were dropped to stay within {MOST_BYTES / 2**30:g} GiB or before these PCAs were added, or "
            "a fit or an older lsketch did not keep them. Give all samples to fit, or ask for less accuracy."
        )
    components = pad(kept.components, (0, 0, 0, missing))[:rank].to(summary.dtype)
    return Modes(
        s[:rank], components, warning, bounds._replace(converged=warning is None and bounds.excess <= accuracy)
    )


def _of_rows(summary: Summary, count: int, accuracy: float) -> Modes:
    samples = PartSamples(summary.gathered().rows)
    factors = summary.factors
    centring = Centring(read_moments(samples), Options(False, None if (factors == 1).all() else factors, None))
    return find_modes(samples, centring, min(count, samples.count, samples.features), None, accuracy, seed=0)[0]


def _of_gram(summary: Summary, count: int) -> Modes:
    """A value that rounding has swamped is zero."""
    assert summary.gram is not None
    gram = summary.gram * summary.factors * summary.factors[:, None]
    count = min(count, len(gram))
    values, V = native.eigenpairs(gram, count)
    largest = float(values[0])
    floors = torch.full_like(values, UNRESOLVED * largest)
    diagonal = gram.diagonal().real
    if values[-1] < 100 * floors[-1] and ((diagonal > 0) & (diagonal < _GRADED * diagonal.max())).any():
        values, V, floors = _graded_eigenpairs(gram, count)
    roundings = GRAM_ROUNDINGS + summary.moments.count / _SAMPLES_PER_ROUNDING
    error = roundings * _EPSILON * float(diagonal.sum()) + summary.rounding
    upper = (values + error).sqrt()
    s = values.sqrt() * (values > floors).cumprod(0)
    angles = _turned(error, values, values, (values - error).clamp_min(0), values + error)
    tail = max(float(diagonal.sum() - (upper[:-1] ** 2).sum()), float(values[-1]) - error)
    is_whole = summary.rank >= len(gram) or s[-1] == 0
    gaps = values[:-1] - values[-1] - 2 * error
    misses = error * torch.where(2 * gaps > error, error / gaps, 2)  # Li and Li (arXiv:2508.08203)
    excess = 0.0 if is_whole else _ratio(float(misses.sum()), tail)
    return signed(s, V.mH)._replace(bounds=Bounds(upper, excess, angles, True, 1))


def _graded_eigenpairs(gram: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Resolve features in far smaller units than others, whose entries are rounded only relative to their own size.

    The third result has the least value that each vector resolves. See Demmel and Veselić, "Jacobi's method is more
    accurate than QR" (1992).
    """
    norms = gram.diagonal().real.clamp_min(0).sqrt()
    divisors = norms.masked_fill(norms == 0, 1)
    values, W = native.eigenpairs(gram / divisors / divisors[:, None], len(gram))
    _, s, Vh = torch.linalg.svd(values.sqrt()[:, None] * W.mH * norms)
    floors = UNRESOLVED * values[0] * (Vh[:count] * norms).norm(dim=1) ** 2
    return s[:count] ** 2, Vh[:count].mH, floors + _EPSILON**2 / UNRESOLVED * s[0] ** 2


def _with_losses(summary: Summary, s: Tensor, kept: Bounds) -> tuple[Bounds, float]:
    """Widen the bounds of the k + 1 values `s` to those of the samples' first k, by Weyl's and Ky Fan's inequalities.

    The second result is the accuracy that this leaves, apart from rounding.
    """
    k, dropped, moved = len(s) - 1, summary.dropped, summary.moved
    whole = summary.centring.squared_norm
    lower = (s - moved).clamp_min(0)
    upper = (kept.upper**2 + dropped).sqrt() + moved
    missed = k * dropped + 4 * moved * float(upper[:k].sum())
    tail = max(whole - float((upper[:k] ** 2).sum()), float(lower[k]) ** 2)
    is_resolved = max(float(s[k]) ** 2, missed / k) > UNRESOLVED * float(s[0]) ** 2
    has_tail = k < min(summary.features, summary.moments.count) and is_resolved
    lost_excess = _ratio(missed, tail) if has_tail else 0.0
    widths = torch.where(s > 0, (upper - kept.upper) / upper, 0)
    value_error = float(widths[:k].max())
    reached = max(lost_excess, value_error / VALUE_SHARE)
    reached += min(kept.excess, reached)

    epsilon = torch.finfo(summary.dtype).eps
    rounded = 2 * epsilon * math.sqrt((1 + summary.rotations) * whole)
    upper = (upper + rounded) * (1 + epsilon * (1 + 2 * summary.rotations))
    change = dropped + (moved + rounded) * (2 * float(upper[0]) + moved)
    angles = kept.angles + _turned(change, s**2, kept.upper**2, (lower - rounded).clamp_min(0) ** 2, upper**2) + epsilon
    excess = kept.excess + lost_excess + (_ratio(rounded**2, tail) if has_tail else 0.0)
    return Bounds(upper[:k], excess, angles[:k].clamp_max(math.pi / 2), True, 1), reached


def _turned(change: float, least: Tensor, most: Tensor, new_least: Tensor, new_most: Tensor) -> Tensor:
    """Bound the angles by which a change of this norm turns eigenvectors, by the sin θ theorem of Davis and Kahan.

    The tensors enclose the eigenvalues before and after the change.
    """
    above = pad(new_least[:-1] - most[1:], (1, 0), value=math.inf)
    below = pad(least[:-1] - new_most[1:], (0, 1), value=math.inf)
    gaps = torch.minimum(above, below)
    return torch.where(gaps > change, change / gaps, 1 if change else 0).arcsin()


def _ratio(missed: float, tail: float) -> float:
    return missed and (missed / tail if tail > 0 else math.inf)
