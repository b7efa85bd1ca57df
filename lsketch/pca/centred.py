"""The centred samples as an operator for the checked solver. Each product is one read of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.principal_rows import gram_of_rows
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.operators.operator import Costs, sparse_costs
from lsketch.pca.centring import Centring
from lsketch.pca.samples import PartSamples, Samples
from lsketch.precision import double_of, in_precision, is_single, single_of


@dataclass(frozen=True)
class Reader:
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
    reader: Reader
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
        speedup = 4 if samples.features <= samples.count or samples.may_be_gathered or self._is_in_memory else 0
        return Costs(block=0, gram_speedup=speedup, cancellation=self.reader.cancellation(is_sparse=False))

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
        if isinstance(self.samples, PartSamples):
            gram = gram_of_rows(self.samples.parts, self.dtype)
        else:
            gram = self.samples.map(lambda block: reader(block).T.gram(), is_copied=False)
        return reader.remove_mean(reader.remove_mean(gram).T).T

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
