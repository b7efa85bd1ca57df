"""Batches for training and evaluation, divided between processes without repeating or padding a matrix."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, DistributedSampler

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


class _OwnShare(DistributedSampler[Any]):
    """A sampler that has divided the matrices itself. Being of this type, it is not replaced by Lightning's."""

    def __init__(self) -> None:
        self.epoch = 0


class _InOrder(_OwnShare):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.count))


class _Batches(torch.utils.data.Dataset):
    def __init__(self, examples: Examples, batches: list[list[int]]) -> None:
        self.examples = examples
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, at: int) -> list[Example]:
        return [self.examples[index] for index in self.batches[at]]


class EpochSampler(_OwnShare):
    """This process's part of each batch. The order depends only on the seed and the epoch, so a resume repeats it."""

    def __init__(self, indices: list[int], sampling: Sampling, rank: int, world: int) -> None:
        super().__init__()
        self.indices = indices
        self.sampling = sampling
        self.rank = rank
        self.world = world
        self.per_process = math.ceil(sampling.batch_size / world)

    def __len__(self) -> int:
        return self.sampling.steps * self.per_process

    def __iter__(self) -> Iterator[int]:
        # A generator, so that the epoch is read late: Lightning makes a resumed run's iterator before it sets that.
        rng = np.random.default_rng([self.sampling.seed, self.epoch, *b"batches"])
        count = len(self) * self.world
        shuffles = [rng.permutation(self.indices) for _ in range(math.ceil(count / len(self.indices)))]
        yield from np.concatenate(shuffles)[self.rank : count : self.world].tolist()


def training_loader(examples: Examples, indices: list[int], sampling: Sampling, rank: int, world: int) -> DataLoader:
    sampler = EpochSampler(indices, sampling, rank, world)
    return DataLoader(examples, sampler.per_process, sampler=sampler, collate_fn=list, generator=_private_generator())


def sharded_loader(examples: Examples, indices: list[int], rank: int, world: int) -> DataLoader:
    """One matrix a batch. Every process gets equally many batches, some of them empty, so that means are unbiased."""
    batches = [indices[at : at + 1] for at in range(rank, math.ceil(len(indices) / world) * world, world)]
    dataset = _Batches(examples, batches)
    sampler = _InOrder(len(batches))
    return DataLoader(dataset, None, sampler=sampler, collate_fn=list, generator=_private_generator())


def _private_generator() -> torch.Generator:
    """Without its own generator a DataLoader draws a worker seed from the caller's random state."""
    return torch.Generator(device="cpu")
