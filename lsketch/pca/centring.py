"""From raw samples to the operator that is decomposed: gaps filled, the mean removed, and each feature scaled."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from lsketch import native
from lsketch.errors import InputError
from lsketch.linalg.principal import gram_of_rows
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.operators.missing import Fill
from lsketch.operators.operator import Costs, sparse_costs
from lsketch.pca.moments import Moments
from lsketch.pca.samples import PartSamples, Samples
from lsketch.precision import double_of, in_precision, is_single, single_of, squares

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


@dataclass(frozen=True)
class BlockReader:
    """What a block needs to become rows of the matrix. Unlike the samples, it may be sent to another process."""

    centring: Centring
    dtype: torch.dtype
    factor: float = 1.0
    _last_sparse: list[tuple[Sparse, Matrix]] = field(default_factory=list, init=False)  # with its transpose

    def __call__(self, block: Matrix) -> Matrix:
        for known, rows in self._last_sparse:
            if known is block:
                return rows
        rows = self.centring.for_products(block, self.dtype if self.factor == 1 else double_of(self.dtype))[0]
        if isinstance(rows, Sparse) and self.centring.has_large_offset:
            shifted = rows.data - self.centring.stored_shift[rows.columns.long()]
            rows = Sparse(rows.starts, rows.columns, shifted, rows.shape[1])
        if self.factor != 1:
            rows = rows.scaled(self.factor)
        if isinstance(block, Sparse):
            self._last_sparse[:] = [(block, rows)]
        return rows

    def rows(self, block: Matrix, dtype: torch.dtype) -> Tensor:
        """A dense copy, with everything applied."""
        if self.factor == 1:
            return self.centring.rows(block, dtype)
        return (self.centring.rows(block, double_of(dtype)) * self.factor).to(dtype)

    def cancellation(self, is_sparse: bool) -> float:
        """Products may remove the mean only afterwards. Under a large one, sparse products are in double precision."""
        if not self.centring.has_large_offset:
            return self.centring.offset_ratio()
        return self.centring.offset_ratio(self.centring.stored_shift) if is_sparse and not is_single(self.dtype) else 1

    @property
    def copies(self) -> bool:
        is_read_by_kernels = native.kernels and not self.dtype.is_complex
        return not (self.centring.is_plain and self.factor == 1 and is_read_by_kernels)

    def remove_mean(self, Y: Tensor) -> Tensor:
        """In place, for a Y with a row for each sample."""
        return Y.sub_(Y.mean(dim=0)) if self.centring.options.center else Y


@dataclass(frozen=True)
class Centred:
    """The samples as rows, or the adjoint of that."""

    samples: Samples
    reader: BlockReader
    is_adjoint: bool = False
    last_gram: list[tuple[Tensor, torch.dtype]] = field(default_factory=list)  # of the features, with its precision
    device = torch.device("cpu")

    @property
    def shape(self) -> tuple[int, int]:
        sides = self.samples.count, self.samples.features
        return sides[::-1] if self.is_adjoint else sides

    @property
    def dtype(self) -> torch.dtype:
        return self.reader.dtype

    @cached_property
    def costs(self) -> Costs:
        """The Gram matrix of the features takes one read, and that of the samples needs them all in memory."""
        samples = self.samples
        if samples.is_sparse:
            return sparse_costs(self.dtype, self.reader.cancellation(is_sparse=True))
        has_gram = samples.features <= samples.count or samples.may_be_gathered or self._is_in_memory
        return Costs(block=0, has_quick_gram=has_gram, cancellation=self.reader.cancellation(is_sparse=False))

    def rows(self, index: slice, dtype: torch.dtype) -> Tensor:
        """Those of the adjoint take a read of all samples."""
        reader = self.reader
        dtype = in_precision(self.dtype, dtype)
        if self.is_adjoint:
            return self.samples.map(lambda block: reader.rows(block, dtype)[:, index]).mH
        start, stop, _ = index.indices(self.samples.count)
        return reader.rows(self.samples.block(start, stop), dtype)

    def gram(self) -> Tensor:
        if self.is_adjoint:
            return self._gram_of_samples()
        reader = self.reader

        def step(total: Tensor | None, block: Matrix, start: int) -> Tensor:
            gram = native.gram(reader.rows(block, reader.dtype))
            return gram if total is None else total.add_(gram)

        gram = self.samples.sum(step, torch.add)
        self.last_gram[:] = [(gram, reader.dtype)] if reader.factor == 1 else []
        return gram

    def _gram_of_samples(self) -> Tensor:
        reader = self.reader
        if not self._is_in_memory:
            return native.gram(self.T.rows(slice(None), self.dtype.to_real()).mH)
        if isinstance(self.samples, PartSamples):  # which are never centred
            return gram_of_rows(self.samples.parts, self.dtype)
        shifts = reader.centring.shift if reader.centring.options.center else None
        gram = self.samples.map(
            lambda block: native.gram(cast(Dense, block).source.T, self.dtype, shifts), is_copied=False
        )
        return reader.remove_mean(reader.remove_mean(gram).T).T  # the mean's own rounding

    @property
    def _is_in_memory(self) -> bool:
        return not self.reader.copies and (self.samples.is_one_view or isinstance(self.samples, PartSamples))

    def gram_times(self, X: Tensor) -> Tensor:
        return self.T.matmat(self.matmat(X))

    @property
    def T(self) -> Centred:
        return replace(self, is_adjoint=not self.is_adjoint)

    def _with(self, **changes: Any) -> Centred:
        return replace(self, reader=replace(self.reader, **changes))

    def prepared(self) -> Centred:
        return self

    def scaled(self, factor: float) -> Centred:
        return self._with(factor=self.reader.factor * factor)

    def double(self) -> Centred:
        return self._with(dtype=double_of(self.dtype))

    def single(self) -> Centred:
        return self._with(dtype=single_of(self.dtype))

    def squared_norm(self) -> float:
        return self.reader.centring.squared_norm * self.reader.factor * self.reader.factor

    def peak(self) -> float:
        return math.sqrt(self.squared_norm())

    def matmat(self, X: Tensor) -> Tensor:
        return self._combine_samples(X) if self.is_adjoint else self._combine_features(X)

    def _combine_features(self, X: Tensor) -> Tensor:
        reader = self.reader
        product = self.samples.map(lambda block: reader(block).matmat(X), reader.copies)
        return reader.remove_mean(product).to(self.dtype)

    def _combine_samples(self, X: Tensor) -> Tensor:
        reader = self.reader
        needs_digits = self.samples.is_sparse and reader.centring.has_large_offset
        weights = reader.remove_mean(X.to(double_of(self.dtype) if needs_digits else self.dtype, copy=True))

        def step(total: Tensor | None, block: Matrix, start: int) -> Tensor:
            rows = reader(block)
            own = weights[start : start + block.shape[0]]
            if total is None:
                return rows.T.matmat(own)
            if isinstance(rows, Dense) and rows.factor == 1:
                return native.add_matmul(total, rows.source.mH, own.to(total.dtype))
            return total.add_(rows.T.matmat(own))

        return self.samples.sum(step, torch.add, reader.copies).to(self.dtype)
