"""What the readers of all kinds share."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeVar

from lsketch.errors import InputError, require_integer
from lsketch.formats.collection import Collection, Filler
from lsketch.formats.failures import condensed, require_positive
from lsketch.formats.folders import existing_path
from lsketch.formats.ome import TiffSets
from lsketch.operators.missing import check_fill

if TYPE_CHECKING:  # these import xarray
    from lsketch.formats.labelled import Labelled
    from lsketch.formats.rule import MatrixArrangement
Run = TypeVar("Run")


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
        self.resolved: dict[str, Any] = {}  # the options that were left null, as reading has settled them
        self.inherited: set[str] = set()  # the options that a checkpoint gave, and not the user
        self.has_fixed_shape = False  # as for a sketch. A single table then keeps its empty rows, as in a folder.
        self.idle: list[str] = []  # the user's options that have no effect on the input

    def options(self) -> dict[str, Any]:
        """Give the arguments that read this data again, in the same way and from any folder."""
        options = {field.name: getattr(self, field.name) for field in fields(self)}
        return {**options, **self.resolved, "path": self.path and os.path.abspath(os.path.expanduser(self.path))}

    def describe(self) -> dict[str, Any]:
        """Give what a checkpoint records about its data, as plain values."""
        return {"kind": self.kind, "options": self.options(), "resolved": [*self.resolved], "fitted": self.fitted}

    def fitting_part(self, count: int) -> Sequence[int]:
        """Which of `count` matrices preprocessing may learn from."""
        return range(count)

    def read(self) -> Collection:
        """Load every matrix, using the entries of `self.fitted` that are there and filling in those that are not."""
        raise NotImplementedError

    def files(self) -> list[Path]:
        """All that are read."""
        path = existing_path(str(self.path))
        return sorted(filter(Path.is_file, path.glob("[!.]*"))) if path.is_dir() else [path]

    def blocks(self, notes: list[str], arrangement: "MatrixArrangement | None" = None) -> Iterator[Block]:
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

    def each(self, notes: list[str], blocks: Iterable[Block] | None = None) -> Generator[tuple[str, Any], None, None]:
        """Each name and matrix, with its gaps filled. `notes` is complete once this ends or is closed."""
        filler = Filler(self.fill)
        try:
            for at, (name, matrix) in enumerate(self.named(blocks or self.blocks(notes))):
                yield name, filler(at, name, matrix)
        finally:
            notes[:] = condensed(notes) + filler.notes()

    def note_idle(self, options: Iterable[str], notes: list[str]) -> None:
        """Note those that the user has set, among options that have no effect on the input."""
        changed = [name for name in options if getattr(self, name) != getattr(type(self), name)]
        self.idle = [name for name in changed if name not in self.inherited]
        notes += [f"data.{name} has no effect on {self.path}. Leave it out." for name in self.idle]


class BundledSample(NamedTuple):
    """The file that is read if no path is given, and its credit."""

    path: Path
    source: str


@dataclass(eq=False, kw_only=True)
class Decoder(Reader):
    """A reader of frames, bands or slices, one at a time. The range counts through all of a folder's files.

    Args:
        max_frames: Stop after keeping this many frames or matrices. Null reads to the end.
        stride: Keep every stride-th one.
        start: The first one to keep, counted from 0.
        series: Which image of an OME-TIFF file to read, such as a stage position, by number or name. Null reads all.
    """

    sample: ClassVar[BundledSample | None] = None
    selects_all: ClassVar[dict[str, Any]] = {"max_frames": None, "stride": 1, "start": 0}

    max_frames: int | None = None
    stride: int = 1
    start: int = 0
    series: int | str | None = None

    @property
    def channels(self) -> int:
        """As in `Collection`."""
        return 0

    def listed(self, notes: list[str]) -> list[Path]:
        """Check the kind's options, and find the files that hold its matrices."""
        raise NotImplementedError

    def files(self) -> list[Path]:
        listed = self.listed([])
        return [*listed, *TiffSets(listed, self.series).further_files]

    def settings(self) -> dict[str, Any]:
        """What the matrices depend on beside the files and the options."""
        return {}

    def record_shape(self, shape: tuple[int, int]) -> None:
        """Put into `self.fitted` what follows from the shape that the matrices turned out to have."""

    def location(self) -> BundledSample:
        if self.path is not None:
            return BundledSample(path := existing_path(self.path), str(path))
        if self.sample is None:
            suffixes = ", ".join(sorted(self.suffixes))
            raise InputError(f"No matrices were given. Give --data.path a folder, or a file that ends in {suffixes}.")
        return self.sample

    def _in_range(self, runs: Iterable[tuple[int, Run]], notes: list[str]) -> Iterator[tuple[int, range, Run]]:
        """Of runs of matrices and their lengths, the wanted ones: how many precede each, and which of it is kept."""
        require_positive(max_frames=self.max_frames, stride=self.stride)
        require_integer("data.start", self.start, 0)
        seen = kept = 0
        for length, run in runs:
            wanted = range(self.start + kept * self.stride - seen, length, self.stride)
            if chosen := wanted[: self.max_frames and self.max_frames - kept]:
                yield seen, chosen, run
            seen += length
            kept += len(chosen)
            if len(chosen) < len(wanted):
                notes.append(f"Stopped after {kept:,} frames, and left out the rest (data.max_frames).")
                return
        if self.start and not kept:
            raise InputError(f"data.start is {self.start}, which is past the last matrix. It counts from 0.")
