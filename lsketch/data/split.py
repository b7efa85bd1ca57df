"""Dividing a collection into training, validation and test parts, and those into the processes' batches."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from lsketch.data.examples import Example, Examples
from lsketch.errors import InputError, require_integer

# These decide which matrices a sketch is trained on, so they cannot change afterwards.
SPLIT_OPTIONS = ("split", "test_fraction", "val_fraction", "max_train", "split_seed")
# More validation matrices than this cost an exact decomposition each and do not change which sketch is kept.
MAX_VALIDATION = 32
TEST_FRACTION = 0.2
VAL_FRACTION = 0.15
_MAX_BATCH_SIZE = 1 << 16
_MAX_DRAWS = 1 << 24  # of an epoch, whose order is drawn before its first step


class Parts(NamedTuple):
    """Indices into a collection, each list in ascending order."""

    train: list[int]
    val: list[int]
    test: list[int]


def split_indices(
    count: int, split: str, test_fraction: float, val_fraction: float, max_train: int | None, seed: int
) -> Parts:
    """Split range(count). A part with a positive fraction gets at least one matrix."""
    if split not in ("random", "ordered"):
        raise InputError(f"data.split is {split!r}; use 'random' or 'ordered'.")
    for name, fraction in (("test_fraction", test_fraction), ("val_fraction", val_fraction)):
        if not 0 <= fraction < 1:
            raise InputError(f"data.{name} is {fraction}; it must be at least 0 and below 1.")
    if max_train is not None and max_train < 1:
        raise InputError(f"data.max_train is {max_train}; it must be at least 1, or null for all.")
    if seed < 0:
        raise InputError(f"data.split_seed is {seed}; it must be at least 0.")

    tests = max(round(count * test_fraction), int(test_fraction > 0))
    vals = min(max(round((count - tests) * val_fraction), int(val_fraction > 0)), MAX_VALIDATION)
    trains = count - tests - vals
    if trains < 1:
        raise InputError(
            f"Too few matrices (frames, bands, groups): found {count}, but {tests} for testing, {vals} for validation "
            "and at least 1 for training are needed. Give more data, or lower data.test_fraction or data.val_fraction."
            + " A single matrix or table needs no training: give it to lsketch stream or lsketch pca."
            * (count == 1)
        )
    order = np.random.default_rng(seed).permutation(count) if split == "random" else np.arange(count)
    train, val, test = (part.tolist() for part in np.split(order, [trains, trains + vals]))
    return Parts(sorted(train[-(max_train or trains) :]), sorted(val), sorted(test))


def given_parts(indices: Mapping[str, Sequence[int]], count: int) -> Parts:
    """A user's own split of range(count), checked."""
    if not isinstance(indices, Mapping) or indices.keys() - set(Parts._fields) or not len(indices.get("train", ())):
        raise InputError("split must be 'random', 'ordered', or a dict of the indices of 'train', 'val' and 'test'.")
    parts = Parts._make(
        sorted(require_integer(f"An index of {name}", at, 0, count - 1) for at in np.ravel(indices.get(name, [])))
        for name in Parts._fields
    )
    used, times = np.unique([at for part in parts for at in part], return_counts=True)
    if times.max() > 1:
        raise InputError(f"Matrix {used[times.argmax()]} stands twice in the split. Give each matrix to one part.")
    return parts


def default_training_part(count: int) -> list[int]:
    """The training matrices of a DataModule of reviews whose split options are left as they are."""
    return split_indices(count, "random", TEST_FRACTION, VAL_FRACTION, None, 0).train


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
