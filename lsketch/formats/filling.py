"""A collection's missing entries: filled as each matrix is read, or refused with their number."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.formats.notes import condensed
from lsketch.operators.foreign import in_memory
from lsketch.operators.missing import HOW_TO_FILL, Fill, count_missing, filled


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


class _FilledMatrices(Sequence[Any]):
    def __init__(self, collection: Collection, filler: Filler) -> None:
        self.collection = collection
        self.filler = filler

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
