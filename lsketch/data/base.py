"""The DataModule that every kind of dataset builds on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

from pytorch_lightning import LightningDataModule

from lsketch.data.collection import Collection
from lsketch.data.split import Parts, split_indices


@dataclass(eq=False, kw_only=True)
class MatrixData(LightningDataModule):
    """A collection of matrices, split into training, validation and test parts.

    A kind of dataset is a dataclass that adds its own options and implements `read`.

    Args:
        path: File or folder to read. Null means the bundled sample, where this kind of dataset has one.
        split: "random" shuffles before splitting, as the paper does; "ordered" trains on the past and tests
            on the future.
        test_fraction: Share of the matrices held out for the reported error.
        val_fraction: Share of the rest that chooses which sketch is kept (32 matrices at most).
        max_train: Train on at most this many matrices. Null uses all.
        split_seed: Seed of the random split.
    """

    kind: ClassVar[str]

    path: str | None = None
    split: Literal["random", "ordered"] = "random"
    test_fraction: float = 0.2
    val_fraction: float = 0.15
    max_train: int | None = None
    split_seed: int = 0

    def __post_init__(self) -> None:
        super().__init__()
        # Preprocessing that `read` settles on, such as a vocabulary: plain values only. A checkpoint stores it,
        # and it is put back before `read` runs on new data.
        self.fitted: dict[str, Any] = {}

    def read(self) -> Collection:
        """Load every matrix, using the entries of `self.fitted` that are there and filling in those that are not."""
        raise NotImplementedError

    @cached_property
    def collection(self) -> Collection:
        return self.read()

    def split_of(self, count: int) -> Parts:
        """The parts that a collection of `count` matrices is split into."""
        return split_indices(count, self.split, self.test_fraction, self.val_fraction, self.max_train, self.split_seed)
