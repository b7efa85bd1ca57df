"""Putting samples into an array that stays on disk."""

import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.formats.writers.layout import Layout

Samples = Callable[[], Iterator[np.ndarray]]  # each call starts again from the first

_BLOCK_BYTES = 1 << 27
_ZEROS = bytes(1 << 20)


def store(array: Any, layout: Layout, dtype: np.dtype, samples: Samples) -> None:
    """Samples that are interleaved in the file go in blocks, since each write then touches all of it."""
    remaining = samples()
    if not layout.counting:
        array[...] = next(remaining)
        return
    *outer, last = layout.counting
    position = last - sum(axis < last for axis in outer)
    length = layout.shape[last]
    step = max(_BLOCK_BYTES // (math.prod(layout.sample_shape) * dtype.itemsize), 1) if position else 1
    block = np.empty((min(step, length), *layout.sample_shape), dtype)
    index: list[Any] = [slice(None)] * len(layout.shape)
    for place in np.ndindex(*(layout.shape[axis] for axis in outer)):
        for axis, at in zip(outer, place, strict=True):
            index[axis] = at
        for start in range(0, length, step):
            part = block[: length - start]
            for at in range(len(part)):
                part[at] = next(remaining)
            index[last] = slice(start, start + len(part))
            array[tuple(index)] = np.moveaxis(part, 0, position)


def store_mapped(path: Path, mapped: np.memmap, layout: Layout, samples: Samples) -> None:
    reserve(path, mapped.offset, mapped.nbytes)
    store(mapped.reshape(layout.shape), layout, mapped.dtype, samples)
    mapped.flush()


def reserve(path: Path, start: int, size: int) -> None:
    """A full disk is an error here. In a write to mapped memory it would kill the process."""
    with open(path, "r+b") as stream:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(stream.fileno(), start, size)
            return
        stream.seek(start)
        for done in range(0, size, len(_ZEROS)):
            stream.write(_ZEROS[: size - done])
