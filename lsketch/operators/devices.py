"""Where work is done: on the CPU for devices without float64, such as Apple's MPS, and where a process group wants."""

import functools
from typing import Any

import torch
from torch import Tensor

from lsketch.errors import InputError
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


def collective_device(group: Any, own: torch.device | None = None) -> torch.device:
    """Choose the CPU if the group's backend takes it, and else this process's card.

    The kind depends on the group alone, so that all processes use one backend, wherever their data lies.
    """
    distributed = torch.distributed
    if not (distributed.is_available() and distributed.is_initialized()):
        raise InputError("all_reduce needs a process group. Call torch.distributed.init_process_group first.")
    kinds = [pair.partition(":")[0] for pair in distributed.get_backend_config(group).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    if own is not None and own.type in kinds:
        return own
    group = group or distributed.group.WORLD
    return group.bound_device_id or torch.empty(0, device=kinds[0]).device
