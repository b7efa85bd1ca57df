"""Arrays inside other libraries' wrappers: masks are kept, units are dropped, and what holds no values is refused."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.operators.devices import with_float64

# An attribute that tells the class, what that is, and what to give in its place.
_HOLDERS = (
    ("verify_checksum", "a FITS HDU", "its array, hdu.data"),
    ("pixel_array", "a DICOM dataset", "its array, dataset.pixel_array"),
    ("is_image_stack", "an MRC file", "its array, file.data"),
)


def unwrapped(A: Any) -> Any:
    """The plain or NumPy-masked array in a wrapper that is known here. Anything else is returned itself."""
    kind = type(A)
    if kind in (np.ndarray, np.memmap, Tensor) or hasattr(kind, "columns"):
        return A
    if isinstance(A, torch.masked.MaskedTensor):
        return _with_nan(with_float64(A.get_data()), with_float64(A.get_mask()))
    if hasattr(kind, "unmasked"):  # astropy's Masked
        return np.ma.array(np.asarray(A.unmasked), mask=A.mask)
    if hasattr(kind, "uncertainty") and hasattr(kind, "mask"):  # astropy's NDData
        return unwrapped(A.data) if A.mask is None else np.ma.array(unwrapped(A.data), mask=A.mask)
    if hasattr(kind, "magnitude") and hasattr(kind, "units"):  # pint
        return unwrapped(A.magnitude)
    if hasattr(kind, "obs_names") or kind.__name__ == "AnnData":
        return A.X.to_memory() if hasattr(type(A.X), "to_memory") else A.X
    if hasattr(kind, "core_data"):  # Iris
        return A.data
    if hasattr(kind, "maybe_densify") and A.ndim == 2:  # pydata's sparse
        return A.asformat("coo").tocsr() if A.fill_value == 0 else A.todense()
    if np.ma.isMaskedArray(A):
        return np.ma.array(np.asarray(np.ma.getdata(A)), mask=np.ma.getmask(A))
    return np.asarray(A) if isinstance(A, np.ndarray) else A  # a subclass with units would refuse a plain fill


def _with_nan(values: Tensor, is_known: Tensor) -> Tensor:
    """torch's mask is true where an entry is known."""
    values = values.to_dense()
    floats = values if values.is_floating_point() or values.is_complex() else values.double()
    return floats.masked_fill(~is_known.to_dense(), math.nan)


def refuse_unreadable(A: Any, name: str) -> None:
    if isinstance(A, Tensor):
        _refuse_special_tensor(A, name)
        return
    for attribute, what, fix in _HOLDERS:
        if hasattr(type(A), attribute):
            raise InputError(f"{name} is {what}, not an array. Give {fix}.")


def _refuse_special_tensor(A: Tensor, name: str) -> None:
    if hasattr(type(A), "full_tensor"):
        raise InputError(f"{name} is a DTensor, which is spread over processes. Give the whole, A.full_tensor().")
    if A.is_quantized:
        raise InputError(f"{name} is a quantized tensor. Give its values, A.dequantize().")
    if A.is_meta and type(A) in (Tensor, torch.nn.Parameter):  # a subclass may keep its values elsewhere
        raise InputError(f"{name} is a meta tensor, which has no values. Give a tensor on the CPU or a GPU.")
    if A.is_nested:
        raise InputError(f"{name} is a nested tensor. Give a list of matrices of one shape, list(A.unbind()).")
    if A.is_mkldnn:
        raise InputError(f"{name} is in oneDNN's own layout. Give A.to_dense().")
