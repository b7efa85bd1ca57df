"""What `empty` gives lsketch is poisoned, so that reading it before writing it fails on every run."""

import ctypes
import functools
import sys

import numpy as np
import torch

# A signalling NaN as one float64 and in the lower of two float32, and far out of range as an index.
POISON = np.full(1 << 15, 0x7FF4_0000_7FA0_0000, np.uint64).tobytes()
ALLOCATORS = [(np, "empty"), (np, "empty_like"), (torch, "empty"), (torch, "empty_like"), (torch.Tensor, "new_empty")]


def poison(room):
    if isinstance(room, np.ndarray) and not room.dtype.hasobject:
        address = room.ctypes.data
    elif type(room) is torch.Tensor and room.is_cpu:
        address = room.data_ptr()
    else:
        return
    for start in range(0, room.nbytes, len(POISON)):
        ctypes.memmove(address + start, POISON, min(len(POISON), room.nbytes - start))


def poisoned(allocate):
    @functools.wraps(allocate)
    def allocate_and_poison(*arguments, **options):
        room = allocate(*arguments, **options)
        if sys._getframe(1).f_globals.get("__name__", "").startswith("lsketch."):
            poison(room)
        return room

    return allocate_and_poison
