"""The few operations that sketching needs from a data matrix, for dense and for sparse storage."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from lsketch.kernels import products, sketching
from lsketch.matrices import multiply

# Below this many entries torch's own operators are as quick as a kernel.
KERNEL_ENTRIES = 1 << 16
# The longest side whose Gram matrix is formed: 32 MB in float64, and a second to decompose.
MAX_GRAM_SIDE = 2048
# Entries converted to float64 at a time (16 MB), so that no double-precision copy of a large matrix is made.
_CHUNK_ENTRIES = 1 << 21


def product(A: Tensor, X: Tensor) -> Tensor:
    """A @ X for a large A, stored by rows or by columns, and a thin X of the same dtype. Not differentiable.

    The result need not be contiguous.
    """
    return multiply.times(A, X) if A.numel() >= KERNEL_ENTRIES else A @ X


class Dense:
    """`factor` times a 2-D tensor of float32, float64 or uint8, stored by rows or by columns.

    Bytes and the factor are turned into floats only when needed, so a memory-mapped frame costs no memory until then.
    """

    def __init__(self, source: Tensor, factor: float = 1.0) -> None:
        self.source, self.factor = source, factor
        self._seen_row_energies: Tensor | None = None
        self.shape: tuple[int, int] = (source.shape[0], source.shape[1])
        self.device = source.device
        self.dtype = torch.float64 if source.dtype == torch.float64 else torch.float32

    @property
    def T(self) -> Dense:
        return Dense(self.source.T, self.factor)

    def to(self, device: torch.device) -> Dense:
        return Dense(self.source.to(device), self.factor)

    def scaled(self, factor: float) -> Dense:
        return Dense(self.source, self.factor * factor)

    def _floats(self, part: Tensor, dtype: torch.dtype) -> Tensor:
        if self.factor == 1:
            return part.to(dtype)
        if part.dtype == torch.uint8:
            return part.to(dtype).mul_(self.factor)
        return _rescale(part, self.factor, dtype)

    def tensor(self) -> Tensor:
        """The (n, d) entries; the source itself if it needs no conversion."""
        return self._floats(self.source, self.dtype)

    def loaded(self) -> Dense:
        """The same matrix, converted once for several products."""
        return Dense(self.tensor())

    def suits_kernels(self) -> bool:
        """Whether the CPU kernels can read the source, and it is large enough to repay them."""
        return self.source.numel() >= KERNEL_ENTRIES and products.fits(self.source)

    def prepared(self) -> Dense:
        """The same matrix, ready for several products: bytes that the CPU kernels can read stay bytes."""
        if self.source.dtype == torch.uint8 and self.suits_kernels():
            return self
        return self if self.factor == 1 and self.source.dtype == self.dtype else self.loaded()

    def double(self) -> Dense:
        return Dense(self._floats(self.source, torch.float64))

    def rows(self, index: Tensor | slice, dtype: torch.dtype) -> Tensor:
        """The chosen rows as a (len(index), d) tensor."""
        return self._floats(self.source[index], dtype)

    def _chunks(self, dtype: torch.dtype) -> Iterator[Tensor]:
        step = max(1, _CHUNK_ENTRIES // self.shape[1])
        return (self.rows(slice(start, start + step), dtype) for start in range(0, self.shape[0], step))

    def gram(self) -> Tensor:
        """AᵀA, of shape (d, d), in float64."""
        gram = torch.zeros(self.shape[1], self.shape[1], dtype=torch.float64, device=self.device)
        with multiply.threads_for(self.source.numel() * self.shape[1]):
            if self.source.dtype == torch.uint8:
                return self._gram_of_bytes(gram)
            for chunk in self._chunks(torch.float64):
                gram.addmm_(chunk.T, chunk)
        return gram

    def _gram_of_bytes(self, gram: Tensor) -> Tensor:
        """Float32 sums 256 products of bytes exactly, at twice the speed. Only the upper blocks are computed."""
        for chunk in self.source.split(256):
            floats = chunk.float()
            for start in range(0, len(gram), 256):
                gram[start : start + 256, start:] += floats[:, start : start + 256].T @ floats[:, start:]
        return (gram.triu() + gram.triu(1).T) * self.factor**2

    def times(self, X: Tensor) -> Tensor:
        """A X, in A's precision."""
        A = self.prepared()
        return A.thin_times(X) if A.source.dtype == torch.uint8 else product(A.source, X.to(self.dtype))

    def thin_times(self, X: Tensor) -> Tensor:
        """A X by lsketch's own kernel where that fits. It differs from `times` only for a small A."""
        if self.factor == 1:
            return multiply.times(self.source, X)
        if self.source.dtype == torch.uint8:
            return multiply.times(self.source, X * self.factor)
        return multiply.times(self.tensor(), X)

    def rough_times(self, X: Tensor) -> Tensor:
        """A X to about five digits, which is enough for a gradient."""
        if self.source.dtype == torch.uint8 and self.source.numel() >= KERNEL_ENTRIES:
            return multiply.rough_times(self.source, X.float() * self.factor)
        return self.times(X)

    def times_exactly(self, X: Tensor) -> Tensor:
        """A X in float64."""
        X = X.double()
        return torch.cat([chunk @ X for chunk in self._chunks(torch.float64)])

    def row_energies(self, exact: bool = False) -> Tensor:
        """The n squared row norms as float64, summed in A's own precision unless `exact`."""
        if not exact and self.factor == 1 and self.source.is_contiguous() and sketching.fits(self.source):
            return sketching.line_energies(self.source)
        chunks = self._chunks(torch.float64 if exact else self.dtype)
        return torch.cat([chunk.square().sum(dim=1) for chunk in chunks]).double()

    def sketched(self, bins: sketching.Bins, weights: Tensor | None = None) -> sketching.Sketched:
        """One read by the CPU kernel, for bins whose values include the factor. It notes the row energies."""
        sketched = sketching.sketch(self.source, bins, weights)
        self._seen_row_energies = sketched.row_energies * self.factor**2
        return sketched

    def cheap_row_energies(self) -> Tensor:
        """`row_energies` to rounding, for nothing if A has been `sketched`."""
        return self.row_energies() if self._seen_row_energies is None else self._seen_row_energies

    def energy(self) -> float:
        """‖A‖²_F, to A's precision. Its entries must be of moderate size."""
        if self._seen_row_energies is not None:
            return float(self._seen_row_energies.sum())
        if not sketching.fits(self.source):
            return float(self.row_energies(exact=True).sum())
        lines = self.source if self.source.is_contiguous() else self.source.T
        return float(sketching.line_energies(lines).sum()) * self.factor**2

    def peak(self) -> float:
        """The largest magnitude: NaN or infinity if there is such an entry."""
        source = self.source if self.source.is_contiguous() else self.source.T
        low, high = (float(end) for end in torch.aminmax(source))
        return math.nan if math.isnan(high) else max(-low, high) * self.factor


class Sparse:
    """A matrix in CSR form without duplicate entries. No method makes more than a block of its rows dense."""

    def __init__(self, starts: Tensor, columns: Tensor, data: Tensor, width: int) -> None:
        self.starts, self.columns, self.data = starts, columns, data
        self.shape = (len(starts) - 1, width)
        self.device, self.dtype = data.device, data.dtype

    @classmethod
    def from_sorted(cls, rows: Tensor, columns: Tensor, data: Tensor, shape: tuple[int, int]) -> Sparse:
        """From coordinates that are sorted by row."""
        starts = torch.searchsorted(rows, torch.arange(shape[0] + 1, device=rows.device, dtype=rows.dtype))
        return cls(starts.to(columns.dtype), columns, data, shape[1])

    def entry_rows(self) -> Tensor:
        """The row of each stored entry."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.data))

    @cached_property
    def _transpose(self) -> Sparse:
        columns, order = torch.sort(self.columns, stable=True)
        return Sparse.from_sorted(columns, self.entry_rows()[order], self.data[order], self.shape[::-1])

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
        return Sparse(self.starts, self.columns, _rescale(self.data, factor, self.dtype), self.shape[1])

    def loaded(self) -> Sparse:
        return self

    prepared = loaded

    def double(self) -> Sparse:
        return Sparse(self.starts, self.columns, self.data.double(), self.shape[1])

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
        block = torch.zeros(taken.shape, dtype=dtype, device=self.device)
        block[taken.entry_rows(), taken.columns.long()] = taken.data.to(dtype)
        return block

    def _times(self, X: Tensor, dtype: torch.dtype) -> Tensor:
        if X.numel() == 0:
            return X.new_zeros(self.shape[0], 0, dtype=dtype)
        weights, X = self.data.to(dtype), X.to(dtype).contiguous()
        with multiply.threads_for(len(weights) * X.shape[1]):
            return embedding_bag(self.columns, X, self.starts[:-1], mode="sum", per_sample_weights=weights)

    def times(self, X: Tensor) -> Tensor:
        """A X, in A's precision."""
        return self._times(X, self.dtype)

    thin_times = rough_times = times

    def times_exactly(self, X: Tensor) -> Tensor:
        """A X in float64."""
        return self._times(X, torch.float64)

    def gram(self) -> Tensor:
        """AᵀA, of shape (d, d), dense and in float64."""
        A = self.double().to_scipy()
        return torch.from_numpy((A.T @ A).toarray()).to(self.device)

    def to_scipy(self) -> Any:
        import scipy.sparse

        parts = (self.data, self.columns, self.starts)
        return scipy.sparse.csr_array(tuple(part.cpu().numpy() for part in parts), shape=self.shape)

    def row_energies(self, exact: bool = True) -> Tensor:
        """The n squared row norms, always summed in float64."""
        energies = torch.zeros(self.shape[0], dtype=torch.float64, device=self.device)
        return energies.index_add_(0, self.entry_rows(), self.data.double() ** 2)

    cheap_row_energies = row_energies

    def energy(self) -> float:
        return float(self.data.double().square().sum())

    def peak(self) -> float:
        """The largest magnitude: NaN or infinity if there is such an entry."""
        return float(self.data.abs().max()) if len(self.data) else 0.0


Matrix = Dense | Sparse


def _rescale(values: Tensor, factor: float, dtype: torch.dtype) -> Tensor:
    """values · factor as `dtype`, also where the values or the factor alone are beyond float32's range."""
    if dtype == values.dtype and 1e-30 < factor < 1e30:
        return values * factor
    return (values.double() * factor).to(dtype)


def unit_scale(peak: float) -> float:
    """The power of two that brings `peak` near 1. Multiplying by it rounds nothing."""
    return math.ldexp(1.0, min(-math.frexp(peak)[1], 1000))
