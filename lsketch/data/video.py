"""Frames of videos and images: the paper's Friends and Logo datasets."""

from dataclasses import dataclass
from typing import Literal

from lsketch.data import samples
from lsketch.data.base import CachedData
from lsketch.formats.kinds.base import BundledSample
from lsketch.formats.kinds.video import Size, VideoReader

SAMPLE_SIZE = (640, 360)


@dataclass(eq=False, kw_only=True)
class VideoData(VideoReader, CachedData):
    """A video, an image, or a folder of either. Without a path, the bundled Big Buck Bunny clip at 640×360.

    It takes the options of `VideoReader` and of `MatrixData`.
    """

    sample = BundledSample(samples.CLIP, samples.CLIP_SOURCE)

    split: Literal["random", "ordered"] = "ordered"  # a frame between two training frames is too easy a test

    def _frame_size(self) -> Size:
        size = super()._frame_size()
        return SAMPLE_SIZE if self.path is None and not any(size) else size
