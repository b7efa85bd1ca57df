"""From raw samples to those that are decomposed: gaps filled, the mean removed, and each feature scaled."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lsketch import native
from lsketch.errors import InputError
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.operators.missing import Fill
from lsketch.pca.moments import Moments
from lsketch.precision import double_of, squares

_MOST_OFFSET = 100  # of the mean's squared norm over the rest, if rounded products are to remove it
_CONSTANT = 16 * torch.finfo(torch.float64).eps


class Options(NamedTuple):
    """`scales` are the square roots of the features' weights, in float64."""

    center: bool
    scales: Tensor | None
    fill: Fill
    standardize: bool = False

    def has_weights_of(self, other: Options) -> bool:
        ours, theirs = (torch.ones((), device="cpu") if each.scales is None else each.scales for each in (self, other))
        return torch.allclose(ours.double(), theirs.double(), rtol=1e-6, atol=0)


@dataclass(frozen=True)
class Centring:
    """What `options` mean for samples with these moments."""

    moments: Moments
    options: Options
    is_partial: bool = False  # other samples may have the features that these lack

    @cached_property
    def filled(self) -> Moments:
        return self.moments.filled(self.options.fill)

    @cached_property
    def shift(self) -> Tensor:
        return self.filled.mean if self.options.center else torch.zeros_like(self.filled.mean)

    @cached_property
    def scales(self) -> Tensor:
        """A masked feature has none, or a number in its gaps would give it a value."""
        scales = torch.ones_like(self.moments.known) if self.options.scales is None else self.options.scales
        return scales if self.is_partial else (scales / self.divisors).masked_fill(self.moments.is_masked, 0)

    @property
    def divisors(self) -> Tensor | float:
        """The standard deviations, as in scikit-learn's StandardScaler: 1 where a feature varies only by rounding."""
        if not self.options.standardize:
            return 1.0
        deviations = (self.filled.scatter / self.moments.count).sqrt()
        return deviations.masked_fill(deviations <= _CONSTANT * self.filled.mean.abs(), 1)

    @cached_property
    def gap_values(self) -> Tensor:
        fill = self.options.fill
        return torch.full_like(self.shift, fill) if isinstance(fill, float) else self.moments.mean

    @cached_property
    def squared_norm(self) -> float:
        """Of all the samples, centred and weighted, without the masked features."""
        return float(self.squared_norms.sum())

    @property
    def squared_norms(self) -> Tensor:
        squared_norms = self.filled.scatter if self.options.center else self.filled.scatter + self._offsets
        return squared_norms * self.scales**2

    def require_range(self, dtype: torch.dtype) -> None:
        """No singular value may overflow this type, nor its square double precision."""
        if not math.sqrt(self.squared_norm) < torch.finfo(dtype).max:
            worst = int(self.squared_norms.nan_to_num(math.inf).argmax())
            raise InputError(
                f"X contains infinity, or values too large to square, as in feature {worst:,} of the flattened "
                "samples. Replace them, or scale X down."
            )

    @property
    def _offsets(self) -> Tensor:
        return self.moments.count * squares(self.filled.mean)

    @cached_property
    def stored_shift(self) -> Tensor:
        """The weighted shift of the features that vary too little to have a zero, and so are whole in sparse data."""
        return torch.where(2 * self.filled.scatter < squares(self.shift), self.shift * self.scales, 0)

    def offset_ratio(self, applied: Tensor | float = 0.0) -> float:
        """The samples' norm before centring, over that after, if this much of the weighted shift is off already."""
        offset = self.moments.count * float(squares(self.shift * self.scales - applied).sum())
        return math.sqrt(1 + offset / (self.squared_norm or math.inf))

    @cached_property
    def has_large_offset(self) -> bool:
        return self.options.center and float((self._offsets * self.scales**2).sum()) > _MOST_OFFSET * self.squared_norm

    @cached_property
    def is_plain(self) -> bool:
        """Whether products may take the raw samples, and remove the mean afterwards."""
        has_gaps = bool((self.moments.known < self.moments.count).any())
        is_scaled = self.options.scales is not None or self.options.standardize
        return not (is_scaled or has_gaps or self.has_large_offset)

    def rows(self, block: Matrix, dtype: torch.dtype) -> Tensor:
        """A dense copy, with everything applied."""
        entries = block.source if isinstance(block, Dense) else block.rows(slice(None), torch.float64)
        return native.centred(entries, self.gap_values, self.shift, self.scales, dtype)

    def for_products(self, block: Matrix, dtype: torch.dtype, has_new_gaps: bool = False) -> tuple[Matrix, bool]:
        """The block with everything applied, except perhaps the shift; and whether that is applied too."""
        is_plain = self.is_plain and not has_new_gaps and dtype.is_complex == block.dtype.is_complex
        if isinstance(block, Dense):
            return (Dense(block.source, dtype=dtype), False) if is_plain else (Dense(self.rows(block, dtype)), True)
        if is_plain and block.dtype == dtype:
            return block, False
        columns = block.columns.long()
        entries = torch.where(block.data.isnan(), self.gap_values[columns], block.data) * self.scales[columns]
        dtype = double_of(dtype) if self.has_large_offset else dtype
        return Sparse(block.starts, block.columns, entries.to(dtype), block.shape[1]), False
