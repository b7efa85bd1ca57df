"""What `empty` gives lsketch is poisoned, so that reading it before writing it fails on every run."""

import functools
import sys

import numpy as np
import torch

# A signalling NaN as one float64 and in the lower of two float32, and far out of range as an index.
POISON = 0x7FF4_0000_7FA0_0000
ALLOCATORS = [(np, "empty"), (np, "empty_like"), (torch, "empty"), (torch, "empty_like"), (torch.Tensor, "new_empty")]


def poison(room):
    if isinstance(room, torch.Tensor):
        if type(room) is not torch.Tensor or not room.is_cpu:
            return
        room = torch.tensor([], dtype=torch.uint8, device="cpu").set_(room.untyped_storage()).numpy()
    octets = room.reshape(-1, order="A").view(np.uint8)
    whole = len(octets) // 8 * 8
    octets[:whole].view(np.uint64).fill(POISON)
    octets[whole:] = 0xFF


def poisoned(allocate):
    @functools.wraps(allocate)
    def allocate_and_poison(*arguments, **options):
        room = allocate(*arguments, **options)
        if sys._getframe(1).f_globals.get("__name__", "").startswith("lsketch."):
            poison(room)
        return room

    return allocate_and_poison
