"""`PCA.partial_fit`'s state: a summary of the samples so far, of bounded size. Two summaries merge into one.

The Gram matrix of the centred samples is `gram` + YᴴY + E, where Y are the summary's rows and E is positive
semidefinite. With few features E is zero. With many, Y's weaker half is dropped into E whenever the accuracy allows
it or the memory demands it, and ‖E‖ is at most the sum of the largest eigenvalues dropped. The means merge as in Chan,
Golub and LeVeque, "Updating formulae and a pairwise algorithm for computing sample variances" (1979).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from lsketch import native
from lsketch.linalg.enclosure import VALUE_SHARE
from lsketch.linalg.principal import gram_of_rows, principal_rows
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.pca.centring import Centring, Options
from lsketch.pca.fitting import Modes, find_modes, read_moments, signed
from lsketch.pca.moments import Moments
from lsketch.pca.samples import PartSamples, Samples, block_length
from lsketch.precision import double_of, is_single, squares
from lsketch.solvers.base import Bounds

MOST_EXACT_FEATURES = 4096
MOST_BYTES = 1 << 30
GRAM_ROUNDINGS = 48  # of its norm, by which a Gram matrix and its eigenvalues may be off
UNRESOLVED = 2.0**-40  # of the largest eigenvalue: a Gram matrix in double precision has three digits left here
_MOST_GRAM_SIDE = 2 * MOST_EXACT_FEATURES + 1
_MOST_ROWS = 4096  # whose eigenvalues take seconds
_WAITING_ROWS = 512  # that repay adding to a Gram matrix
_LEAST_SPARE_ROWS = 16
_MOST_FACTORED_ROWS = 1024
_GROWTH = 4
_CLEAR_LOSS = 10  # times a Gram matrix's rounding, above which more digits would hardly tighten a loss
_SHORT_PART, _MOST_SHORT_PARTS = 32, 8
_MOST_PART_ROWS, _MOST_PART_ENTRIES = 256, 1 << 26
_MOST_DENSITY = 0.08  # at which a sparse product gives a Gram matrix sooner than a dense one
_SQUARED_IN_SINGLE = 1e-20, 1e30
_EPSILON = torch.finfo(torch.float64).eps
_SAMPLES_PER_ROUNDING = 64  # of a Gram matrix that is added to again and again
_GRADED = 1e-4  # of the largest feature's variance, below which another's makes it worth scaling them


@dataclass(frozen=True)
class Summary:
    """It is never changed in place. The defaults describe the summaries of formats 2 and 3, which kept no bound.

    Attributes:
        rank: the most components that will be asked for.
        dtype: of the components.
        rows: (·, width) each, centred and weighted, but not standardized.
        gram: (width, width), of further such rows.
        dropped: bounds ‖E‖, after standardizing.
        moved: bounds how far, in norm, the samples are from those that the final mean in their gaps would give.
        rounding: bounds the error of a `gram` that was summed in single precision.
        rotations: how often the rows were combined, and so rounded.
        room: the rows that may gather before the next attempt to drop some.
        reference: a stand-in for the final mean, which gaps are to get. With it, a sample x with the mask m of its
            known entries is the row [m (x − reference), m, 1], from which any mean gives the centred sample.
    """

    moments: Moments
    options: Options
    rank: int
    dtype: torch.dtype
    rows: tuple[Tensor, ...] = ()
    gram: Tensor | None = None
    dropped: float = math.inf
    moved: float = 0.0
    rounding: float = 0.0
    rotations: int = 0
    room: int = 0
    reference: Tensor | None = None

    @classmethod
    def of(cls, block: Matrix, options: Options, rank: int, dtype: torch.dtype) -> Summary:
        moments = Moments.of(block)
        empty = cls(moments, options, rank, dtype, dropped=0.0)
        centring = Centring(moments, options, is_partial=True)
        if options.fill == "mean" and (moments.has_gaps or not options.center):
            deviations = replace(centring, options=options._replace(center=True)).rows(block, empty.row_type)
            is_known = ~block.rows(slice(None), torch.float64).isnan()
            rows = torch.cat([deviations, is_known, deviations.new_ones(len(deviations), 1)], dim=1)
            return replace(empty, reference=moments.mean).with_rows(rows)
        if isinstance(block, Sparse) and _suits_sparse_gram(block):
            return replace(empty, gram=_sparse_gram(block, centring))
        return empty.with_rows(centring.rows(block, empty.row_type))

    @property
    def features(self) -> int:
        return len(self.moments.mean)

    @property
    def length(self) -> int:
        return sum(map(len, self.rows))

    @property
    def row_type(self) -> torch.dtype:
        return double_of(self.dtype) if self.features <= MOST_EXACT_FEATURES else self.dtype

    @property
    def centring(self) -> Centring:
        return Centring(self.moments, self.options)

    @property
    def factors(self) -> Tensor:
        """What standardizes the rows' columns, and empties those of masked features."""
        return (~self.moments.is_masked).double() / self.centring.divisors

    @property
    def _scales(self) -> Tensor | float:
        return 1.0 if self.options.scales is None else self.options.scales

    def with_rows(self, *rows: Tensor) -> Summary:
        longer = replace(self, rows=tuple(part.to(self.row_type) for part in (*self.rows, *rows)))
        return longer.gathered() if sum(len(part) < _SHORT_PART for part in longer.rows) > _MOST_SHORT_PARTS else longer

    def gathered(self) -> Summary:
        """Join the short parts of the rows, since each part costs a read of all others."""
        short = [part for part in self.rows if len(part) < _SHORT_PART]
        tall = [part for part in self.rows if len(part) >= _SHORT_PART]
        return replace(self, rows=(*tall, torch.cat(short))) if len(short) > 1 else self

    def as_gram(self) -> Summary:
        if not self.rows:
            return self
        gram = native.gram(self.rows[0] if len(self.rows) == 1 else torch.cat(self.rows), torch.float64)
        return replace(self, rows=(), gram=gram if self.gram is None else gram.add_(self.gram))

    def without_samples(self) -> Summary:
        """Replace the rows, from which the samples could be read, by a triangular factor or their Gram matrix."""
        if self.gram is not None or self.length > min(self.features, _MOST_FACTORED_ROWS):
            return self.as_gram()
        return replace(self, rows=(torch.linalg.qr(torch.cat(self.rows), mode="r").R.contiguous(),))

    def with_bound(self) -> Summary:
        """Bound an unknown loss by all of the squared norm that the summary lacks."""
        if self.dropped < math.inf:
            return self
        whole = self.centring.squared_norm
        kept = sum(float(squares(part * self.factors).sum()) for part in self.rows)
        if self.gram is not None:
            kept += float(self.gram.diagonal().real @ self.factors**2)
        has_guesses = self.options.fill == "mean" and self.moments.has_gaps
        rounding = GRAM_ROUNDINGS * torch.finfo(self.dtype if self.rows else torch.float64).eps * whole
        return replace(self, dropped=max(whole - kept, 0.0) + rounding, moved=math.sqrt(whole) * has_guesses)

    def merged(self, other: Summary) -> Summary:
        moments = self.moments.merged(other.moments)
        parts = [self, other]
        awaits_mean = self.options.fill == "mean" and (moments.has_gaps or not self.options.center)
        if awaits_mean and all(part._knows_its_gaps for part in parts):
            own = self.moments.mean if self.reference is None else self.reference
            reference = torch.where(self.moments.is_masked, other.moments.mean, own)
            parts = [part._referred_to(reference) for part in parts]
        elif awaits_mean:
            parts = [part.filled(moments.mean) for part in parts]
        elif self.options.center:
            parts[1] = other.with_rows(self._between_means(other))
        first, second = parts
        grams = [part.gram for part in parts if part.gram is not None]
        both = Summary(moments, self.options, self.rank, torch.promote_types(self.dtype, other.dtype))
        stretches = [(part, part._stretch(both)) for part in (self, other)]
        return replace(
            both.with_rows(*first.rows, *second.rows),
            gram=sum(grams[1:], grams[0]) if grams else None,
            dropped=sum(part.dropped * stretch**2 for part, stretch in stretches),
            moved=math.hypot(*(part.moved * stretch + part._misfilled(both) for part, stretch in stretches)),
            rounding=first.rounding + second.rounding,
            rotations=max(first.rotations, second.rotations),
            room=max(first.room, second.room),
            reference=first.reference,
        )

    def _between_means(self, other: Summary) -> Tensor:
        """The row that centring each part by its own mean has lost."""
        first, second = (part.moments.filled(self.options.fill) for part in (self, other))
        weight = math.sqrt(first.count * second.count / (first.count + second.count))
        return ((second.mean - first.mean) * weight * self._scales)[None]

    def _stretch(self, later: Summary) -> float:
        """The most by which a later standardizing enlarges a column."""
        if not (self.dropped or self.moved):
            return 0.0
        varies = self.centring.squared_norms > 0
        return float(torch.where(varies, later.factors / self.factors, 0).max())

    @property
    def _knows_its_gaps(self) -> bool:
        return self.reference is not None or (self.options.center and not self.moments.has_gaps)

    def _referred_to(self, reference: Tensor) -> Summary:
        d = self.features
        if self.reference is None:
            counts = torch.cat([torch.zeros(d), self.moments.known, torch.tensor([self.moments.count]).double()])
            rows = (*(pad(part, (0, d + 1)) for part in self.rows), counts.sqrt()[None].to(self.row_type))
            gram = None if self.gram is None else pad(self.gram, (0, d + 1, 0, d + 1))
            return replace(self, rows=rows, gram=gram, reference=self.moments.mean)._referred_to(reference)
        step = ((self.reference - reference) * self._scales).masked_fill(self.moments.is_masked, 0)

        def referred(Z: Tensor) -> Tensor:
            return torch.cat([Z[:, :d] + Z[:, d:-1] * step, Z[:, d:]], dim=1)

        return replace(self._mapped(referred) if step.any() else self, reference=reference)

    def filled(self, mean: Tensor) -> Summary:
        """Give the gaps this mean for good, and centre the rows on it."""
        d = self.features
        if self.reference is not None:
            step = (self.reference - mean) * self._scales
            offset = mean * self._scales * (not self.options.center)
            return replace(self._mapped(lambda Z: Z[:, :d] + Z[:, d:-1] * step + Z[:, -1:] * offset), reference=None)
        if not self.options.center:
            return self
        step = ((self.moments.mean - mean) * self._scales).masked_fill(self.moments.is_masked, 0)
        return self.with_rows(math.sqrt(self.moments.count) * step[None])

    def _misfilled(self, later: Summary) -> float:
        """How far the mean that the gaps have been given for good is from a later one, in norm."""
        if self.options.fill != "mean" or self._knows_its_gaps:
            return 0.0
        step = (self.moments.mean - later.moments.mean) * self._scales * later.factors
        gaps = self.moments.count - self.moments.known
        return math.sqrt(gaps.masked_fill(self.moments.is_masked & self.options.center, 0) @ squares(step))

    def _mapped(self, linear: Callable[[Tensor], Tensor]) -> Summary:
        gram = None if self.gram is None else linear(linear(self.gram).mH)
        return replace(self, gram=gram, rows=()).with_rows(*map(linear, self.rows))

    def bounded(self, accuracy: float) -> Summary:
        """Make room for more rows."""
        self.centring.require_range(self.dtype)
        width = self.features if self.reference is None else 2 * self.features + 1
        if self.gram is not None:
            return self.as_gram() if self.length >= _WAITING_ROWS else self
        if self.features <= MOST_EXACT_FEATURES:
            return self.as_gram() if self.length > min(width, MOST_EXACT_FEATURES) else self
        least = least_room(self.rank)
        most = max(min(MOST_BYTES // (width * self.dtype.itemsize), _MOST_ROWS), least)
        is_full = self.length > most
        if self.reference is not None:
            return self.filled(self.moments.mean).bounded(accuracy) if is_full else self
        room = min(max(self.room, least), most)
        if self.length <= room:
            return self
        fits_gram = width <= _MOST_GRAM_SIDE
        if halved := self.gathered()._halved(room // 2, accuracy, is_forced=is_full and not fits_gram):
            return halved
        return self.as_gram() if is_full else replace(self, room=_GROWTH * self.length)

    def _halved(self, count: int, accuracy: float, is_forced: bool) -> Summary | None:
        """Keep the `count` strongest directions; or return None if the accuracy needs more."""
        factors = self.factors
        is_scaled = self.options.standardize or (isinstance(self.options.fill, float) and not self.options.center)
        parts = [(part * factors).to(part.dtype) for part in self.rows] if is_scaled else self.rows
        is_moderate = _SQUARED_IN_SINGLE[0] < self.centring.squared_norm < _SQUARED_IN_SINGLE[1]
        precisions = [self.dtype] * (is_single(self.dtype) and is_moderate) + [double_of(self.dtype)]
        for precision in precisions:
            gram = gram_of_rows(parts, precision)
            values, P = native.eigenpairs(gram, len(gram), count * is_forced)
            error = GRAM_ROUNDINGS * torch.finfo(precision).eps * float(values[0])
            spare = _affordable_loss(values, self.rank, accuracy) - self.dropped
            lost = float(values[count])
            if lost - error > spare and not is_forced:
                return None
            if lost + 2 * error <= spare or _CLEAR_LOSS * error < lost:
                break
        if lost + 2 * error > spare and not is_forced:
            return None
        P = P if is_forced else native.eigenpairs(gram, count)[1]
        dropped = self.dropped + lost + 2 * error
        return replace(self, rows=(principal_rows(self.rows, P),), dropped=dropped, rotations=self.rotations + 1)


def _affordable_loss(values: Tensor, rank: int, accuracy: float) -> float:
    """A quarter of the ‖E‖ that the accuracy allows beside these eigenvalues, which further samples can only raise."""
    floor = UNRESOLVED * float(values[0])
    resolved = values[:rank][values[:rank] > floor]
    by_values = 2 * VALUE_SHARE * accuracy * float(resolved[-1]) if len(resolved) else 0.0
    by_excess = accuracy * float(values[rank:].sum()) / rank if values[rank] > floor else floor
    return min(by_values, by_excess) / 4


def least_room(rank: int) -> int:
    return 2 * (rank + max(rank, _LEAST_SPARE_ROWS))


def _suits_sparse_gram(block: Sparse) -> bool:
    count, features = block.shape
    is_tall = features <= min(count, MOST_EXACT_FEATURES)
    return is_tall and len(block.data) <= _MOST_DENSITY * count * features and not block.data.isnan().any()


def _sparse_gram(block: Sparse, centring: Centring) -> Tensor:
    """A column without zeros is centred first. In any other, the mean is too small to cancel many digits."""
    count, features = block.shape
    columns = block.columns.long()
    early_shift = centring.shift * (torch.bincount(columns, minlength=features) == count)
    entries = (block.data - early_shift[columns]) * centring.scales[columns]
    A = Sparse(block.starts, block.columns, entries, features).to_scipy()
    shift = (centring.shift - early_shift) * centring.scales
    return torch.from_numpy((A.conj().T @ A).toarray()).addr_(shift.conj(), shift, alpha=-count)


def summarise(samples: Samples, options: Options, rank: int, accuracy: float, before: Summary | None) -> Summary:
    """Add the samples to the summary `before` them, in one read."""
    dtype = samples.dtype
    length = max(block_length(samples.features), min(_MOST_PART_ENTRIES // samples.features, _MOST_PART_ROWS))
    earlier = before if samples.is_read_in_turn else None  # so that one summary is held, and not two

    def merge(first: Summary | None, second: Summary) -> Summary:
        return (second if first is None else first.merged(second)).bounded(accuracy)

    def step(summary: Summary | None, block: Matrix, start: int) -> Summary:
        summary = summary or earlier
        for part in _parts(block, length):
            summary = merge(summary, Summary.of(part, options, rank, torch.promote_types(dtype, part.dtype)))
        assert summary is not None
        return summary

    summary = samples.fold(step, merge, is_copied=False)
    summary = summary if earlier else merge(before, summary)
    summary.moments.check(options.fill)
    return summary


def _parts(block: Matrix, length: int) -> Iterator[Matrix]:
    """Cut a block into runs of samples that may be made dense."""
    if isinstance(block, Sparse) and _suits_sparse_gram(block):
        length = max(length, 2 * MOST_EXACT_FEATURES)
    for first in range(0, block.shape[0], length):
        rows = slice(first, first + length)
        yield block.take(rows) if isinstance(block, Sparse) else Dense(block.source[rows])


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
