"""Choosing a part of a stack: one of its images, and a range of its matrices."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar, TypeVar

from lsketch.errors import InputError, require_integer
from lsketch.formats.failures import require_positive
from lsketch.formats.kinds.base import Decoder

Frame = TypeVar("Frame")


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

    def _in_range(self, frames: Iterable[Frame], notes: list[str]) -> Iterator[Frame]:
        kept = 0
        for frame in islice(frames, self.start, None, self.stride):
            if kept == self.max_frames:
                notes.append(f"Stopped after {kept:,} frames, and left out the rest (data.max_frames).")
                return
            kept += 1
            yield frame
        if self.start and not kept:
            raise InputError(f"data.start is {self.start}, which is past the last matrix. It counts from 0.")
