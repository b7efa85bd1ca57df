"""`PCA.partial_fit`'s mathematics: a summary of the samples so far, whose size does not depend on their number.

With few features it is their exact Gram matrix. With many it is a few rows Y whose YᴴY is nearly that: when there
are too many, their exact top singular directions replace them. Either way, two summaries merge into one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.factors import truncate
from lsketch.linalg.principal_rows import principal_rows
from lsketch.operators.matrix import Dense, Matrix, Sparse, unit_scale
from lsketch.pca.centring import Centring, Options
from lsketch.pca.fitting import Modes, modes_of_gram, signed
from lsketch.pca.moments import Moments
from lsketch.pca.samples import Samples
from lsketch.precision import double_of

MOST_GRAM_FEATURES = 512
_LEAST_SPARE_ROWS = 16
_MODERATE = 1e-6, 1e12  # entries whose squares and their sums float32 holds


@dataclass(frozen=True)
class Summary:
    """It is never changed in place.

    Attributes:
        rank: the most components that will be asked for.
        dtype: of the rows, and of the components.
        rows: (·, features) each, centred and weighted, but not standardized; or else
        gram: (features, features).
    """

    moments: Moments
    options: Options
    rank: int
    dtype: torch.dtype
    rows: tuple[Tensor, ...] = ()
    gram: Tensor | None = None

    @classmethod
    def of(cls, block: Matrix, options: Options, rank: int, dtype: torch.dtype) -> Summary:
        moments = Moments.of(block)
        exact = double_of(dtype) if block.shape[1] <= MOST_GRAM_FEATURES else dtype
        rows = Centring(moments, options, is_partial=True).rows(block, exact)
        return cls(moments, options, rank, dtype).with_rows(rows)

    def with_rows(self, *rows: Tensor) -> Summary:
        if len(self.moments.mean) <= MOST_GRAM_FEATURES:
            before = torch.zeros(()) if self.gram is None else self.gram
            return replace(self, gram=sum((native.gram(part, torch.float64) for part in rows), before))
        return replace(self, rows=(*self.rows, *(part.to(self.dtype) for part in rows)))

    def bounded(self) -> Summary:
        Centring(self.moments, self.options).require_range(self.dtype)
        is_full = sum(map(len, self.rows)) > 2 * kept_rows(self.rank)
        return replace(self, rows=(self._principal_rows(),)) if is_full else self

    def _principal_rows(self) -> Tensor:
        count = kept_rows(self.rank)
        if sum(map(len, self.rows)) > count:
            return principal_rows(self.rows, count, self.rank)
        return torch.cat(self.rows) if len(self.rows) > 1 else self.rows[0]

    def merged(self, other: Summary) -> Summary:
        dtype = torch.promote_types(self.dtype, other.dtype)
        gram = None if self.gram is None or other.gram is None else self.gram + other.gram
        rows = tuple(part.to(dtype) for part in self.rows)
        both = Summary(self.moments.merged(other.moments), self.options, self.rank, dtype, rows, gram)
        return both.with_rows(*other.rows, *self._between_means(other))

    def _between_means(self, other: Summary) -> list[Tensor]:
        """The row that centring each part by its own mean has lost."""
        if not self.options.center:
            return []
        first, second = (part.moments.filled(self.options.fill) for part in (self, other))
        pairs = first.known * second.known / (first.known + second.known).clamp_min(1)  # fewer where gaps get the mean
        weights = pairs / math.sqrt(first.count * second.count / (first.count + second.count))
        scales = 1 if self.options.scales is None else self.options.scales
        return [((second.mean - first.mean) * weights * scales)[None]]

    def modes(self) -> Modes:
        rank = min(self.rank, self.moments.count) if self.rank == len(self.moments.mean) else self.rank
        used = ~self.moments.is_masked
        if self.gram is not None:
            factors = used.double() / Centring(self.moments, self.options).divisors
            return modes_of_gram(self.gram * torch.outer(factors, factors), rank, self.dtype)
        Y = self._principal_rows()
        Y = Y if used.all() else Y * used
        peak = Dense(Y).peak()
        scale = 1.0 if _MODERATE[0] < peak < _MODERATE[1] else unit_scale(peak)
        identity = torch.eye(len(Y), dtype=Y.dtype, device="cpu")
        components, s, _ = truncate(Dense(Y, scale).tensor().mH, identity, min(rank, len(Y)), Y.dtype)
        return _completed(signed(s.double() / scale, components.mH), rank)


def kept_rows(rank: int) -> int:
    return rank + max(rank, _LEAST_SPARE_ROWS)


def summarise(samples: Samples, options: Options, rank: int, before: Summary | None) -> Summary:
    """One read."""
    dtype = samples.dtype
    length = 2 * kept_rows(rank) if samples.features > MOST_GRAM_FEATURES else 1 << 12

    def step(summary: Summary | None, block: Matrix, start: int) -> Summary:
        for first in range(0, block.shape[0], length):
            rows = slice(first, first + length)
            part = block.take(rows) if isinstance(block, Sparse) else Dense(block.source[rows])
            own = Summary.of(part, options, rank, torch.promote_types(dtype, part.dtype))
            summary = own if summary is None else summary.bounded().merged(own)
        assert summary is not None
        return summary

    summary = samples.fold(step, lambda first, second: first.merged(second).bounded(), is_copied=False)
    summary = (summary if before is None else before.merged(summary)).bounded()
    summary.moments.check(options.fill)
    return summary


def _completed(modes: Modes, rank: int) -> Modes:
    """With zeros for the components that fewer samples cannot give."""
    s, components, *_ = modes
    missing = rank - len(s)
    return Modes(torch.nn.functional.pad(s, (0, missing)), torch.nn.functional.pad(components, (0, 0, 0, missing)))
