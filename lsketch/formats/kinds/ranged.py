"""Choosing a part of a stack: one of its images, and a range of its matrices."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from lsketch.errors import InputError, require_integer
from lsketch.formats.failures import require_positive
from lsketch.formats.kinds.base import Decoder

Run = TypeVar("Run")


@dataclass(eq=False, kw_only=True)
class RangedDecoder(Decoder):
    """A decoder of frames, bands or slices. The range counts through all of a folder's files.

    Args:
        max_frames: Stop after keeping this many frames or matrices. Null reads to the end.
        stride: Keep every stride-th one.
        start: The first one to keep, counted from 0.
        series: Which image of an OME-TIFF file to read, such as a stage position, by number or name. Null reads all.
    """

    selects_all: ClassVar[dict[str, Any]] = {"max_frames": None, "stride": 1, "start": 0}

    max_frames: int | None = None
    stride: int = 1
    start: int = 0
    series: int | str | None = None

    def _selection(self) -> dict[str, Any]:
        """The options that leave something out, checked."""
        require_positive(max_frames=self.max_frames, stride=self.stride)
        require_integer("data.start", self.start, 0)
        everything = {**self.selects_all, "series": None}
        return {name: getattr(self, name) for name, value in everything.items() if getattr(self, name) != value}

    def _in_range(self, runs: Iterable[tuple[int, Run]], notes: list[str]) -> Iterator[tuple[int, range, Run]]:
        """Of runs of matrices and their lengths, the wanted ones: how many precede each, and which of it is kept."""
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
