"""Devices without float64, such as Apple's MPS. The solvers need that type, so they work on the CPU instead."""

import functools
from typing import Any

import torch
from torch import Tensor

from lsketch.precision import single_of


@functools.cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def with_float64(A: Any) -> Any:
    """A itself, or its copy on the CPU if it is a tensor on such a device."""
    return A.cpu() if isinstance(A, Tensor) and not has_float64(A.device) else A


def returned_to(device: torch.device, result: Tensor) -> Tensor:
    """The result for input that came from `device`."""
    if has_float64(device):
        return result
    is_double = result.dtype in (torch.float64, torch.complex128)
    return (result.to(single_of(result.dtype)) if is_double else result).to(device)
