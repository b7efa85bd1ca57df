"""Somebody else's DataModule or DataLoaders: their batches as examples, and a copy for the stages to draw from."""

import contextlib
import itertools
import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, Trainer
from pytorch_lightning.trainer.states import RunningStage
from pytorch_lightning.utilities import CombinedLoader
from pytorch_lightning.utilities.model_helpers import is_overridden
from pytorch_lightning.utilities.seed import isolate_rng
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset, RandomSampler

from lsketch.data.base import MatrixData
from lsketch.data.cache import spooled
from lsketch.data.examples import Example, Examples
from lsketch.data.split import Parts
from lsketch.errors import InputError
from lsketch.formats.collection import Collection, as_array
from lsketch.operators.convert import as_matrix
from lsketch.operators.foreign import own_copy
from lsketch.operators.missing import Fill
from lsketch.precision import HALVES

MOST_UNINDEXED = 4096  # matrices of a loader that has no index, and may never end
# Of each part of a Trainer's data, the stages get about so many entries, in this range of matrices.
_SAMPLED_ENTRIES = 1 << 26
LEAST_SAMPLED, MOST_SAMPLED = 16, 256
_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def matrices_in(batch: Any, loaders: Any = None) -> list[Any]:
    """Take the matrices out of a batch, without their labels. A list or a dict of `loaders` gives a batch of each."""
    if batch is None:  # of a loader that has ended before the others
        return []
    if isinstance(loaders, Mapping) and isinstance(batch, Mapping) and batch.keys() == loaders.keys():
        return [matrix for key in loaders for matrix in matrices_in(batch[key], loaders[key])]
    if isinstance(loaders, list | tuple) and isinstance(batch, list | tuple) and len(batch) == len(loaders):
        return [matrix for pair in zip(batch, loaders, strict=True) for matrix in matrices_in(*pair)]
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


def _is_examples(batch: Any) -> bool:
    return isinstance(batch, list) and all(isinstance(item, Example) for item in batch)


def examples_in(batch: Any, loaders: Any, trainer: Trainer, known: MatrixData | None) -> list[Example]:
    """Check and scale a batch. Matrices that are among the `known` ones have their exact optimum already."""
    if _is_examples(batch):
        return batch
    matrices = matrices_in(batch, loaders)
    _refuse_rounded(matrices[0], trainer)
    collection = Collection(matrices, [str(at) for at in range(len(matrices))], "a loader's batch")
    if isinstance(known, LoaderData):
        places = [known.validation_places.get(collection.digest(at), -1) for at in range(len(matrices))]
        if min(places) >= 0:
            return known.examples.__getitems__(places)
    examples = Examples(collection)
    examples.stand_in_entries = 0  # one use would not repay them
    return examples.__getitems__(range(len(matrices)))


def to_predict(batch: Any, trainer: Trainer, fill: Fill) -> Any:
    """Give a DataModule's matrix in its own scale, or a DataLoader's batch without its labels."""
    if _is_examples(batch):
        return as_matrix(batch[0].owner.collection[batch[0].index], fill=fill).to(trainer.strategy.root_device)
    dimensions = [getattr(part, "ndim", 0) for part in batch] if isinstance(batch, list | tuple) else []
    batch = batch[0] if dimensions and dimensions[0] >= 2 and set(dimensions) != {2} else batch
    _refuse_rounded(batch, trainer)
    return matrices_in(batch) if isinstance(batch, Mapping) or getattr(batch, "ndim", 0) == 4 else batch


def _refuse_rounded(matrix: Any, trainer: Trainer) -> None:
    if trainer.precision in ("16-true", "bf16-true") and getattr(matrix, "dtype", None) in HALVES:
        raise InputError(
            f"With precision={trainer.precision!r} the Trainer rounds a DataLoader's matrices on their way. "
            "Give it datamodule=lsketch.MemoryData(matrices), or another precision."
        )


class LoaderData(MatrixData):
    """The matrices of the training, the validation and the test loaders, counted in that order."""

    def __init__(self, parts: Sequence[Sequence[Any]], source: str) -> None:
        super().__init__()
        if not len(parts[0]):
            raise InputError(f"No training matrices come from {source}. Give a training loader that is not empty.")
        self.is_split_by_user = True
        self.fingerprint = None  # it serves to find files again
        ends = np.cumsum([0, *map(len, parts)])
        self.parts = Parts(*(list(range(start, stop)) for start, stop in itertools.pairwise(ends)))
        names = [f"{name} {at}" for name, part in self.parts._asdict().items() for at in range(len(part))]
        self.collection = Collection([matrix for part in parts for matrix in part], names, source)

    @cached_property
    def validation_places(self) -> dict[bytes, int]:
        return {self.collection.digest(index): index for index in self.validation}


def data_of(trainer: Trainer) -> MatrixData:
    """Give the Trainer's MatrixData, or a sample of what its loaders hand over, which is the same in every process."""
    module = getattr(trainer, "datamodule", None)
    if isinstance(module, MatrixData):
        return module
    trainer.fit_loop.setup_data()  # Lightning would open the loaders only after the search
    limit = trainer.limit_val_batches
    trainer.limit_val_batches = limit or 1.0  # the validation matrices choose the kept sketch all the same
    if trainer.enable_validation:
        trainer.fit_loop.epoch_loop.val_loop.setup_data()
    trainer.limit_val_batches = limit
    owners = [owner for owner in (module, trainer.lightning_module) if owner is not None]
    parts = []
    with isolate_rng():
        for stage, loaders in (("train", trainer.train_dataloader), ("validate", trainer.val_dataloaders)):
            first = next(_handed_over(loaders, trainer, owners, stage, 1), None)
            most = int(np.clip(_SAMPLED_ENTRIES // max(getattr(first, "size", 1), 1), LEAST_SAMPLED, MOST_SAMPLED))
            parts.append(list(_handed_over(loaders, trainer, owners, stage, most)))
            if not all(map(_has_more, _flattened(loaders))):
                raise InputError(
                    f"A loader to {stage} on is empty, or can be read only once, where the search reads it too. "
                    "Give a list, an iterable that starts anew, or datamodule=lsketch.MemoryData(matrices)."
                )
    return LoaderData(
        [*trainer.strategy.broadcast(parts), []], type(module).__name__ if module else "the given loaders"
    )


def loaded(make: Callable[[], LightningDataModule], source: str, seed: int, trainer: Trainer) -> MatrixData:
    """Set a DataModule up for a `trainer` of one process, and copy all three of its parts to a mapped file.

    The global generators are seeded before each call, so that every process and every stage draws the same split.
    """
    with _seeded(seed):
        module = make()
        if isinstance(module, MatrixData):
            module.collection.source = source
            return module
    module.trainer = trainer
    module.prepare_data()
    parts = []
    stages = {"fit": {"train": "train_dataloader", "validate": "val_dataloader"}, "test": {"test": "test_dataloader"}}
    for name, hooks in stages.items():
        with _seeded(seed + 1):
            module.setup(name)
            loaders = {stage: getattr(module, hook)() for stage, hook in hooks.items() if is_overridden(hook, module)}
        with _seeded(seed + 2):
            parts += [_spooled(_handed_over(loaders.get(stage), trainer, [module], stage)) for stage in hooks]
    data = LoaderData(parts, source)
    seen = {data.collection.digest(index) for index in data.parts.train + data.parts.val}
    if repeated := sum(data.collection.digest(index) in seen for index in data.parts.test):
        data.collection.notes.append(
            f"{repeated} of the {len(data.parts.test)} test matrices are also training or validation matrices. If "
            "setup splits the data anew for each stage, give it a generator with a fixed seed."
        )
    return data


def _spooled(matrices: Iterator[Any]) -> Any:
    first = list(itertools.islice(matrices, 1))
    if not (first and isinstance(first[0], np.ndarray)):
        return [*first, *matrices]
    return spooled(_of_shape(A, first[0].shape)[None] for A in itertools.chain(first, matrices))


def _of_shape(A: Any, shape: tuple[int, ...]) -> Any:
    if A.shape != shape:
        raise InputError(f"A loader gives matrices of shape {shape} and of {A.shape}. Crop, pad or resize them to one.")
    return A


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    with isolate_rng():
        for set_seed in (random.seed, np.random.seed, torch.manual_seed):
            set_seed(seed % 2**32)
        yield


def _flattened(loaders: Any) -> list[Any]:
    return [] if loaders is None else CombinedLoader(loaders).flattened


def _has_more(loader: Iterable[Any]) -> bool:
    return _is_indexed(loader) or next(iter(loader), None) is not None


def _is_indexed(loader: Any) -> bool:
    return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)


def _handed_over(
    loaders: Any, trainer: Trainer, owners: list[Any], stage: str, most: int | None = None
) -> Iterator[Any]:
    """Yield copies of at most so many matrices of each loader, after the hooks of the first owner that has them."""
    loaders = loaders.iterables if isinstance(loaders, CombinedLoader) else loaders
    each = [_in_order(loader, most) for loader in _flattened(loaders)]
    hooks = [getattr(next((own for own in owners if is_overridden(name, own)), owners[0]), name) for name in _HOOKS]
    structure = None
    if stage == "train" and each and any(is_overridden(name, own) for name in _HOOKS[::2] for own in owners):
        combined = CombinedLoader(loaders, "max_size_cycle")  # training hooks get a batch of every loader at once
        combined.flattened = each
        each, structure = [(batch for batch, _, _ in combined)], loaders
    before, transfer, after = hooks

    def matrices_of(batch: Any, index: int) -> list[Any]:
        earlier, trainer.state.stage = trainer.state.stage, RunningStage(stage)
        try:
            batch = after(transfer(before(batch, index), trainer.strategy.root_device, index), index)
        finally:
            trainer.state.stage = earlier
        return matrices_in(batch, structure)

    for index, loader in enumerate(each):
        matrices = (A for batch in loader for A in matrices_of(batch, index))
        limit = most or (None if all(map(_is_indexed, _flattened(loaders))) else MOST_UNINDEXED)
        for at, A in enumerate(itertools.islice(matrices, limit)):
            yield as_array(own_copy(A, at))


def _in_order(loader: Any, most: int | None) -> Any:
    """Make a loader of the items that this one's sampler can draw, in the dataset's order and spread over all of it."""
    if not _is_indexed(loader):
        return loader
    indices = _support(loader.batch_sampler or loader.sampler, loader.dataset)
    if most and len(indices) > most:
        indices = [indices[at * len(indices) // most] for at in range(most)]
    if indices and loader.batch_size and getattr(loader.dataset[indices[0]], "ndim", 2) == 1:
        raise InputError("The Dataset's items are vectors. Make each a matrix.")
    batch_size = None if loader.batch_sampler is None else loader.batch_size or 1
    return DataLoader(loader.dataset, batch_size, sampler=indices, collate_fn=loader.collate_fn)


def _support(sampler: Any, dataset: Any) -> Sequence[Any]:
    """A sampler may be what splits a dataset, so only its own indices count."""
    if type(sampler) is BatchSampler:
        return _support(sampler.sampler, dataset)
    if isinstance(sampler, torch.utils.data.WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist()
    if isinstance(sampler, DistributedSampler) and getattr(sampler, "dataset", dataset) is not dataset:
        return _support(list(sampler.dataset), dataset)  # type: ignore[call-overload]  # Lightning has wrapped it
    if not hasattr(sampler, "indices") and isinstance(sampler, RandomSampler | DistributedSampler):
        return range(len(getattr(sampler, "data_source", dataset)))
    drawn = getattr(sampler, "indices", sampler)
    return sorted({int(index) for entry in drawn for index in np.ravel(entry)})
