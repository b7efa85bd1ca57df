"""What the readers of all kinds share."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.formats.filling import Filler
from lsketch.formats.folders import existing_path
from lsketch.formats.notes import condensed
from lsketch.operators.missing import check_fill

if TYPE_CHECKING:  # these import xarray
    from lsketch.formats.labelled import Labelled
    from lsketch.formats.samples import SampleChoice


class Block(NamedTuple):
    """Some matrices or samples in the input's own axes, and where they come from.

    Attributes:
        name: of the one with an index.
        indices: theirs in the array `origin`, before which the input has `start` others.
        time: a frame's, in seconds.
    """

    values: Any
    file: Path
    name: Callable[[int], str]
    origin: "Labelled | None" = None
    indices: range = range(1)
    start: int = 0
    time: float | None = None


def called(name: str) -> Callable[[int], str]:
    return lambda index: name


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
        self.sample_choice: SampleChoice | None = None

    def fitting_part(self, count: int) -> Sequence[int]:
        """Which of `count` matrices preprocessing may learn from."""
        return range(count)

    def read(self) -> Collection:
        """Load every matrix, using the entries of `self.fitted` that are there and filling in those that are not."""
        raise NotImplementedError

    def blocks(self, notes: list[str]) -> Iterator[Block]:
        """The input from its start to its end. A kind that can gives it as it is decoded, without the cache."""
        found = self.read()
        notes += found.notes
        return (Block([found[at]], Path(found.source), called(name)) for at, name in enumerate(found.names))

    def as_matrices(self, values: Any) -> Any:
        """Those of a block."""
        return values

    def upright(self, matrix: Any) -> Any:
        """A matrix in the input's own axes."""
        return matrix

    def named(self, blocks: Iterable[Block]) -> Iterator[tuple[str, Any]]:
        for block in blocks:
            yield from zip(map(block.name, block.indices), self.as_matrices(block.values), strict=True)

    def decode(self, notes: list[str]) -> Iterator[tuple[str, Any]]:
        """Each name and matrix in turn."""
        return self.named(self.blocks(notes))

    def each(self, notes: list[str], blocks: Iterable[Block] | None = None) -> Generator[tuple[str, Any], None, None]:
        """`decode` with the missing entries filled. `notes` is complete once this ends or is closed."""
        filler = Filler(self.fill)
        try:
            for at, (name, matrix) in enumerate(self.named(blocks or self.blocks(notes))):
                yield name, filler(at, name, matrix)
        finally:
            notes[:] = condensed(notes) + filler.notes()

    def note_idle(self, options: Iterable[str], notes: list[str]) -> None:
        """These have no effect on the input. For samples, one that the user has set is an error."""
        for name in options:
            message = f"data.{name} has no effect on {self.path}. Leave it out."
            if getattr(self, name) == getattr(type(self), name):
                continue
            if self.sample_choice is None:
                notes.append(message)
            elif name in self.sample_choice.flags:
                raise InputError(message)


@dataclass(frozen=True, kw_only=True)
class Decoding:
    """An input that has been found, and how to decode it.

    Attributes:
        blocks: decodes it, and adds what it notices to the list that it is given.
        files: all that `blocks` reads.
        settings: all else that the matrices depend on, as plain values.
        source, channels: as in `Collection`.
        notes: about the choice of files.
        needs_cache: False if the matrices are in memory or memory-mapped once they are decoded.
    """

    blocks: Callable[[list[str]], Iterator[Block]]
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

    def blocks(self, notes: list[str]) -> Iterator[Block]:
        decoding = self.decoding()
        notes += decoding.notes
        return decoding.blocks(notes)

    def _of_one_shape(self, blocks: Iterable[Block], fix: str = "All matrices must have one shape.") -> Iterator[Block]:
        first = None
        for block in blocks:
            shape = "×".join(map(str, self.as_matrices(block.values[:1])[0].shape))
            name = block.name(block.indices[0])
            first = first or (shape, name, block.file)
            if shape != first[0]:
                later, earlier = (
                    (f"In {block.file}, {name}", first[1]) if block.file == first[2] else (block.file, first[2])
                )
                raise InputError(f"{later} gives a matrix of shape {shape}, but {earlier} gives {first[0]}. {fix}")
            yield block

    def _locate(self, wanted: str = "a file or folder") -> tuple[Path, str]:
        """The input's path, and its description."""
        if self.path is not None:
            path = existing_path(self.path)
            return path, str(path)
        if self.sample is None:
            raise InputError(f"No matrices were given. Give --data.path the path of {wanted}.")
        return self.sample
