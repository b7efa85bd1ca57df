"""Putting samples into an array that stays on disk."""

import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.formats.labelled import Labelled
from lsketch.pca.samples import boxes

SampleSource = Callable[[], Iterator[np.ndarray]]  # each call starts again from the first
_BLOCK_BYTES = 1 << 22
_INTERLEAVED_BYTES = 1 << 27
_ZEROS = bytes(1 << 20)


def store(array: Any, labels: Labelled, dtype: np.dtype, samples: SampleSource) -> None:
    """Samples that are interleaved in the file go in large blocks, since each write then touches all of it."""
    remaining = samples()
    if not labels.along:
        array[...] = next(remaining)
        return
    order = labels.array.get_axis_num(labels.along + labels.features)
    room = _BLOCK_BYTES if order == tuple(sorted(order)) else _INTERLEAVED_BYTES
    step = max(room // (math.prod(labels.shape) * dtype.itemsize), 1)
    for start in range(0, labels.count, step):
        for index in boxes(labels.array.shape, order[: len(labels.along)], start, min(start + step, labels.count)):
            sides = labels.array.values[index].transpose(order).shape
            block = np.empty(sides, dtype)
            for place in block.reshape(-1, *labels.shape):
                place[...] = next(remaining)
            array[index] = block.transpose(np.argsort(order))


def write_npy(path: Path, labels: Labelled, dtype: np.dtype, samples: SampleSource) -> None:
    store_mapped(path, np.lib.format.open_memmap(path, "w+", dtype, labels.array.shape), labels, samples)


def store_mapped(path: Path, mapped: np.memmap, labels: Labelled, samples: SampleSource) -> None:
    reserve(path, mapped.offset, mapped.nbytes)
    store(mapped.reshape(labels.array.shape), labels, mapped.dtype, samples)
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
