"""Missing values: NaN, masks and declared no-data values are one thing, which is counted, and refused or filled."""

import base64
import math
import struct
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.matrices.indices import coalesced
from lsketch.matrices.precision import double_of

Fill = float | Literal["mean"] | None

HOW_TO_FILL = (
    "Set the option fill to a number or to 'mean': data.fill in a command; fit, Stream or model.fill in Python."
)
_NO_DATA_KEYS = ("fillvalue", "missingvalue", "nodata", "nodatavalue", "dataignorevalue")  # in any case, without "_"


def check_fill(fill: object) -> Fill:
    if fill is None or (isinstance(fill, str) and fill == "mean"):
        return None if fill is None else "mean"
    if isinstance(fill, Real) and not isinstance(fill, bool) and math.isfinite(fill):
        return float(fill)
    raise InputError(f"fill is {fill!r}; give a finite number, or 'mean' for each matrix's own mean.")


def _entries(A: Any) -> Any:
    """The stored entries of an array, a tensor, or either library's sparse matrix."""
    if isinstance(A, Tensor):
        return A if A.layout == torch.strided else coalesced(A.detach()).values()
    return A if isinstance(A, np.ndarray) else A.tocsr().data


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
        A = A.detach().clone() if A.layout == torch.strided else coalesced(A.detach()).clone()
        entries = A if A.layout == torch.strided else A.values()
    elif isinstance(A, np.ndarray):
        A = entries = np.ma.filled(A.astype(np.result_type(A.dtype, np.float32)), np.nan)
    else:
        A = A.tocsr(copy=True)
        entries = A.data
    gaps, known = entries != entries, math.prod(A.shape) - count
    if fill == "mean" and known == 0:
        raise InputError(f"{name} has only missing entries, and so no mean to fill them with. Set fill to a number.")
    if fill == "mean":
        double = double_of(entries.dtype) if isinstance(A, Tensor) else np.result_type(entries, np.float64)
        fill = entries[~gaps].sum(dtype=double).item() / known
    entries[gaps] = fill
    return A, count


def without(values: np.ndarray, gaps: Any) -> np.ndarray:
    """`values` itself if no entry is a gap; else floats, with NaN in the gaps."""
    if not np.any(gaps):
        return values
    values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    values[gaps] = np.nan
    return values


def equal_to(values: np.ndarray, markers: Any) -> Any:
    """Where `values` holds one of these no-data values, compared in its own precision."""
    gaps: Any = False
    for marker in np.ravel(markers):
        with np.errstate(over="ignore"):
            gaps = gaps | (values == (values.dtype.type(marker) if values.dtype.kind == "f" else marker))
    return gaps


def _numbers(attribute: Any) -> np.ndarray:
    """Text is read as a number, or as xarray encodes one in Zarr; any other text declares nothing."""
    array = np.ravel(attribute)
    if array.dtype.kind in "biuf":
        return array
    text = array[0].decode() if len(array) and isinstance(array[0], bytes) else str(array[0] if len(array) else "")
    for parse in (float, lambda text: struct.unpack("<d", base64.b64decode(text, validate=True))[0]):
        try:
            return np.array([parse(text)])
        except (ValueError, struct.error):
            continue
    return np.array([])


def unpacked(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Stored values as the CF conventions' attributes describe them: scaled, and with NaN for no data."""
    if stored.dtype.kind not in "iuf" or not attributes:
        return stored
    declared = {key: _numbers(attributes.get(key, [])) for key in ("valid_range", "valid_min", "valid_max")}
    keys = [key for key in attributes if str(key).lower().replace("_", "") in _NO_DATA_KEYS]
    gaps = equal_to(np.ma.getdata(stored), [marker for key in keys for marker in _numbers(attributes[key])])
    if stored.dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower():
        signed, stored = stored.dtype, stored.view(stored.dtype.str.replace("i", "u"))
        declared = {key: ends.astype(signed).view(stored.dtype) for key, ends in declared.items()}
    for low in (*declared["valid_range"][:1], *declared["valid_min"]):
        gaps = gaps | (stored < low)
    for high in (*declared["valid_range"][1:], *declared["valid_max"]):
        gaps = gaps | (stored > high)
    scale, offset = (_numbers(attributes.get(key, [])) for key in ("scale_factor", "add_offset"))
    if max(len(scale), len(offset)) > 1:
        raise InputError("The array has several values for scale_factor or add_offset. Save it unpacked.")
    if len(scale) or len(offset):
        dtype = np.result_type(stored.dtype, np.float32, *(part.dtype for part in (scale, offset) if len(part)))
        stored = stored.astype(dtype) * dtype.type(scale.prod()) + dtype.type(offset.sum())
    return without(stored, gaps)
