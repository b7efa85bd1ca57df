"""Single and double precision, for real and complex entries alike."""

import torch
from torch import Tensor


def is_single(dtype: torch.dtype) -> bool:
    return dtype in (torch.float32, torch.complex64)


def single_of(dtype: torch.dtype) -> torch.dtype:
    return torch.complex64 if dtype.is_complex else torch.float32


def double_of(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype.is_complex else torch.float64


def in_precision(entries: torch.dtype, precision: torch.dtype) -> torch.dtype:
    """`precision`, or its complex counterpart for complex entries."""
    return precision.to_complex() if entries.is_complex else precision


def widened(X: Tensor) -> Tensor:
    return X.to(double_of(X.dtype))


def squares(X: Tensor) -> Tensor:
    """|X|², entry by entry."""
    return X.real.square() + X.imag.square() if X.is_complex() else X.square()


def as_reals(X: Tensor) -> Tensor:
    """A complex (n, d) matrix as (n, 2d) real and imaginary parts, which is no copy if it is stored by rows."""
    return torch.view_as_real(X.resolve_conj().contiguous()).flatten(1) if X.is_complex() else X


def from_reals(X: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse of `as_reals`, for a matrix that had this dtype."""
    if not dtype.is_complex:
        return X
    return torch.view_as_complex(X.unflatten(1, (X.shape[1] // 2, 2)).contiguous())


def rescaled(values: Tensor, factor: float, dtype: torch.dtype) -> Tensor:
    """values · factor as `dtype`, also where the values or the factor alone are beyond float32's range."""
    if dtype == values.dtype and 1e-30 < factor < 1e30:
        return values * factor
    return (widened(values) * factor).to(dtype)
