"""Frames of videos and images: the paper's Friends and Logo datasets."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, ClassVar

from lsketch.data import samples
from lsketch.data.base import MatrixData
from lsketch.data.cache import Item, cached, of_one_shape
from lsketch.data.collection import Collection
from lsketch.formats import images, video
from lsketch.formats.failures import reading, require_positive
from lsketch.formats.folders import existing_path, list_files, short_names
from lsketch.formats.limits import check_picture

SAMPLE_SIZE = (640, 360)
_ONE_SIZE = "Set data.width and data.height to scale all frames to one size."

Size = tuple[int | None, int | None]


@dataclass(eq=False, kw_only=True)
class VideoData(MatrixData):
    """A video, an image, or a folder of either. Without a path, the bundled Big Buck Bunny clip at 640×360.

    A W×H frame becomes a (3W, H) matrix whose row 3x + c is colour c of pixel column x.

    Args:
        width: Scale frames to this width. Null keeps the frame's own, or its proportions if a height is given.
        height: Scale frames to this height. Null keeps the frame's own, or its proportions if a width is given.
        max_frames: Stop after keeping this many frames. Null reads to the end.
        stride: Keep every stride-th frame, starting with the first.
    """

    kind: ClassVar[str] = "video"
    suffixes: ClassVar[frozenset[str]] = video.SUFFIXES | images.SUFFIXES
    selects_all: ClassVar[dict[str, Any]] = {"max_frames": None, "stride": 1}

    width: int | None = None
    height: int | None = None
    max_frames: int | None = None
    stride: int = 1

    def read(self) -> Collection:
        path, files, size, notes = self._inputs()
        collection = cached(
            files,
            {"kind": self.kind, "size": size, "max_frames": self.max_frames, "stride": self.stride},
            lambda notes: of_one_shape(self._decode(files, size, notes), _ONE_SIZE),
            source=samples.CLIP_SOURCE if self.path is None else str(path),
            channels=3,
        )
        if any(size):
            self.fitted["frame_size"] = [collection.shape[0] // 3, collection.shape[1]]
        collection.notes += notes
        return collection

    def decode(self, notes: list[str]) -> Iterator[tuple[str, Any]]:
        _, files, size, remarks = self._inputs()
        notes += remarks
        for name, matrix, _ in of_one_shape(self._decode(files, size, notes), _ONE_SIZE):
            yield name, matrix

    def _inputs(self) -> tuple[Path, list[Path], Size, list[str]]:
        """The path, the files to read, the size to scale to, and notes."""
        require_positive(width=self.width, height=self.height, max_frames=self.max_frames, stride=self.stride)
        path = samples.CLIP if self.path is None else existing_path(self.path)
        notes: list[str] = []
        found = list_files(path, self.suffixes, notes=notes)
        files = [file for file in found if file.suffix.lower() not in images.SUFFIXES] or found
        size: Size = tuple(self.fitted.get("frame_size", (self.width, self.height)))
        if self.path is None and not any(size):
            size = SAMPLE_SIZE
        skipped = f"Read the videos in {path} and skipped its {len(found) - len(files)} image(s)."
        return path, files, size, [skipped] * (len(files) < len(found)) + notes

    def _decode(self, files: list[Path], size: Size, notes: list[str]) -> Iterator[Item]:
        for at, (name, picture, file) in enumerate(islice(_pictures(files, notes), 0, None, self.stride)):
            if at == self.max_frames:
                notes.append(f"Stopped after {at:,} frames, and left out the rest (data.max_frames).")
                return
            width, height = _resolve(size, picture.size)
            if any(size):
                check_picture("data.width or data.height", width, height)
                size = width, height
            with reading(file, f"frames of {width}×{height}", "Choose another data.width or data.height."):
                pixels = picture.pixels((width, height))
            yield Item(name, pixels.reshape(height, 3 * width).T, file)


def _pictures(files: list[Path], notes: list[str]) -> Iterator[tuple[str, Any, Path]]:
    for file, name in zip(files, short_names(files), strict=True):
        still = file.suffix.lower() in images.SUFFIXES
        with closing(images.read_image(file, notes) if still else video.read_video(file, notes)) as pictures:
            for number, picture in enumerate(pictures):
                yield name if still and number == 0 else f"{name}-frame{number:05d}", picture, file


def _resolve(wanted: Size, native: tuple[int, int]) -> tuple[int, int]:
    """Fill in a missing width or height from the frame's proportions."""
    width, height = wanted
    scale = width / native[0] if width else height / native[1] if height else 1
    return width or max(1, round(native[0] * scale)), height or max(1, round(native[1] * scale))
