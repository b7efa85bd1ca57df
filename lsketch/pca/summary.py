"""`PCA.partial_fit`'s mathematics: a summary of the samples so far, whose size does not depend on their number.

With few features it is their exact Gram matrix. With many it is a few rows Y whose YᴴY is nearly that: when there
are too many, their exact top singular directions replace them. Either way, two summaries merge into one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lsketch.kernels.memory import empty
from lsketch.linalg.small import eigenpairs
from lsketch.linalg.subspace import Image
from lsketch.matrices import multiply
from lsketch.matrices.matrix import Dense, Matrix, Sparse
from lsketch.matrices.precision import double_of, is_single, widened
from lsketch.pca.centring import Centring, Options
from lsketch.pca.fitting import Modes, gram_of, modes_of_gram, signed
from lsketch.pca.moments import Moments
from lsketch.pca.samples import Samples

MOST_GRAM_FEATURES = 512
_LEAST_SPARE_ROWS = 16
_LEAST_IN_SINGLE = 1e-4  # of the largest eigenvalue, if the wanted ones are to come from a float32 Gram matrix
_RANGE_IN_SINGLE = 1e-20, 1e30


@dataclass(frozen=True)
class Summary:
    """It is never changed in place.

    Attributes:
        rank: the most components that will be asked for.
        dtype: of the rows, and of the components.
        rows: (·, features) each, centred and weighted; or else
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
        if not (moments.mean.isfinite().all() and moments.scatter.isfinite().all()):
            moments.check(options.fill)
        exact = double_of(dtype) if block.shape[1] <= MOST_GRAM_FEATURES else dtype
        return cls(moments, options, rank, dtype).with_rows(
            Centring(moments, options, is_partial=True).rows(block, exact)
        )

    def with_rows(self, *rows: Tensor) -> Summary:
        if len(self.moments.mean) <= MOST_GRAM_FEATURES:
            gram = sum((gram_of(widened(part)) for part in rows), torch.zeros(()) if self.gram is None else self.gram)
            return replace(self, gram=gram)
        rows = (*self.rows, *(part.to(self.dtype) for part in rows))
        is_full = sum(map(len, rows)) > 2 * kept_rows(self.rank)
        return replace(self, rows=(_principal_rows(rows, self.rank),) if is_full else rows)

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
            return modes_of_gram(self.gram * (used[:, None] & used), rank, self.dtype)
        Y = torch.cat(self.rows) if sum(map(len, self.rows)) <= kept_rows(rank) else _principal_rows(self.rows, rank)
        Y = Y if used.all() else Y * used
        scale = float(Y.abs().amax()) or 1.0
        columns = Y.mH.resolve_conj().contiguous().div_(scale) if len(Y) > 1 else Y.mH / scale
        U, s, _ = Image(columns, torch.eye(len(Y), dtype=Y.dtype, device="cpu")).factors(min(rank, len(Y)))
        return _completed(signed(s.double() * scale, U.mH), rank)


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
            summary = own if summary is None else summary.merged(own)
        assert summary is not None
        return summary

    summary = samples.fold(step, Summary.merged, is_copied=False)
    summary = summary if before is None else before.merged(summary)
    summary.moments.check(options.fill)
    return summary


def _principal_rows(parts: tuple[Tensor, ...], rank: int) -> Tensor:
    """PᴴS, for the parts stacked as S and its top left singular vectors P."""
    count = kept_rows(rank)
    gram = _row_gram(parts)
    if is_single(parts[0].dtype) and not _suits_single(gram, rank):
        gram = _row_gram(tuple(map(widened, parts)))
    P = torch.from_numpy(eigenpairs(gram.numpy(), count)[1]).to(parts[0].dtype)
    out = empty(count, parts[0].shape[1], dtype=P.dtype)
    with multiply.threads_for(P.numel() * out.shape[1]):
        for at, (weights, part) in enumerate(zip(P.split([len(part) for part in parts]), parts, strict=True)):
            out.addmm_(weights.mH, part, beta=min(at, 1))
    return out


def _row_gram(parts: tuple[Tensor, ...]) -> Tensor:
    with multiply.threads_for(sum(map(len, parts)) ** 2 * parts[0].shape[1]):
        lower = {(i, j): widened(parts[i] @ parts[j].mH) for i in range(len(parts)) for j in range(i + 1)}
    indices = range(len(parts))
    return torch.cat([torch.cat([lower[i, j] if j <= i else lower[j, i].mH for j in indices], dim=1) for i in indices])


def _suits_single(gram: Tensor, rank: int) -> bool:
    if not _RANGE_IN_SINGLE[0] < float(gram.trace().real) < _RANGE_IN_SINGLE[1]:
        return False
    values = eigenpairs(gram.numpy(), rank)[0]
    return bool(values[-1] > _LEAST_IN_SINGLE * values[0]) and math.isfinite(values[0])


def _completed(modes: Modes, rank: int) -> Modes:
    """With zeros for the components that fewer samples cannot give."""
    s, components, _ = modes
    missing = rank - len(s)
    return Modes(torch.nn.functional.pad(s, (0, missing)), torch.nn.functional.pad(components, (0, 0, 0, missing)))
