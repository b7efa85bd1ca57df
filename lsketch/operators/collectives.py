"""Where a `torch.distributed` group takes its tensors."""

from typing import Any

import torch

from lsketch.errors import InputError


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
