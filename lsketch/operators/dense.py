"""A dense data matrix."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lsketch import native
from lsketch.operators.operator import Costs
from lsketch.precision import as_reals, double_of, in_precision, is_single, rescaled, single_of

SHORT_INTEGERS = (torch.uint8, torch.int16, torch.uint16)  # these are read as they are


class Dense:
    """`factor` times a 2-D tensor of floats, complex numbers or short integers, stored by rows or by columns.

    Integers and the factor are turned into floats only when needed, so a memory-mapped frame costs no memory until
    then. `dtype` is that of the products.
    """

    costs = Costs(block=16, gram_speedup=2)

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
