"""Frames of videos and images: the paper's Friends and Logo datasets."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from lsketch.errors import InputError
from lsketch.formats import images, video
from lsketch.formats.failures import Note, check_picture, reading, require_positive
from lsketch.formats.folders import TIFF_SUFFIXES, list_files, short_names, suffix_of
from lsketch.formats.images import tiff_pictures
from lsketch.formats.kinds.base import Block, Decoder, called
from lsketch.formats.labelled import Labelled
from lsketch.formats.ome import TiffSets
from lsketch.formats.rule import MatrixArrangement

_ONE_SIZE = "Set data.width and data.height to scale all frames to one size."

Size = tuple[int | None, int | None]


@dataclass(eq=False, kw_only=True)
class VideoReader(Decoder):
    """A video, an image, or a folder of either.

    A W×H frame becomes a (3W, H) matrix whose row 3x + c is colour c of pixel column x.

    Args:
        width: Scale frames to this width. Null keeps the frame's own, or its proportions if a height is given.
        height: Scale frames to this height. Null keeps the frame's own, or its proportions if a width is given.
        layout: "authors" is that of the paper's authors' code, which reshapes a (W, H, 3) frame to (3W, H) in memory
            order. A row is then a third of a pixel column, with its colours interleaved.
    """

    kind: ClassVar[str] = "video"
    suffixes: ClassVar[frozenset[str]] = video.SUFFIXES | images.SUFFIXES

    width: int | None = None
    height: int | None = None
    layout: Literal["colours", "authors"] = "colours"

    @property
    def channels(self) -> int:
        return 3 if self.layout == "colours" else 0

    def listed(self, notes: list[str]) -> list[Path]:
        require_positive(width=self.width, height=self.height)
        if self.layout not in ("colours", "authors"):
            raise InputError(f"data.layout is {self.layout!r}; use 'colours' or 'authors'.")
        path = self.location().path
        found = list_files(path, self.suffixes, notes=notes)
        files = [file for file in found if file.suffix.lower() not in images.SUFFIXES] or found
        if skipped := len(found) - len(files):
            notes.insert(0, f"Read the videos in {path} and skipped its {skipped} image(s).")
        return files

    def settings(self) -> dict[str, Any]:
        return {"size": self._frame_size()}

    def record_shape(self, shape: tuple[int, int]) -> None:
        if any(self._frame_size()):
            self.fitted["frame_size"] = [shape[0] // 3, shape[1]]

    def _frame_size(self) -> Size:
        """The width and height to scale to, where they are set."""
        return tuple(self.fitted.get("frame_size", (self.width, self.height)))

    def as_matrices(self, values: Any) -> Any:
        count, height, width, _ = values.shape
        if self.layout == "authors":
            return values.transpose(0, 2, 1, 3).reshape(count, 3 * width, height)
        return values.reshape(count, height, 3 * width).transpose(0, 2, 1)

    def upright(self, matrix: Any) -> Any:
        height = matrix.shape[1]
        if self.layout == "authors":
            return matrix.reshape(-1, height, 3).swapaxes(0, 1)
        return matrix.T.reshape(height, -1, 3)

    def blocks(self, notes: list[str], arrangement: MatrixArrangement | None = None) -> Iterator[Block]:
        files = self.listed(notes)
        tiffs = TiffSets(files, self.series)
        size = self._frame_size()
        is_plain = all(suffix_of(file) not in TIFF_SUFFIXES for file in files)
        self.note_idle(["series"] * is_plain, notes)
        origin = None
        for _, _, (name, time, picture, file) in self._in_range(_pictures(files, tiffs, notes), notes):
            width, height = _completed_size(size, picture.size)
            if any(size):
                check_picture("data.width or data.height", width, height)
                size = width, height
            with reading(file, f"frames of {width}×{height}", "Choose another data.width or data.height."):
                pixels = picture.pixels((width, height))
            if origin is None:
                tags = {} if time is None else {"video": picture.tags((width, height), self.stride)}
                origin = Labelled.of(file, pixels, ("y", "x", "colour"), new_axis="frame", tags=tags)
            elif pixels.shape != origin.array.shape:
                this, first = (f"{shape[1]}×{shape[0]}" for shape in (pixels.shape, origin.array.shape))
                sizes = f"{name} in {file} is {this}, but the first frame, in {origin.file}, is {first}."
                raise InputError(f"{sizes} {_ONE_SIZE}")
            elif pixels.dtype != origin.array.dtype:
                depths = f"{file.name} has {pixels.dtype} values, and {origin.file.name} {origin.array.dtype}."
                notes.append(Note(depths, "depths"))
            yield Block(pixels[None], file, called(name), origin, time=time)


def _pictures(files: list[Path], tiffs: TiffSets, notes: list[str]) -> Iterator[tuple[int, Any]]:
    """Runs of one: each picture with its name, its time in all the videos together, and its file."""
    zero = end = 0.0
    for file, name in zip(files, short_names(files), strict=True):
        still = file.suffix.lower() in images.SUFFIXES
        pictures: Generator[Any, None, None]
        if tiffs.is_mapped(file):
            pictures = tiff_pictures(file, tiffs.pages(file, notes), notes)
        else:
            pictures = images.read_image(file, notes) if still else video.read_video(file, notes)
        with closing(pictures):
            for number, picture in enumerate(pictures):
                time = None
                if isinstance(picture, video.Frame) and not still:
                    stamp = picture.frame.time
                    zero = (stamp or 0) - end if number == 0 else zero
                    time = end if stamp is None else stamp - zero
                    end = time + 1 / float(picture.rate)
                yield 1, (name if still and number == 0 else f"{name}-frame{number:05d}", time, picture, file)


def _completed_size(wanted: Size, native: tuple[int, int]) -> tuple[int, int]:
    """Fill in a missing width or height from the frame's proportions."""
    width, height = wanted
    scale = width / native[0] if width else height / native[1] if height else 1
    return width or max(1, round(native[0] * scale)), height or max(1, round(native[1] * scale))
