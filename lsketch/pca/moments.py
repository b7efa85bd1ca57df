"""Each feature's mean and spread, and which of them have gaps. Those of two runs of samples merge exactly."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lsketch import native
from lsketch.errors import InputError
from lsketch.operators.matrix import Matrix, Sparse
from lsketch.operators.missing import Fill
from lsketch.precision import is_single, squares, widened

_LEAST_SQUARED = 1e-140


@dataclass(frozen=True)
class Moments:
    """Of `count` samples, in double precision.

    Attributes:
        known: each feature's number of entries that are not missing.
        mean: of those, or 0.
        scatter: their squared deviations from it, summed.
    """

    count: int
    known: Tensor
    mean: Tensor
    scatter: Tensor

    @classmethod
    def of(cls, block: Matrix) -> Moments:
        if isinstance(block, Sparse):
            return cls._of_sparse(block)
        first = block.rows(slice(1), torch.float64)[0]
        shift = first.masked_fill(first.isnan(), 0)  # near the mean, so that the sums below do not cancel
        known, total, squared = native.column_sums(block.source, shift)
        offset = total / known.clamp_min(1)
        return cls(block.shape[0], known, shift + offset, (squared - known * squares(offset)).clamp_min(0))

    @classmethod
    def _of_sparse(cls, block: Sparse) -> Moments:
        count, width = block.shape
        columns = block.columns.long()
        gaps = block.data.isnan()
        entries = widened(block.data).masked_fill(gaps, 0)
        known = count - torch.bincount(columns[gaps], minlength=width).double()
        zeros = count - torch.bincount(columns, minlength=width)

        def sums(terms: Tensor) -> Tensor:
            if is_single(block.dtype):
                return terms.new_zeros(width).index_add_(0, columns, terms)
            return _precise_sums(terms, columns, width)

        mean = sums(entries) / known.clamp_min(1)
        deviations = (entries - mean[columns]).masked_fill_(gaps, 0)
        drift = sums(deviations) / known.clamp_min(1) * (zeros == 0)  # so that a constant has no scatter
        scatter = zeros * squares(mean) + sums(squares(deviations)) - known * squares(drift)
        return cls(count, known, mean + drift, scatter.clamp_min(0))

    def merged(self, other: Moments) -> Moments:
        known = self.known + other.known
        share = other.known / known.clamp_min(1)
        step = other.mean - self.mean
        scatter = self.scatter + other.scatter + self.known * share * squares(step)
        return Moments(self.count + other.count, known, self.mean + share * step, scatter)

    def filled(self, fill: Fill) -> Moments:
        """With a number in every gap. The mean in them would change neither the mean nor the scatter."""
        if not isinstance(fill, float):
            return self
        return self.merged(Moments(0, self.count - self.known, torch.full_like(self.mean, fill), 0 * self.scatter))

    @property
    def is_masked(self) -> Tensor:
        return self.known == 0

    @property
    def has_gaps(self) -> bool:
        """Whether a feature is missing in some samples, and not in all."""
        return bool(((self.known > 0) & (self.known < self.count)).any())

    def check(self, fill: Fill) -> None:
        if 0 < self.mean.abs().max() < _LEAST_SQUARED and self.scatter.max() < _LEAST_SQUARED**2:
            raise InputError("X's values are too small to square. Scale X up.")
        if self.is_masked.all():
            raise InputError("Every entry of X is missing (NaN or masked). Check how it was read.")
        gaps = (self.count - self.known).masked_fill_(self.is_masked, 0)
        if fill is None and gaps.any():
            raise gaps_error(f"{int(gaps.sum()):,} missing entries (NaN or masked) in {int(gaps.count_nonzero()):,}")


def _precise_sums(terms: Tensor, columns: Tensor, width: int) -> Tensor:
    """Sum each column's terms to a few roundings, however many they are.

    Their leading digits lie on one grid, and add up exactly: see Rump, Ogita and Oishi, "Accurate floating-point
    summation, part I" (2008).
    """

    def sums(parts: Tensor) -> Tensor:
        return parts.new_zeros(width).index_add_(0, columns, parts)

    large = (4 * sums(terms.abs()) * (1 + 1j if terms.is_complex() else 1))[columns]
    leading = (terms + large).sub_(large)
    return sums(leading) + sums(terms - leading)


def gaps_error(found: str) -> InputError:
    return InputError(
        f"X has {found} features that other samples have. Set fill to a number, or to 'mean' for each feature's own, "
        "and fit anew."
    )
