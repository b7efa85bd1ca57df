"""Gaussian columns that cost nothing to draw."""

import functools

import numpy as np
import torch
from torch import Tensor

_POOL = 1 << 18


@functools.lru_cache(maxsize=8)
def _pool(dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(np.random.default_rng(0).standard_normal(_POOL, np.float32)).to(device, dtype)


def gaussian(rows: int, columns: int, rng: np.random.Generator, dtype: torch.dtype, device: torch.device) -> Tensor:
    """For reading only: a small draw is a random window of numbers that were drawn once."""
    count = rows * columns
    if 2 * count > _POOL:
        return torch.from_numpy(rng.standard_normal((rows, columns), np.float32)).to(device, dtype)
    first = int(rng.integers(_POOL - count))
    return _pool(dtype, device)[first : first + count].view(rows, columns)
