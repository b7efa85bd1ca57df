"""Room for a kernel's result."""

import math

import numpy as np
import torch
from torch import Tensor

_MAPPED_BYTES = 1 << 24  # from about here on, every allocation is fresh from the system
_ALIGNMENT = 64


def empty(*shape: int, dtype: torch.dtype) -> Tensor:
    """A large one comes from NumPy, which asks for huge pages: touching small ones can cost more than the work."""
    size = math.prod(shape) * dtype.itemsize
    if size < _MAPPED_BYTES:
        return torch.empty(shape, dtype=dtype, device="cpu")
    room = np.empty(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return torch.from_numpy(room[first : first + size]).view(dtype).view(shape)
