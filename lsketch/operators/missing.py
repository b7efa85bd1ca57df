"""Missing and packed values: NaN, masks and declared no-data values are one thing, which is refused or filled.

Files and Python objects both go through `unpacked`, from stored values to the numbers that they stand for.
"""

import base64
import math
import struct
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.operators.indices import canonical, coalesced
from lsketch.precision import double_of, with_float64

Fill = float | Literal["mean"] | None

HOW_TO_FILL = (
    "Set the option fill to a number or to 'mean': data.fill in a command; svd, fit, Stream or model.fill in Python."
)
_NO_DATA_KEYS = ("fillvalue", "missingvalue", "nodata", "nodatavalue", "dataignorevalue")  # in any case, without "_"
_PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"), ("real", "imaginary"))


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


class _Scaling(NamedTuple):
    scale: Any
    offset: Any


def is_numeric(dtype: Any) -> bool:
    """Whether values of this type are booleans or numbers, which includes records of a real and an imaginary part."""
    return dtype.kind in "biufc" or _part_names(dtype) is not None


def _part_names(dtype: Any) -> tuple[str, str] | None:
    fields = {name.lower(): name for name in getattr(dtype, "names", None) or ()}
    if len(fields) != 2 or any(dtype[name].kind not in "iuf" for name in fields.values()):
        return None
    return next(((fields[real], fields[imag]) for real, imag in _PART_NAMES if {real, imag} == fields.keys()), None)


def joined_parts(stored: np.ndarray) -> np.ndarray:
    """Complex numbers for records of a real and an imaginary part. Any other array is returned itself."""
    names = _part_names(stored.dtype)
    if names is None:
        return stored
    real, imaginary = (np.ma.getdata(stored)[name] for name in names)
    values = real.astype(np.result_type(real.dtype, imaginary.dtype, np.complex64))
    values.imag = imaginary
    return without(values, np.ma.getmask(stored[names[0]]) | np.ma.getmask(stored[names[1]]))


def unpacked(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Stored values as the CF conventions' attributes describe them: scaled, and with NaN for no data."""
    stored = joined_parts(stored)
    if stored.dtype.kind not in "iufc" or not attributes:
        return stored
    markers = [marker for key in attributes if _marks_no_data(key) for marker in _numbers(attributes[key])]
    written = np.ma.getdata(stored)
    meant = _with_declared_sign(written, attributes)
    gaps = np.ma.getmask(stored) | equal_to(written, markers)
    if meant is not written:
        gaps = gaps | equal_to(meant, markers)
    scaling = _scaling(attributes)
    values = meant if scaling is None else _scaled(meant, scaling)
    bounds = [] if meant.dtype.kind == "c" else list(_bounds(attributes))
    ends = np.array([end for _, end in bounds])
    is_packed = scaling is not None and meant.dtype.kind in "iu"
    half_step = abs(scaling.scale) / 2 if scaling else 0
    if scaling and is_packed and _are_in_unpacked_units(ends, meant.dtype, scaling):
        for is_lower, end in bounds:
            gaps = gaps | (values < end - half_step if is_lower else values > end + half_step)
    else:
        for is_lower, end in bounds:
            end = _as_stored(end, written.dtype, meant.dtype)
            gaps = gaps | (meant < end if is_lower else meant > end)
    for marker in markers if is_packed else ():
        if marker.dtype.kind == "f" and not _holds(meant.dtype, marker):  # so it can only mean an unpacked value
            gaps = gaps | (np.abs(values - np.float64(marker)) < half_step)
    return without(values, gaps)


def without(values: np.ndarray, gaps: Any) -> np.ndarray:
    """`values` itself if no entry is a gap; else floats, with NaN in the gaps."""
    if not np.any(gaps):
        return values
    values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    values[gaps] = np.nan
    return values


def equal_to(values: np.ndarray, markers: Iterable[Any]) -> Any:
    """Where `values` holds one of these no-data values, in its own precision or in the marker's."""
    gaps: Any = False
    for marker in markers:
        for spelling in _spellings(marker, values.dtype):
            gaps = gaps | (values == spelling)
    return gaps


def _spellings(marker: Any, dtype: np.dtype) -> set[Any]:
    if dtype.kind not in "fc":
        return {marker}
    if np.iscomplexobj(marker) and dtype.kind == "f":
        return set()
    meanings: list[Any] = [marker, float(str(marker))] if isinstance(marker, np.float32) else [marker]
    if dtype.kind == "c" and not np.iscomplexobj(marker):
        meanings += [complex(part, part) for part in meanings]
    with np.errstate(over="ignore"):
        return {dtype.type(meaning) for meaning in meanings}


def _marks_no_data(key: Any) -> bool:
    return str(key).lower().replace("_", "") in _NO_DATA_KEYS


def _numbers(attribute: Any) -> np.ndarray:
    """Text is read as a number, or as xarray encodes one in Zarr; any other text declares nothing."""
    array = joined_parts(np.ravel(attribute))
    if array.dtype.kind in "biufc":
        return array
    text = array[0].decode() if len(array) and isinstance(array[0], bytes) else str(array[0] if len(array) else "")
    for parse in (float, lambda text: struct.unpack("<d", base64.b64decode(text, validate=True))[0]):
        try:
            return np.array([parse(text)])
        except (ValueError, struct.error):
            continue
    return np.array([])


def _with_declared_sign(written: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Formats that lack unsigned integers, or signed bytes, store the other kind and say so in `_Unsigned`."""
    declared = str(attributes.get("_Unsigned")).lower()
    kind = "u" if "true" in declared else "i" if "false" in declared else written.dtype.kind
    if written.dtype.kind not in "iu" or kind == written.dtype.kind:
        return written
    return written.view(written.dtype.str.replace(written.dtype.kind, kind))


def _scaling(attributes: Mapping[str, Any]) -> _Scaling | None:
    scale, offset = (_numbers(attributes.get(key, [])) for key in ("scale_factor", "add_offset"))
    if max(len(scale), len(offset)) > 1:
        raise InputError("The array has several values for scale_factor or add_offset. Save it unpacked.")
    if not len(scale) and not len(offset):
        return None
    return _Scaling(scale[0] if len(scale) else np.float32(1), offset[0] if len(offset) else np.float32(0))


def _scaled(stored: np.ndarray, scaling: _Scaling) -> np.ndarray:
    dtype = np.result_type(stored.dtype, np.float32, *scaling)
    with np.errstate(over="ignore"):  # of a marker
        return stored.astype(dtype) * dtype.type(scaling.scale) + dtype.type(scaling.offset)


def _bounds(attributes: Mapping[str, Any]) -> Iterator[tuple[bool, Any]]:
    """Each end of the valid range, after whether it is a lower one."""
    both, lowest, highest = (_numbers(attributes.get(key, [])) for key in ("valid_range", "valid_min", "valid_max"))
    yield from ((True, end) for end in (*both[:1], *lowest))
    yield from ((False, end) for end in (*both[1:], *highest))


def _holds(dtype: np.dtype, numbers: Any) -> bool:
    limits = np.iinfo(dtype)
    return all(float(number).is_integer() and limits.min <= int(number) <= limits.max for number in np.ravel(numbers))


def _are_in_unpacked_units(ends: np.ndarray, dtype: np.dtype, scaling: _Scaling) -> bool:
    """CF wants the range of packed integers as integers, so floats mean unpacked values.

    Whole floats are written for either. Packing is chosen to fill its type, so they mean whichever fills it better.
    """
    if ends.dtype.kind != "f" or not len(ends):
        return False
    if not _holds(dtype, ends):
        return True
    with np.errstate(divide="ignore", invalid="ignore"):
        reaches = np.abs([ends, (ends - scaling.offset) / scaling.scale]).max(axis=1)
        misfit_as_packed, misfit_as_unpacked = np.abs(np.log(reaches / np.iinfo(dtype).max))
    return bool(misfit_as_unpacked <= misfit_as_packed)


def _as_stored(end: Any, written: np.dtype, meant: np.dtype) -> Any:
    """An end of the range in the values' own precision, or with their declared sign."""
    if meant.kind == "f":
        with np.errstate(over="ignore"):
            return meant.type(end)
    return written.type(end).view(meant.type) if written != meant and _holds(written, end) else end
