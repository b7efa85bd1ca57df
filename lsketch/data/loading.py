"""Batches for training and evaluation, divided between processes without repeating or padding a matrix."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from lsketch.data.examples import Example, Examples
from lsketch.errors import require_integer

_MAX_BATCH_SIZE = 1 << 16
_MAX_DRAWS = 1 << 24  # of an epoch, whose order is drawn before its first step


@dataclass(frozen=True)
class Sampling:
    """An epoch is `steps` batches, however many matrices there are. `batch_size` counts all processes together."""

    steps: int = 12
    batch_size: int = 4
    seed: int = 0

    def __post_init__(self) -> None:
        require_integer("batch_size", self.batch_size, 1, _MAX_BATCH_SIZE, ", since a step holds all its matrices")
        require_integer("steps_per_epoch", self.steps, 1, _MAX_DRAWS // self.batch_size, " at this batch_size")


class _Steps(DistributedSampler[int]):
    """Counts an epoch's batches, on from the earlier epochs'. Being of this type, it is not replaced by Lightning's."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.epoch = 0

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        # A generator, so that the epoch is read late: Lightning makes a resumed run's iterator before it sets that.
        yield from range(self.epoch * self.count, (self.epoch + 1) * self.count)


@dataclass
class _Batches(Dataset[list[Example]]):
    examples: Examples
    indices_at: Callable[[int], list[int]]
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, step: int) -> list[Example]:
        return self.examples.__getitems__(self.indices_at(step))


def training_loader(examples: Examples, indices: list[int], sampling: Sampling, rank: int, world: int) -> DataLoader:
    """Load this process's part of each batch. It depends only on the seed and the step, so a resume repeats it."""
    count = sampling.steps * math.ceil(sampling.batch_size / world) * world

    @lru_cache(maxsize=1)
    def batches(epoch: int) -> np.ndarray:
        rng = np.random.default_rng([sampling.seed, epoch, *b"batches"])
        shuffles = [rng.permutation(indices) for _ in range(math.ceil(count / len(indices)))]
        return np.concatenate(shuffles)[rank:count:world].reshape(sampling.steps, -1)

    def indices_at(step: int) -> list[int]:
        return batches(step // sampling.steps)[step % sampling.steps].tolist()

    return _loader(_Batches(examples, indices_at, len(indices)), sampling.steps)  # the Tuner stops at that batch size


def sharded_loader(examples: Examples, indices: list[int], batch_size: int, rank: int, world: int) -> DataLoader:
    """Load each matrix once. Every process gets equally many batches, of which the last may be empty."""
    size = batch_size * world
    batches = [indices[start + rank : start + size : world] for start in range(0, len(indices), size)]
    return _loader(_Batches(examples, lambda step: batches[step % len(batches)], len(batches)), len(batches))


def _loader(batches: _Batches, steps: int) -> DataLoader:
    """Without its own generator a DataLoader draws a worker seed from the caller's random state."""
    return DataLoader(batches, None, sampler=_Steps(steps), collate_fn=list, generator=torch.Generator("cpu"))
