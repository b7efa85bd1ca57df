"""Gaussian columns that cost nothing to draw."""

import functools
import zlib

import numpy as np
import torch
from torch import Tensor

_POOL = 1 << 18


@functools.lru_cache(maxsize=8)
def _pool(dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(np.random.default_rng(0).standard_normal(_POOL, np.float32)).to(device, dtype)


class Gaussians:
    """Real draws for reading only: a small one is a random window of numbers that were drawn once."""

    def __init__(self, seed: list[int]) -> None:
        self._seed = seed
        self._draws = 0

    def draw(self, rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        self._draws += 1
        seed = [*self._seed, self._draws]
        count = rows * columns
        if 2 * count > _POOL:
            entries = np.random.default_rng(seed).standard_normal((rows, columns), np.float32)
            return torch.from_numpy(entries).to(device, dtype)
        first = zlib.crc32(repr(seed).encode()) % (_POOL - count)
        return _pool(dtype, device).as_strided((rows, columns), (columns, 1), first)
