"""A data matrix, dense or sparse. Both kinds offer the few operations that sketching needs."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lsketch import native
from lsketch.operators.operator import Costs, sparse_costs
from lsketch.precision import as_reals, double_of, in_precision, is_single, rescaled, single_of, squares, widened

# The longest side whose Gram matrix is formed: 32 MB in float64, and a second to decompose.
MAX_GRAM_SIDE = 2048
SHORT_INTEGERS = (torch.uint8, torch.int16, torch.uint16)  # these are read as they are
_MOST_RUNNING_TERMS = 256  # of a column, for SciPy's sparse product and its running sums
_GRAM_ENTRIES = 1 << 24  # of the dense products that a Gram matrix takes at a time


def unit_scale(peak: float) -> float:
    """The power of two that brings `peak` near 1. Multiplying by it rounds nothing."""
    return math.ldexp(1.0, min(-math.frexp(peak)[1], 1000))


class Dense:
    """`factor` times a 2-D tensor of floats, complex numbers or short integers, stored by rows or by columns.

    Integers and the factor are turned into floats only when needed, so a memory-mapped frame costs no memory until
    then. `dtype` is that of the products.
    """

    costs = Costs(block=16, has_quick_gram=True)

    def __init__(self, source: Tensor, factor: float = 1.0, dtype: torch.dtype | None = None) -> None:
        self.source = source
        self.factor = factor
        self.dtype = dtype or (torch.float32 if source.dtype in SHORT_INTEGERS else source.dtype)
        self.shape: tuple[int, int] = (source.shape[0], source.shape[1])
        self.device = source.device
        self._seen_norms: Tensor | None = None

    @property
    def T(self) -> Dense:
        """The transpose; of a complex matrix, the adjoint."""
        return Dense(self.source.mH, self.factor, self.dtype)

    def to(self, device: torch.device) -> Dense:
        if device == self.device:
            return Dense(self.source, self.factor, self.dtype)
        source = self.source if device.type == "cpu" or self.source.dtype != torch.uint16 else self.source.float()
        return Dense(source.to(device), self.factor, self.dtype)

    def scaled(self, factor: float) -> Dense:
        return Dense(self.source, self.factor * factor, self.dtype)

    def _floats(self, part: Tensor, precision: torch.dtype) -> Tensor:
        dtype = in_precision(part.dtype, precision.to_real())
        if self.factor == 1:
            return part.to(dtype)
        if part.dtype in SHORT_INTEGERS:
            return part.to(dtype).mul_(self.factor)
        return rescaled(part, self.factor, dtype)

    def _factor_can_wait(self, dtype: torch.dtype) -> bool:
        """Whether arithmetic in this type has the range for the entries as they are stored."""
        return self.factor == 1 or self.source.element_size() < dtype.itemsize

    def _stored_for(self, dtype: torch.dtype) -> tuple[Tensor, float]:
        """The entries, and what is left to multiply a result by."""
        return (self.source, self.factor) if self._factor_can_wait(dtype) else (self._floats(self.source, dtype), 1.0)

    def tensor(self) -> Tensor:
        """The (n, d) entries; the source itself if it needs no conversion."""
        return self._floats(self.source, self.dtype)

    def loaded(self) -> Dense:
        """The same matrix, converted once for several products."""
        return Dense(self.tensor())

    def prepared(self) -> Dense:
        """The same matrix, ready for several products. The kernels convert as they read."""
        return self if native.reads(self.source) and self._factor_can_wait(self.dtype) else self.loaded()

    def double(self) -> Dense:
        return Dense(self.source, self.factor, double_of(self.dtype))

    def single(self) -> Dense:
        """The same entries with products in single precision, where that needs no copy."""
        if is_single(self.dtype) or not native.reads(self.source):
            return self
        return Dense(self.source, self.factor, single_of(self.dtype))

    def rows(self, index: Tensor | slice, dtype: torch.dtype) -> Tensor:
        """The chosen rows as a (len(index), d) tensor, in the precision of `dtype`."""
        if self.source.dtype == torch.uint16:  # torch has few operations for it
            return self._floats(self.source.view(torch.int16)[index].view(torch.uint16), dtype)
        chosen = self.source[index] if isinstance(index, slice) else self.source.index_select(0, index)
        return self._floats(chosen, dtype)

    def matmat(self, X: Tensor) -> Tensor:
        """A X, in A's precision. Not differentiable."""
        return self._times(X.to(self.dtype))

    def times_exactly(self, X: Tensor) -> Tensor:
        """A X in double precision."""
        return self._times(X.to(double_of(self.dtype)))

    def _times(self, X: Tensor) -> Tensor:
        source, factor = self._stored_for(X.dtype)
        return native.matmul(source, _multiplied(X, factor))

    def gram_times(self, X: Tensor) -> Tensor:
        source, factor = self._stored_for(self.dtype)
        return _multiplied(native.gram_times(source, X.to(self.dtype)), factor**2)

    def gram(self) -> Tensor:
        """AᴴA, of shape (d, d), in double precision from products in A's own."""
        source, factor = self._stored_for(self.dtype)
        return _multiplied(native.gram(source, self.dtype), factor**2)

    def sketched(self, S: native.Bins, notes_norms: bool = False) -> Tensor:
        """S A in A's precision. The same read can note the rows' norms, which then cost nothing."""
        source, factor = self._stored_for(self.dtype)
        values = _multiplied(S.values.to(self.dtype.to_real()), factor)
        product, norms = native.sketch(S._replace(values=values), source, notes_norms)
        if norms is not None:
            self._seen_norms = _multiplied(norms, factor**2)
        return product

    def squared_row_norms(self) -> Tensor:
        """In float64, accurate to A's precision. Its entries must be of moderate size."""
        if self._seen_norms is not None:
            return self._seen_norms
        source, factor = self._stored_for(self.dtype)
        return _multiplied(native.squared_row_norms(source, self.dtype.to_real()), factor**2)

    def squared_norm(self) -> float:
        """‖A‖²_F."""
        if self._seen_norms is None and self.source.stride(0) < self.source.stride(1):
            return Dense(self._stored_lines(), self.factor, self.dtype).squared_norm()
        return float(self.squared_row_norms().sum())

    def _stored_lines(self) -> Tensor:
        """A's rows, or its columns if those are contiguous, without conjugation."""
        lines = self.source.T if self.source.stride(0) < self.source.stride(1) else self.source
        return lines.conj() if lines.is_conj() else lines

    def peak(self) -> float:
        """The largest magnitude of a real or imaginary part: NaN or infinity if there is such an entry."""
        lines = as_reals(self._stored_lines())
        if lines.dtype == torch.uint16:
            return float(lines.numpy().max()) * self.factor
        low, high = (float(end) for end in torch.aminmax(lines))
        return math.nan if math.isnan(high) else max(-low, high) * self.factor


def _multiplied(X: Tensor, factor: float) -> Tensor:
    return X if factor == 1 else X * factor


class Sparse:
    """A matrix in CSR form without duplicate entries. No method makes more than a block of its rows dense."""

    def __init__(self, starts: Tensor, columns: Tensor, data: Tensor, width: int) -> None:
        self.csr = self.starts, self.columns, self.data = native.Csr(starts, columns, data)
        self.shape = (len(starts) - 1, width)
        self.device = data.device
        self.dtype = data.dtype
        self.costs = sparse_costs(self.dtype)

    @classmethod
    def from_sorted(cls, rows: Tensor, columns: Tensor, data: Tensor, shape: tuple[int, int]) -> Sparse:
        """From coordinates that are sorted by row."""
        starts = torch.searchsorted(rows, torch.arange(shape[0] + 1, device=rows.device, dtype=rows.dtype))
        return cls(starts.to(columns.dtype), columns, data, shape[1])

    def entry_rows(self) -> Tensor:
        return self.csr.entry_rows()

    @cached_property
    def _transpose(self) -> Sparse:
        starts, columns, data = native.sparse_transpose(self.csr, self.shape[1])
        return Sparse(starts, columns, data.conj_physical(), self.shape[0])

    @property
    def T(self) -> Sparse:
        # A fresh object that knows its way back: a reference cycle would keep large matrices until the next collection.
        stored = self._transpose
        transpose = Sparse(stored.starts, stored.columns, stored.data, self.shape[0])
        transpose.__dict__["_transpose"] = self
        return transpose

    def to(self, device: torch.device) -> Sparse:
        if device == self.device:
            return self
        return Sparse(self.starts.to(device), self.columns.to(device), self.data.to(device), self.shape[1])

    def scaled(self, factor: float) -> Sparse:
        return Sparse(self.starts, self.columns, rescaled(self.data, factor, self.dtype), self.shape[1])

    def loaded(self) -> Sparse:
        return self

    prepared = loaded

    def single(self) -> Sparse:
        if is_single(self.dtype) or not self.data.is_cpu:
            return self
        return Sparse(self.starts, self.columns, self.data.to(single_of(self.dtype)), self.shape[1])

    def double(self) -> Sparse:
        return Sparse(self.starts, self.columns, widened(self.data), self.shape[1])

    def take(self, index: Tensor | slice) -> Sparse:
        """The chosen rows."""
        first = self.starts[:-1][index].long()
        counts = self.starts[1:][index] - first
        row = torch.repeat_interleave(counts)
        at = torch.arange(len(row), device=self.device) + (first - counts.cumsum(0) + counts)[row]
        starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)]).to(self.columns.dtype)
        return Sparse(starts, self.columns[at], self.data[at], self.shape[1])

    def occupied(self) -> tuple[Sparse, Tensor, Tensor]:
        """The matrix without its empty rows and columns, and the numbers of those that it keeps."""
        rows = self.starts.diff().nonzero()[:, 0]
        is_used = torch.bincount(self.columns, minlength=self.shape[1]) > 0
        columns = is_used.nonzero()[:, 0]
        if len(rows) + len(columns) == sum(self.shape):
            return self, rows, columns
        places = (is_used.cumsum(0) - 1).to(self.columns.dtype).index_select(0, self.columns)
        return Sparse(torch.cat([self.starts[rows], self.starts[-1:]]), places, self.data, len(columns)), rows, columns

    def rows(self, index: Tensor | slice, dtype: torch.dtype) -> Tensor:
        """The chosen rows as a dense (len(index), d) tensor."""
        taken = self.take(index)
        block = torch.zeros(taken.shape, dtype=in_precision(self.dtype, dtype), device=self.device)
        block[taken.entry_rows(), taken.columns.long()] = taken.data.to(block.dtype)
        return block

    def _times(self, X: Tensor) -> Tensor:
        return native.sparse_times(self.csr._replace(data=self.data.to(X.dtype)), X)

    def matmat(self, X: Tensor) -> Tensor:
        """A X, in A's precision."""
        return self._times(X.to(self.dtype))

    def times_exactly(self, X: Tensor) -> Tensor:
        """A X in double precision."""
        return self._times(X.to(double_of(self.dtype)))

    def gram_times(self, X: Tensor) -> Tensor:
        return self.T.matmat(self.matmat(X))

    def sketched(self, S: native.Bins) -> Tensor:
        """S A, dense."""
        return native.sparse_sketch(S._replace(values=S.values.to(self.dtype.to_real())), self.csr, self.shape[1])

    def gram(self) -> Tensor:
        """AᴴA, of shape (d, d), dense and in double precision."""
        A = self.double()
        if self.shape[0] > _MOST_RUNNING_TERMS and A.T.starts.diff().max() > _MOST_RUNNING_TERMS:
            units = torch.eye(self.shape[1], dtype=A.dtype, device=self.device)
            step = max(8, _GRAM_ENTRIES // self.shape[0])
            return torch.cat([A.gram_times(columns) for columns in units.split(step, dim=1)], dim=1)
        csr = A.to_scipy()
        return torch.from_numpy((csr.conj(copy=False).T @ csr).toarray()).to(self.device)

    def tensor(self) -> Tensor:
        """As a coalesced COO tensor."""
        indices = torch.stack([self.entry_rows().long(), self.columns.long()])
        return torch.sparse_coo_tensor(indices, self.data, self.shape, check_invariants=False).coalesce()

    def to_scipy(self) -> Any:
        import scipy.sparse

        parts = (self.data, self.columns, self.starts)
        return scipy.sparse.csr_array(tuple(part.cpu().numpy() for part in parts), shape=self.shape)

    def squared_row_norms(self) -> Tensor:
        """Always summed in float64."""
        norms = torch.zeros(self.shape[0], dtype=torch.float64, device=self.device)
        return norms.index_add_(0, self.entry_rows(), squares(widened(self.data)))

    def squared_norm(self) -> float:
        return float(native.squared_row_norms(self.data[None], torch.float64))

    def peak(self) -> float:
        """The largest magnitude: NaN or infinity if there is such an entry."""
        return float(self.data.abs().max()) if len(self.data) else 0.0


Matrix = Dense | Sparse
