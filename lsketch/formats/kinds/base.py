"""What the readers of all kinds share."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.formats.filling import Filler
from lsketch.formats.folders import existing_path
from lsketch.formats.notes import condensed
from lsketch.operators.missing import check_fill


@dataclass(eq=False, kw_only=True)
class Reader:
    """The options that turn an input into matrices. A kind adds its own, and implements `read` or is a `Decoder`.

    Args:
        path: File or folder to read. Null means the bundled sample, where this kind of dataset has one.
        fill: What replaces NaN, masked and declared no-data entries: a number, or each matrix's "mean". Null refuses
            them.
    """

    kind: ClassVar[str]
    suffixes: ClassVar[frozenset[str]] = frozenset()  # of the files that it reads
    also_reads: ClassVar[frozenset[str]] = frozenset()  # in a folder that has none of those
    # Options that pick some of the input's matrices, with the values that pick them all.
    selects_all: ClassVar[dict[str, Any]] = {}

    path: str | None = None
    fill: float | Literal["mean"] | None = None

    def __post_init__(self) -> None:
        super().__init__()  # in a DataModule, Lightning's
        # Preprocessing that `read` settles on, such as a vocabulary: plain values only. A checkpoint stores it,
        # and it is put back before `read` runs on new data.
        self.fitted: dict[str, Any] = {}
        self.fill = check_fill(self.fill)

    def fitting_part(self, count: int) -> Sequence[int]:
        """Which of `count` matrices preprocessing may learn from."""
        return range(count)

    def read(self) -> Collection:
        """Load every matrix, using the entries of `self.fitted` that are there and filling in those that are not."""
        raise NotImplementedError

    def decode(self, notes: list[str]) -> Iterator[tuple[str, Any]]:
        """Each name and matrix in turn. A kind that can gives them as they are decoded, without the cache."""
        found = self.read()
        notes += found.notes
        return ((name, found[at]) for at, name in enumerate(found.names))

    def each(self, notes: list[str]) -> Generator[tuple[str, Any], None, None]:
        """`decode` with the missing entries filled. `notes` is complete once this ends or is closed."""
        filler = Filler(self.fill)
        try:
            for at, (name, matrix) in enumerate(self.decode(notes)):
                yield name, filler(at, name, matrix)
        finally:
            notes[:] = condensed(notes) + filler.notes()


class Item(NamedTuple):
    """A matrix, its name, and the file that it came from."""

    name: str
    matrix: Any
    file: Path


@dataclass(frozen=True, kw_only=True)
class Decoding:
    """An input that has been found, and how to decode it.

    Attributes:
        items: decodes the matrices, which have one shape, and adds what it notices to the list that it is given.
        files: all that `items` reads.
        settings: all else that the matrices depend on, as plain values.
        source, channels: as in `Collection`.
        notes: about the choice of files.
        needs_cache: False if the matrices are in memory or memory-mapped once they are decoded.
    """

    items: Callable[[list[str]], Iterator[Item]]
    files: Sequence[Path]
    settings: dict[str, Any]
    source: str
    notes: list[str]
    channels: int = 0
    needs_cache: bool = True


class Sample(NamedTuple):
    """The file that is read if no path is given, and its credit."""

    path: Path
    source: str


class Decoder(Reader):
    """A reader that gives one matrix at a time. To hold them all, see `lsketch.data.cache.read_whole`."""

    sample: ClassVar[Sample | None] = None

    def decoding(self) -> Decoding:
        """Check the options and find the files."""
        raise NotImplementedError

    def record_shape(self, shape: tuple[int, int]) -> None:
        """Put into `self.fitted` what follows from the shape that the matrices turned out to have."""

    def decode(self, notes: list[str]) -> Iterator[tuple[str, Any]]:
        decoding = self.decoding()
        notes += decoding.notes
        return ((item.name, item.matrix) for item in decoding.items(notes))

    def _locate(self, wanted: str = "a file or folder") -> tuple[Path, str]:
        """The input's path, and its description."""
        if self.path is not None:
            path = existing_path(self.path)
            return path, str(path)
        if self.sample is None:
            raise InputError(f"No matrices were given. Give --data.path the path of {wanted}.")
        return self.sample


def of_one_shape(items: Iterable[Item], fix: str = "All matrices must have one shape.") -> Iterator[Item]:
    """Pass `items` on, stopping at the first whose shape is not that of the first."""
    first = None
    for item in items:
        first = first or item._replace(matrix=item.matrix.shape)  # holds on to the shape alone
        if item.matrix.shape != first.matrix:
            this, that = ("×".join(map(str, shape)) for shape in (item.matrix.shape, first.matrix))
            same_file = item.file == first.file
            later = f"In {item.file}, {item.name}" if same_file else item.file
            earlier = first.name if same_file else first.file
            raise InputError(f"{later} gives a matrix of shape {this}, but {earlier} gives {that}. {fix}")
        yield item
