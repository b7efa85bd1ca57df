"""An H.264 video of 8 bits, encoded by PyAV."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from lsketch.errors import InputError, warn_caller
from lsketch.formats.labelled import Labelled
from lsketch.formats.video import USUAL_RATE
from lsketch.formats.writers.blocks import Samples

_LONGEST_SIDE = 16384  # x264's limit
_QUALITY = {"crf": "16", "preset": "fast"}
_MATRICES = (1, 5, 6, 9)  # BT.709, BT.601 twice, and BT.2020. Players guess one for a picture that does not name it.
_BT601 = 6
_MOST_TICKS = 1 << 16  # in a second, or in a frame: FFmpeg's fractions are of 32-bit integers


def check_frames(labels: Labelled) -> None:
    fix = "Write to .npy, .tif, .nc or .h5 instead."
    if labels.array.dtype.kind == "c":
        raise InputError(f"An MP4 file cannot hold complex values. {fix}")
    if len(_frame_shape(labels)) != 2 + labels.is_colour or max(labels.shape) > _LONGEST_SIDE:
        raise InputError(
            f"An MP4 file holds pictures of up to {_LONGEST_SIDE:,} pixels a side, and these samples have the shape "
            f"{labels.shape}. {fix}"
        )


def _frame_shape(labels: Labelled) -> tuple[int, ...]:
    """A volume with a single level is a picture."""
    shape = labels.shape
    return shape if labels.is_colour or len(shape) <= 2 else tuple(side for side in shape if side > 1)


def write_mp4(path: Path, labels: Labelled, dtype: np.dtype, samples: Samples) -> None:
    shape = _frame_shape(labels)
    black, white = _black_and_white(labels, samples)
    tags = dict(labels.tags.get("video", {}))
    rate = _bounded(tags.pop("rate", USUAL_RATE))
    tags["colorspace"] = matrix = tags["colorspace"] if tags.get("colorspace") in _MATRICES else _BT601
    pixel_format = "yuv444p" if shape[0] % 2 or shape[1] % 2 else "yuv420p"
    with open(path, "wb") as file, av.open(file, "w", format="mp4") as container:
        stream: Any = container.add_stream("h264", rate, _QUALITY)
        for name, value in {"height": shape[0], "width": shape[1], "pix_fmt": pixel_format, **tags}.items():
            setattr(stream.codec_context, name, value)
        for sample in samples():
            levels = np.nan_to_num((sample.reshape(shape) - black) * (255 / (white - black or 1)))
            pixels = np.ascontiguousarray(levels.round().clip(0, 255), np.uint8)
            frame = av.VideoFrame.from_ndarray(pixels if labels.is_colour else np.dstack([pixels] * 3), "rgb24")
            container.mux(stream.encode(frame.reformat(format=pixel_format, dst_colorspace=matrix)))
        container.mux(stream.encode())


def _bounded(rate: Fraction) -> Fraction:
    """The nearest with small terms, and at least a frame a minute."""
    rate = min(max(rate, Fraction(1, 60)), Fraction(_MOST_TICKS))
    return rate.limit_denominator(_MOST_TICKS) if rate < 1 else 1 / (1 / rate).limit_denominator(_MOST_TICKS)


def _black_and_white(labels: Labelled, samples: Samples) -> tuple[float, float]:
    stored = labels.array.dtype.newbyteorder("=")
    if stored == np.uint8 or (labels.is_colour and stored == np.uint16):
        return 0, np.iinfo(stored).max
    ends = np.array([(np.fmin.reduce(sample, None), np.fmax.reduce(sample, None)) for sample in samples()])
    black = float(np.fmin.reduce(ends, None))
    white = float(np.fmax.reduce(ends, None))
    warn_caller(f"An MP4 file has 256 levels and no units: its black is {black:.6g}, and its white {white:.6g}.")
    return black, white
