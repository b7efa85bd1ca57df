"""Named matrices of one shape, as a user gets them: with their gaps filled or refused, and their notes kept short."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from lsketch.errors import InputError
from lsketch.formats.failures import condensed
from lsketch.operators.convert import as_matrix
from lsketch.operators.foreign import checked, in_memory
from lsketch.operators.matrix import Dense
from lsketch.operators.missing import HOW_TO_FILL, Fill, count_missing, filled


@dataclass(eq=False)
class Collection:
    """Matrices of one shape, in the source's own dtype and scale.

    Attributes:
        matrices: anything with `len` and integer indexing that gives 2-D NumPy arrays (memory-mapped
            where they are many), SciPy sparse matrices or torch tensors.
        names: one per matrix, for messages and output files.
        source: where the matrices came from, in words, with the credit for a bundled sample.
        channels: 0 unless the matrices are pictures. A picture with 3 channels is a (3W, H) matrix whose
            row 3x + c is channel c of pixel column x. One with 1 channel is the (H, W) matrix itself.
        notes: what the user should hear about the input, such as a file that ends early.
        lazy: whether each matrix that is in use costs memory of its own, as neither a view nor a mapping does.
    """

    matrices: Any
    names: Sequence[str]
    source: str
    channels: int = 0
    notes: list[str] = field(default_factory=list)
    lazy: bool = False

    def __post_init__(self) -> None:
        if len(self.matrices) == 0:
            raise InputError(f"There are no matrices in {self.source}.")

    def __len__(self) -> int:
        return len(self.matrices)

    def __getitem__(self, index: int) -> Any:
        return self.matrices[index]

    @property
    def shape(self) -> tuple[int, int]:
        n, d = self[0].shape
        return int(n), int(d)

    def fingerprint(self) -> str:
        """A hash of the count, the shape and eight evenly spaced matrices: enough to tell two datasets apart."""
        digest = hashlib.sha256(repr((len(self), self.shape)).encode())
        for index in np.unique(np.linspace(0, len(self) - 1, 8).astype(int)):
            self._feed(digest, int(index))
        return digest.hexdigest()

    def digest(self, index: int) -> bytes:
        """A hash of one matrix."""
        return self._feed(hashlib.sha256(), index).digest()

    def _feed(self, digest: Any, index: int) -> Any:
        matrix = as_array(checked(self[index], f"Matrix {self.names[index]} of {self.source}"))
        for part in scipy.sparse.find(matrix) if scipy.sparse.issparse(matrix) else (matrix,):
            digest.update(np.ascontiguousarray(part).data)
        return digest


def as_array(A: Any) -> Any:
    if not isinstance(A, Tensor):
        return A
    matrix = as_matrix(A)
    return matrix.source.cpu().resolve_conj().numpy() if isinstance(matrix, Dense) else matrix.to_scipy()


class Filler:
    """Fills matrices, and counts what it has filled in each."""

    def __init__(self, fill: Fill) -> None:
        self.fill = fill
        self._counts: dict[int, int] = {}

    def __call__(self, index: int, name: str, matrix: Any) -> Any:
        if self.fill is not None:
            matrix, count = filled(in_memory(matrix, f"Matrix {name}"), self.fill, f"Matrix {name}")
            if count:
                self._counts[index] = count
        return matrix

    def presented(self, found: Collection) -> Collection:
        """The collection with its notes condensed, and each matrix filled as it is read."""
        matrices = found.matrices if self.fill is None else _FilledMatrices(found, self)
        return replace(found, matrices=matrices, notes=condensed(found.notes))

    def notes(self) -> list[str]:
        total = sum(self._counts.values())
        by = "each one's mean" if self.fill == "mean" else self.fill
        return [f"Filled {total:,} missing entries in {len(self._counts):,} matrices with {by}."] if total else []


@dataclass(eq=False)
class _FilledMatrices(Sequence[Any]):
    collection: Collection
    filler: Filler

    def __len__(self) -> int:
        return len(self.collection)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        return self.filler(index, self.collection.names[index], self.collection[index])


def refuse_missing(collection: Collection, first: int) -> None:
    """If matrix `first` has missing entries, raise the error that counts those of all the matrices from there on."""

    def count(index: int) -> int:
        matrix = in_memory(collection[index], f"Matrix {collection.names[index]}")
        return count_missing(matrix) if len(matrix.shape) == 2 else 0

    if count(first):
        counts = [count(index) for index in range(first, len(collection))]
        raise InputError(
            f"Matrix {collection.names[first]} of {collection.source} has {counts[0]:,} missing entries; there are "
            f"{sum(counts):,} in {sum(map(bool, counts)):,} of the {len(collection):,} matrices. No solver takes NaN "
            f"or infinity, masked entries or a declared no-data value. {HOW_TO_FILL}"
        )
