"""Somebody else's DataModule or DataLoaders, as the matrices and the split that the search and validation need."""

import contextlib
import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, Trainer
from pytorch_lightning.utilities.model_helpers import is_overridden
from pytorch_lightning.utilities.seed import isolate_rng
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    WeightedRandomSampler,
    default_collate,
)

from lsketch.data.base import MatrixData
from lsketch.data.examples import Example
from lsketch.data.memory import is_steady
from lsketch.data.split import Parts
from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.operators.foreign import LazyStack, own_copy

# A loader that has no index may never end. This much of it is copied.
MOST_COPIED = 4096
_MOST_COPIED_ENTRIES = 1 << 29

Transform = Callable[[Any], Any]


def matrices_in(batch: Any) -> list[Any]:
    """The matrices of a loader's batch, without their labels."""
    if isinstance(batch, Example):
        return [batch.owner.collection[batch.index]]
    if isinstance(batch, Mapping):
        keys = [key for key, value in batch.items() if len(getattr(value, "shape", ())) >= 2]
        deepest = [key for key in keys if batch[key].ndim == max(batch[other].ndim for other in keys)]
        if len(deepest) != 1:
            raise InputError(f"A batch has the keys {list(batch)}, and no one of them holds the matrices. Give those.")
        return matrices_in(batch[deepest[0]])
    if isinstance(batch, list | tuple) and batch:
        shapes = {getattr(part, "shape", None) for part in batch}
        are_matrices = len(shapes) == 1 and len(getattr(batch[0], "shape", ())) == 2
        if are_matrices or isinstance(batch[0], Example):
            return [matrix for part in batch for matrix in matrices_in(part)]
        return matrices_in(batch[0])
    shape = tuple(getattr(batch, "shape", ()))
    if len(shape) == 2:
        return [batch]
    if len(shape) == 3 or (len(shape) == 4 and shape[1] == 1):  # images of one channel
        return [batch[at] if len(shape) == 3 else batch[at, 0] for at in range(shape[0])]
    found = f"has shape {shape}" if hasattr(batch, "shape") else f"is a {type(batch).__name__}"
    raise InputError(f"A loader's batch {found}. It must be a matrix, a stack or a list of them, or (stack, labels).")


class LoaderData(MatrixData):
    """The matrices of the training, the validation and the test loaders, counted in that order.

    Args:
        loaders: those three. Each may be None, or several.
        source: what they come from, in words.
        owner: the DataModule, whose batch hooks are applied.
    """

    def __init__(self, loaders: Sequence[Any], source: str, owner: LightningDataModule | None = None) -> None:
        super().__init__()
        self.is_split_by_user = True
        self._source = source
        self._notes: list[str] = []
        with isolate_rng():
            parts = [[self._open(loader, _hooks_of(owner)) for loader in _each(given)] for given in loaders]
        if not any(map(len, parts[0])):
            raise InputError(f"No training matrices come from {source}. Give a training loader that is not empty.")
        self._matrices = _Joined([stack for part in parts for stack in part])
        ends = np.cumsum([0, *(sum(map(len, part)) for part in parts)])
        self.parts = Parts(*(list(range(start, stop)) for start, stop in zip(ends, ends[1:], strict=False)))

    def read(self) -> Collection:
        names = [f"{name} {at}" for name, part in self.parts._asdict().items() for at in range(len(part))]
        return Collection(self._matrices, names, self._source, notes=self._notes, lazy=True)

    def _open(self, loader: Any, transform: Transform) -> Sequence[Any]:
        """By index where each item is one matrix that comes back the same. Otherwise what it yields is copied."""
        is_indexed = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
        if not is_indexed:
            return self._copied(matrices_in(transform(batch)) for batch in loader)
        items = _Items(loader, transform)
        if len(items) and len(items.matrices(0)) == 1 and is_steady(stack := LazyStack(items)):
            return stack
        return self._copied(map(items.matrices, range(len(items))))

    def _copied(self, batches: Iterable[list[Any]]) -> list[Any]:
        copies: list[Any] = []
        entries = 0
        for matrix in (matrix for batch in batches for matrix in batch):
            if len(copies) == MOST_COPIED or entries > _MOST_COPIED_ENTRIES:
                self._notes.append(f"Took only the first {len(copies):,} matrices of a loader that has no index.")
                break
            copies.append(own_copy(matrix, len(copies)))
            entries += _stored_entries(copies[-1])
        return copies


def loaded(make: Callable[[], LightningDataModule], source: str, seed: int, trainer: Trainer) -> MatrixData:
    """A DataModule set up for a `trainer` of one process, with all three parts.

    The global generators are seeded before each call, so that every process and every stage draws the same split.
    """
    with _seeded(seed):
        module = make()
        if isinstance(module, MatrixData):
            module.collection.source = source
            return module
    module.trainer = trainer
    module.prepare_data()
    loaders = []
    for stage, hooks in {"fit": ["train_dataloader", "val_dataloader"], "test": ["test_dataloader"]}.items():
        with _seeded(seed + 1):
            module.setup(stage)
            loaders += [getattr(module, hook)() if is_overridden(hook, module) else None for hook in hooks]
    with _seeded(seed + 2):
        data = LoaderData(loaders, source, module)
    seen = {data.collection.digest(index) for index in data.parts.train + data.parts.val}
    if repeated := sum(data.collection.digest(index) in seen for index in data.parts.test):
        data.collection.notes.append(
            f"{repeated} of the {len(data.parts.test)} test matrices are also training or validation matrices. If "
            "setup splits the data anew for each stage, give it a generator with a fixed seed."
        )
    return data


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    with isolate_rng():
        for set_seed in (random.seed, np.random.seed, torch.manual_seed):
            set_seed(seed % 2**32)
        yield


def _each(loaders: Any) -> list[Any]:
    """Lightning also takes a list or a dict of loaders."""
    several = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    if isinstance(several, list | tuple) and all(isinstance(loader, DataLoader) for loader in several):
        return list(several)
    return [] if loaders is None else [loaders]


def _hooks_of(module: LightningDataModule | None) -> Transform:
    if module is None:
        return lambda batch: batch
    return lambda batch: module.on_after_batch_transfer(module.on_before_batch_transfer(batch, 0), 0)


def _stored_entries(A: Any) -> int:
    if isinstance(A, torch.Tensor):
        return A.numel() if A.layout == torch.strided else A._nnz()
    return int(A.size)


class _Items:
    """The items that a DataLoader's sampler can draw, in the dataset's order and each as a batch of its own."""

    def __init__(self, loader: DataLoader, transform: Transform) -> None:
        self._loader = loader
        self._transform = transform
        self._indices = _support(loader.batch_sampler or loader.sampler, loader.dataset)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, at: int) -> Any:
        matrices = self.matrices(at)
        if len(matrices) != 1:
            raise InputError(f"A Dataset's first item is one matrix, and item {at} has {len(matrices)}. Give one each.")
        return matrices[0]

    def matrices(self, at: int) -> list[Any]:
        loader = self._loader
        item = loader.dataset[self._indices[at]]
        if loader.batch_sampler is None:
            return matrices_in(self._transform(loader.collate_fn(item)))
        matrices = matrices_in(self._transform(loader.collate_fn([item])))
        if loader.collate_fn is default_collate and matrices[0].shape[0] == 1:
            raise InputError(f"The Dataset's items are vectors of length {matrices[0].shape[1]}. Make each a matrix.")
        return matrices


def _support(sampler: Any, dataset: Any) -> Sequence[Any]:
    """A sampler may be what splits a dataset, so only its own indices count."""
    if type(sampler) is torch.utils.data.BatchSampler:
        return _support(sampler.sampler, dataset)
    if isinstance(sampler, WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist()
    if not hasattr(sampler, "indices") and isinstance(sampler, RandomSampler | DistributedSampler):
        return range(len(getattr(sampler, "data_source", dataset)))
    drawn = getattr(sampler, "indices", sampler)
    return sorted({int(index) for entry in drawn for index in np.ravel(entry)})


class _Joined(Sequence[Any]):
    def __init__(self, stacks: list[Sequence[Any]]) -> None:
        self._places = [(stack, at) for stack in stacks for at in range(len(stack))]

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[Any]:
        return (stack[at] for stack, at in self._places)

    def __getitem__(self, index: Any) -> Any:
        stack, at = self._places[index]
        return stack[at]
