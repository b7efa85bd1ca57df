"""A sparse data matrix."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lsketch import native
from lsketch.operators.operator import sparse_costs
from lsketch.precision import double_of, in_precision, is_single, rescaled, single_of, squares, widened

_MOST_RUNNING_TERMS = 256  # of a column, for SciPy's sparse product and its running sums
_GRAM_ENTRIES = 1 << 24  # of the dense products that a Gram matrix takes at a time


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
