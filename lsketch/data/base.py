"""The DataModule that every kind of dataset builds on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from lsketch.data.cache import read_whole
from lsketch.data.examples import Example, Examples
from lsketch.data.split import (
    MAX_VALIDATION,
    TEST_FRACTION,
    VAL_FRACTION,
    Parts,
    Sampling,
    sharded_loader,
    split_indices,
    training_loader,
)
from lsketch.errors import InputError
from lsketch.formats.collection import Collection, Filler
from lsketch.formats.kinds.base import Decoder, Reader

_SAMPLING_OPTIONS = {"steps": "steps_per_epoch", "batch_size": "batch_size", "seed": "seed"}


@dataclass(eq=False, kw_only=True)
class MatrixData(Reader, LightningDataModule):
    """A collection of matrices, split into training, validation and test parts.

    A kind of dataset is a dataclass that adds its own options and implements `read`.

    Args:
        split: "random" shuffles before splitting, as the paper does; "ordered" trains on the past and tests
            on the future.
        test_fraction: Share of the matrices held out for the reported error.
        val_fraction: Share of the rest that chooses which sketch is kept (32 matrices at most).
        max_train: Train on at most this many matrices. Null uses all.
        split_seed: Seed of the random split.
    """

    kind: ClassVar[str] = "own"

    split: Literal["random", "ordered"] = "random"
    test_fraction: float = TEST_FRACTION
    val_fraction: float = VAL_FRACTION
    max_train: int | None = None
    split_seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.is_split_by_user = False  # then `split` and the fractions do not apply
        self._filler = Filler(self.fill)

    def fitting_part(self, count: int) -> Sequence[int]:
        return self.split_of(count).train

    @cached_property
    def collection(self) -> Collection:
        return self._filler.presented(self.read())

    def split_of(self, count: int) -> Parts:
        """The parts that a collection of `count` matrices is split into."""
        return split_indices(count, self.split, self.test_fraction, self.val_fraction, self.max_train, self.split_seed)

    @cached_property
    def parts(self) -> Parts:
        return self.split_of(len(self.collection))

    @cached_property
    def examples(self) -> Examples:
        """Every matrix of the collection, checked and scaled."""
        examples = Examples(self.collection)
        self.collection.notes += self._filler.notes()
        return examples

    @property
    def shape(self) -> tuple[int, int]:
        return self.examples.shape

    @property
    def validation(self) -> list[int]:
        """The matrices that choose the kept sketch: training matrices, if none are held out for that."""
        return self.parts.val or self.parts.train[:MAX_VALIDATION]

    def draw(self, count: int, rng: np.random.Generator, among: Sequence[int] = ()) -> list[Example]:
        """Up to `count` different matrices, by default of the training part, in the form that is trained on."""
        chosen = rng.permutation(among or self.parts.train)[: min(count, self.examples.most_held)]
        return [example.for_training() for example in self.examples.__getitems__(chosen.tolist())]

    def describe(self) -> dict[str, Any]:
        return {"source": self.collection.source, **super().describe(), "fingerprint": self.fingerprint}

    @cached_property
    def fingerprint(self) -> str | None:
        return self.collection.fingerprint()

    def digest(self) -> str:
        """Tell these matrices and their validation part from others, also where there are no files."""
        first = Collection([self.examples.unscaled(self.validation[0]).tensor()], ["0"], self.collection.source)
        return f"{len(self.collection)} {self.validation} {first.digest(0).hex()}"

    def require_described_by(self, stored: dict[str, Any]) -> None:
        """Refuse to resume a run on other matrices, or with another split."""
        if self.fingerprint not in (None, stored.get("fingerprint")):
            from lsketch.formats.migration import migrated  # it imports xarray

            then, now = migrated(stored.get("kind"), stored.get("options", {}), self.path), self.options()
            other = [f"{name}={value!r}" for name, value in then.items() if value not in (None, now.get(name, value))]
            fix = f"Read it with {', '.join(other)}" if other else "Restore it"
            raise InputError(f"The data has changed since the checkpoint was written. {fix}, or start a new run.")
        if (split := stored.get("options", {}).get("split", self.split)) != self.split:
            raise InputError(f"The checkpoint was trained with split={split!r}. Give the DataModule that split too.")

    def resume(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Describe this data for a run that goes on. A config gives it the options that were once resolved."""
        self.require_described_by(stored)
        self.resolved |= {name: value for name, value in self.options().items() if name in stored.get("resolved", [])}
        return self.describe()

    def setup(self, stage: str) -> None:
        """Read and check the data now, so that a fault shows before any work starts."""
        _ = self.parts, self.examples

    def train_dataloader(self) -> DataLoader:
        """In the batches that the Trainer's learner asks for."""
        options = getattr(self.trainer and self.trainer.lightning_module, "hparams", {})
        sampling = Sampling(**{name: options[key] for name, key in _SAMPLING_OPTIONS.items() if key in options})
        return training_loader(self.examples, self.parts.train, sampling, *self._rank_and_world())

    def val_dataloader(self) -> DataLoader:
        return self._in_order(self.validation, self.trainer and self.trainer.limit_val_batches)

    def test_dataloader(self) -> DataLoader:
        return self._in_order(self.parts.test, self.trainer and self.trainer.limit_test_batches)

    def predict_dataloader(self) -> DataLoader:
        """Every matrix, one to a batch. Under DDP, process r gets matrices r, r + world, and so on."""
        rank, world = self._rank_and_world()
        return sharded_loader(self.examples, list(range(len(self.examples)))[rank::world], 1, 0, 1)

    def _in_order(self, indices: list[int], limit: Any) -> DataLoader:
        """A Trainer that limits the batches gets single matrices to count."""
        is_whole = isinstance(limit, float) and limit == 1
        batch_size = min(self.examples.most_held, MAX_VALIDATION) if is_whole else 1
        return sharded_loader(self.examples, indices, batch_size, *self._rank_and_world())

    def _rank_and_world(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)


class CachedData(Decoder, MatrixData):
    """A kind that is decoded once, into the cache."""

    def read(self) -> Collection:
        return read_whole(self)
