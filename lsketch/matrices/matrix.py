"""The few operations that sketching needs from a data matrix, for dense and for sparse storage."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from lsketch.kernels import sketching
from lsketch.matrices import multiply
from lsketch.matrices.precision import (
    as_reals,
    double_of,
    from_reals,
    in_precision,
    is_single,
    single_of,
    squares,
    widened,
)

SHORT_INTEGERS = (torch.uint8, torch.int16, torch.uint16)  # these are read as they are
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
    """`factor` times a 2-D tensor of floats, complex numbers or short integers, stored by rows or by columns.

    Integers and the factor are turned into floats only when needed, so a memory-mapped frame costs no memory until
    then. `dtype` is that of the products.
    """

    def __init__(self, source: Tensor, factor: float = 1.0, dtype: torch.dtype | None = None) -> None:
        self.source = source
        self.factor = factor
        self.dtype = dtype or multiply.arithmetic_of(source)
        self.shape: tuple[int, int] = (source.shape[0], source.shape[1])
        self.device = source.device
        self._seen_row_energies: Tensor | None = None

    @property
    def T(self) -> Dense:
        """The transpose; of a complex matrix, the adjoint."""
        return Dense(self.source.mH, self.factor, self.dtype)

    def to(self, device: torch.device) -> Dense:
        source = self.source if device.type == "cpu" or self.source.dtype != torch.uint16 else self.source.float()
        return Dense(source.to(device), self.factor)

    def scaled(self, factor: float) -> Dense:
        return Dense(self.source, self.factor * factor)

    def _holds_integers(self) -> bool:
        return self.source.dtype in SHORT_INTEGERS

    def _floats(self, part: Tensor, precision: torch.dtype) -> Tensor:
        dtype = in_precision(part.dtype, precision)
        if self.factor == 1:
            return part.to(dtype)
        if self._holds_integers():
            return part.to(dtype).mul_(self.factor)
        return _rescale(part, self.factor, dtype)

    def tensor(self) -> Tensor:
        """The (n, d) entries; the source itself if it needs no conversion."""
        return self._floats(self.source, self.dtype)

    def loaded(self) -> Dense:
        """The same matrix, converted once for several products."""
        return Dense(self.tensor())

    def is_readable(self) -> bool:
        """Whether the CPU kernels can find this matrix's products."""
        return is_single(self.dtype) and multiply.fits(self.source)

    def suits_kernels(self) -> bool:
        """Whether it is also large enough to repay them."""
        return self.source.numel() >= KERNEL_ENTRIES and self.is_readable()

    def prepared(self) -> Dense:
        """The same matrix, ready for several products: integers that the CPU kernels can read stay integers."""
        if self._holds_integers():
            return self if self.suits_kernels() else self.loaded()
        return self if self.factor == 1 else self.loaded()

    def double(self) -> Dense:
        return Dense(self._floats(self.source, torch.float64))

    def single(self) -> Dense:
        """The same entries with products in single precision, where that needs no copy."""
        if is_single(self.dtype) or not multiply.fits(self.source):
            return self
        return Dense(self.source, self.factor, single_of(self.dtype))

    def rows(self, index: Tensor | slice, dtype: torch.dtype) -> Tensor:
        """The chosen rows as a (len(index), d) tensor, in the precision of `dtype`."""
        if self.source.dtype == torch.uint16:  # torch has few operations for it
            return self._floats(self.source.view(torch.int16)[index].view(torch.uint16), dtype)
        return self._floats(self.source[index], dtype)

    def _chunks(self, dtype: torch.dtype) -> Iterator[Tensor]:
        step = max(1, _CHUNK_ENTRIES // self.shape[1])
        return (self.rows(slice(start, start + step), dtype) for start in range(0, self.shape[0], step))

    def gram(self) -> Tensor:
        """AᴴA, of shape (d, d), in double precision."""
        gram = torch.zeros(self.shape[1], self.shape[1], dtype=double_of(self.dtype), device=self.device)
        with multiply.threads_for(self.source.numel() * self.shape[1]):
            if self.source.dtype == torch.uint8:
                return self._gram_of_bytes(gram)
            for chunk in self._chunks(torch.float64):
                gram.addmm_(chunk.mH, chunk)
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
        return A.thin_times(X) if A.source.dtype != A.dtype else product(A.source, X.to(self.dtype))

    def thin_times(self, X: Tensor) -> Tensor:
        """A X by lsketch's own kernel where that fits. It differs from `times` only for a small A."""
        if self.factor == 1:
            return multiply.times(self.source, X, self.dtype)
        if self._holds_integers():
            return multiply.times(self.source, X * self.factor)
        return multiply.times(self.tensor(), X)

    def rough_times(self, X: Tensor) -> Tensor:
        """A X to about five digits, which is enough for a gradient."""
        if self.source.dtype == torch.uint8 and self.source.numel() >= KERNEL_ENTRIES:
            return multiply.rough_times(self.source, X.float() * self.factor)
        return self.times(X)

    def times_exactly(self, X: Tensor) -> Tensor:
        """A X in double precision."""
        X = X.to(double_of(self.dtype))
        return torch.cat([chunk @ X for chunk in self._chunks(torch.float64)])

    def row_energies(self, exact: bool = False) -> Tensor:
        """The n squared row norms as float64, summed in A's own precision unless `exact`."""
        is_plain = not exact and self.factor == 1 and self.source.is_contiguous()
        if is_plain and sketching.fits(lines := multiply.stored_lines(self.source)):
            return sketching.line_energies(lines)
        chunks = self._chunks(torch.float64 if exact else self.dtype)
        return torch.cat([squares(chunk).sum(dim=1) for chunk in chunks]).double()

    def sketched(self, bins: sketching.Bins, weights: Tensor | None = None) -> sketching.Sketched:
        """One read by the CPU kernel, for bins whose values include the factor. It notes the row energies."""
        small, probes, energies = sketching.sketch(as_reals(self.source), bins, weights)
        self._seen_row_energies = energies if self.factor == 1 else energies * self.factor**2
        return sketching.Sketched(from_reals(small, self.dtype), from_reals(probes, self.dtype), energies)

    def cheap_row_energies(self) -> Tensor:
        """`row_energies` to rounding, for nothing if A has been `sketched`."""
        return self.row_energies() if self._seen_row_energies is None else self._seen_row_energies

    def energy(self) -> float:
        """‖A‖²_F, to A's precision. Its entries must be of moderate size."""
        if self._seen_row_energies is not None:
            return float(self._seen_row_energies.sum())
        lines = multiply.stored_lines(self.source)
        if not (lines.is_contiguous() and sketching.fits(lines)):
            return float(self.row_energies(exact=True).sum())
        return float(sketching.line_energies(lines).sum()) * self.factor**2

    def peak(self) -> float:
        """The largest magnitude of a real or imaginary part: NaN or infinity if there is such an entry."""
        lines = multiply.stored_lines(self.source)
        if lines.dtype == torch.uint16:
            return float(lines.numpy().max()) * self.factor
        low, high = (float(end) for end in torch.aminmax(lines))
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
        return Sparse.from_sorted(columns, self.entry_rows()[order], self.data[order].conj_physical(), self.shape[::-1])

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

    prepared = single = loaded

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

    def _times(self, X: Tensor, dtype: torch.dtype) -> Tensor:
        if X.numel() == 0:
            return X.new_zeros(self.shape[0], 0, dtype=dtype)
        weights = self.data.to(dtype)
        X = as_reals(X.to(dtype).contiguous())
        if not dtype.is_complex:
            return self._weighted_sums(weights, X)
        real, imaginary = (from_reals(self._weighted_sums(part, X), dtype) for part in (weights.real, weights.imag))
        return real + 1j * imaginary

    def _weighted_sums(self, weights: Tensor, X: Tensor) -> Tensor:
        with multiply.threads_for(len(weights) * X.shape[1]):
            return embedding_bag(self.columns, X, self.starts[:-1], mode="sum", per_sample_weights=weights)

    def times(self, X: Tensor) -> Tensor:
        """A X, in A's precision."""
        return self._times(X, self.dtype)

    thin_times = rough_times = times

    def times_exactly(self, X: Tensor) -> Tensor:
        """A X in double precision."""
        return self._times(X, double_of(self.dtype))

    def gram(self) -> Tensor:
        """AᴴA, of shape (d, d), dense and in double precision."""
        A = self.double().to_scipy()
        return torch.from_numpy((A.conj(copy=False).T @ A).toarray()).to(self.device)

    def to_scipy(self) -> Any:
        import scipy.sparse

        parts = (self.data, self.columns, self.starts)
        return scipy.sparse.csr_array(tuple(part.cpu().numpy() for part in parts), shape=self.shape)

    def row_energies(self, exact: bool = True) -> Tensor:
        """The n squared row norms, always summed in float64."""
        energies = torch.zeros(self.shape[0], dtype=torch.float64, device=self.device)
        return energies.index_add_(0, self.entry_rows(), squares(widened(self.data)))

    cheap_row_energies = row_energies

    def energy(self) -> float:
        return float(squares(widened(self.data)).sum())

    def peak(self) -> float:
        """The largest magnitude: NaN or infinity if there is such an entry."""
        return float(self.data.abs().max()) if len(self.data) else 0.0


Matrix = Dense | Sparse


def _rescale(values: Tensor, factor: float, dtype: torch.dtype) -> Tensor:
    """values · factor as `dtype`, also where the values or the factor alone are beyond float32's range."""
    if dtype == values.dtype and 1e-30 < factor < 1e30:
        return values * factor
    return (widened(values) * factor).to(dtype)


def unit_scale(peak: float) -> float:
    """The power of two that brings `peak` near 1. Multiplying by it rounds nothing."""
    return math.ldexp(1.0, min(-math.frexp(peak)[1], 1000))
