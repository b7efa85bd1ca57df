"""Missing values: NaN, masks and declared no-data values are one thing, which is counted, and refused or filled."""

import math
from numbers import Real
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.operators.devices import with_float64
from lsketch.operators.indices import canonical, coalesced
from lsketch.precision import double_of

Fill = float | Literal["mean"] | None

HOW_TO_FILL = (
    "Set the option fill to a number or to 'mean': data.fill in a command; svd, fit, Stream or model.fill in Python."
)


def check_fill(fill: object) -> Fill:
    if fill is None or (isinstance(fill, str) and fill == "mean"):
        return None if fill is None else "mean"
    if isinstance(fill, Real) and not isinstance(fill, bool) and math.isfinite(fill):
        return float(fill)
    raise InputError(f"fill is {fill!r}; give a finite number, or 'mean' for the mean of the known entries.")


def _entries(A: Any) -> Any:
    """The stored entries of an array, a tensor, or either library's sparse matrix."""
    if isinstance(A, Tensor):
        return A if A.layout == torch.strided else coalesced(A.detach()).values()
    return A if isinstance(A, np.ndarray) else canonical(A).data


def count_missing(A: Any) -> int:
    entries = _entries(A)
    if isinstance(entries, Tensor):
        return int(entries.isnan().sum()) if entries.is_floating_point() or entries.is_complex() else 0
    masked = int(np.ma.count_masked(entries)) if np.ma.isMaskedArray(entries) else 0
    return masked + int(np.count_nonzero(np.ma.filled(np.isnan(entries), False)) if entries.dtype.kind in "fc" else 0)


def filled(A: Any, fill: Fill, name: str = "The matrix") -> tuple[Any, int]:
    """A matrix in memory, or if it has missing entries a copy with `fill` in their place; and their number."""
    if fill is None or not (count := count_missing(A)):
        return A, 0
    if isinstance(A, Tensor):
        A = with_float64(A.detach())
        A = A.clone() if A.layout == torch.strided else coalesced(A).clone()
        entries = A if A.layout == torch.strided else A.values()
    elif isinstance(A, np.ndarray):
        A = entries = np.ma.filled(A.astype(np.result_type(A.dtype, np.float32)), np.nan)
    else:
        A = canonical(A).copy()
        entries = A.data
    gaps, known = entries != entries, math.prod(A.shape) - count
    if fill == "mean" and known == 0:
        raise InputError(f"{name} has only missing entries, and so no mean to fill them with. Set fill to a number.")
    if fill == "mean":
        double = double_of(entries.dtype) if isinstance(A, Tensor) else np.result_type(entries, np.float64)
        fill = entries[~gaps].sum(dtype=double).item() / known
    entries[gaps] = fill
    return A, count
