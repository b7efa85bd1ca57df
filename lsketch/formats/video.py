"""Video, through PyAV: decoding any, and encoding H.264 of 8 bits. PyAV is imported only for that work."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lsketch.errors import InputError, warn_caller
from lsketch.formats.failures import MAX_PIXELS, Note, check_picture, reading
from lsketch.formats.labelled import Labelled, SampleSource

if TYPE_CHECKING:
    import av

_EXTENSIONS = "3gp avi dv flv gif h264 hevc ivf m2ts m4v mkv mov mp4 mpeg mpg mts mxf nut ogv ts webm wmv y4m"
SUFFIXES = frozenset(f".{extension}" for extension in _EXTENSIONS.split())
# Containers that hold their own frames. FFmpeg's other demuxers draw text files as pictures, or follow playlists.
_DEMUXERS = (
    "asf,av1,avi,dv,flv,gif,h264,hevc,ivf,m4v,matroska,mov,mpeg,mpegts,mpegvideo,mxf,nut,obu,ogg,rm,yuv4mpegpipe"
)
USUAL_RATE = Fraction(25)
_DECODER_OPTIONS = {"max_pixels": str(MAX_PIXELS)}
_FIX = "Give a video file such as .mp4, .mkv or .avi (not text, sound or a playlist); if it is cut off, copy it again."
_LONGEST_SIDE = 16384  # x264's limit
_QUALITY = {"crf": "16", "preset": "fast"}
_MATRICES = (1, 5, 6, 9)  # BT.709, BT.601 twice, and BT.2020. Players guess one for a picture that does not name it.
_BT601 = 6
_MOST_TICKS = 1 << 16  # in a second, or in a frame: FFmpeg's fractions are of 32-bit integers


class Frame(NamedTuple):
    """A decoded frame or image, which is upright after being mirrored left to right and turned anticlockwise."""

    frame: av.VideoFrame
    turns: int = 0
    mirror: bool = False
    rate: Fraction = USUAL_RATE
    pixel_aspect: Fraction | None = None

    @property
    def size(self) -> tuple[int, int]:
        """Width and height when upright."""
        return (self.frame.height, self.frame.width) if self.turns % 2 else (self.frame.width, self.frame.height)

    def pixels(self, size: tuple[int, int]) -> np.ndarray:
        """The upright (H, W, 3) RGB picture scaled to `size`: uint16 if the source has over 8 bits, else uint8."""
        width, height = size[::-1] if self.turns % 2 else size
        deep = max(component.bits for component in self.frame.format.components) > 8
        scaled = self.frame.reformat(width, height, "rgb48le" if deep else "rgb24").to_ndarray()
        return np.rot90(scaled[:, ::-1] if self.mirror else scaled, self.turns)

    def tags(self, size: tuple[int, int], stride: int) -> dict[str, Any]:
        """What an encoder needs to show every stride-th such picture, upright at `size`, as the source did."""
        tags = {name: int(getattr(self.frame, name)) for name in ("color_primaries", "color_trc", "colorspace")}
        aspect = Fraction(1)
        if self.pixel_aspect not in (None, 0, 1):
            aspect = Fraction(self.pixel_aspect or 1) ** (-1 if self.turns % 2 else 1)
            aspect *= Fraction(*self.size) / Fraction(*size)
        return {**tags, "rate": self.rate / stride, "sample_aspect_ratio": aspect.limit_denominator(1000)}


def read_video(path: Path, notes: list[str]) -> Generator[Frame, None, None]:
    """Every frame that decodes, in order. If the file is damaged or ends early, `notes` gets what was read."""
    import av

    # Before version 19, PyAV refuses a file whose title is not UTF-8 unless it is told otherwise.
    any_title: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
    # FFmpeg gets an open file and no protocols, so nothing in the file can make it open anything else.
    options = {"format_whitelist": _DEMUXERS, "protocol_whitelist": "none"}
    with reading(path, "a video", _FIX), open(path, "rb") as file:
        try:
            container = av.open(file, "r", container_options=options, options=_DECODER_OPTIONS, **any_title)
        except (av.FFmpegError, OSError) as error:
            raise InputError(f"{path} is not a video that can be read. {_FIX}") from error
        with container:
            yield from _decode(path, container, notes)


def _decode(path: Path, container: av.container.InputContainer, notes: list[str]) -> Iterator[Frame]:
    import av

    cover_art = av.stream.Disposition.attached_pic
    videos = [video for video in container.streams.video if not video.disposition & cover_art]
    stream = next(iter(videos), None)
    if further := len(videos[1:]):
        notes.append(Note(f"Skipped {further} further video track(s) of {path.name}.", "tracks", further))
    if stream is None or stream.codec_context is None:
        raise InputError(f"{path} is not a video: it has no pictures that FFmpeg can decode. {_FIX}")
    check_picture(path, stream.codec_context.width, stream.codec_context.height)
    stream.codec_context.options = dict(_DECODER_OPTIONS)

    rate = Fraction(stream.average_rate or stream.guessed_rate or USUAL_RATE)
    count = 0
    damaged = False
    reached = 0.0
    poses: dict[int, tuple[int, bool]] = {}

    def packets() -> Iterator[av.Packet | None]:
        nonlocal damaged, reached
        try:
            for packet in container.demux():
                start = packet.dts if packet.pts is None else packet.pts
                if start is not None and packet.time_base:
                    reached = max(reached, float((start + (packet.duration or 0)) * packet.time_base))
                if packet.size and packet.stream.index == stream.index:
                    damaged |= packet.is_corrupt
                    if not packet.is_corrupt:
                        yield packet
        except av.FFmpegError:
            damaged = True
        yield None  # makes the decoder give up the frames it still holds

    for packet in packets():
        try:
            frames = stream.codec_context.decode(packet)
        except av.FFmpegError:
            damaged = True
            continue
        for frame in frames:
            damaged |= frame.is_corrupt
            count += 1
            if frame.rotation not in poses:
                poses[frame.rotation] = _pose(path, frame, notes)
            yield Frame(frame, *poses[frame.rotation], rate, stream.sample_aspect_ratio)

    if count == 0:
        raise InputError(
            f"No frame of {path} can be decoded: it is damaged, or its frames exceed the size limit. {_FIX}"
        )
    # FFmpeg shortens the duration of a cut-off AVI file to fit, but leaves its frame count.
    promised = stream.frames / rate if container.format.name == "avi" else (container.duration or 0) / av.time_base
    if container.format.name == "mpegts":  # records no length, but consists of packets of one of three sizes
        damaged |= all(path.stat().st_size % size for size in (188, 192, 204))
    if damaged or reached < promised - 1.5 / rate:
        notes.append(Note(f"{path.name} is cut off or damaged: read the {count} frames that decode.", "cut off", count))


def _pose(path: Path, frame: av.VideoFrame, notes: list[str]) -> tuple[int, bool]:
    """The turns and the mirroring of a frame's display matrix. `frame.rotation` takes a mirror for half a turn."""
    matrix: Any = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 0, False
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    mirror = a * d < b * c
    turns = (math.atan2(b, -a) if mirror else math.atan2(-b, a)) / (math.pi / 2)
    if abs(turns - round(turns)) > 0.01:
        text = f"{path.name} is to be shown turned by {90 * turns:.0f}°; turned it by {90 * round(turns)}°."
        notes.append(Note(text, "turned"))
    return round(turns), mirror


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


def write_mp4(path: Path, labels: Labelled, dtype: np.dtype, samples: SampleSource) -> None:
    import av

    shape = _frame_shape(labels)
    black, white = _black_and_white(labels, samples)
    tags = dict(labels.tags.get("video", {}))
    rate = _bounded(tags.pop("rate", USUAL_RATE))
    tags["colorspace"] = matrix = tags["colorspace"] if tags.get("colorspace") in _MATRICES else _BT601
    pixel_format = "yuv444p" if shape[0] % 2 or shape[1] % 2 else "yuv420p"
    settings = {"height": shape[0], "width": shape[1], "pix_fmt": pixel_format, **tags}
    try:
        with open(path, "wb") as file, av.open(file, "w", format="mp4") as container:
            stream: Any = container.add_stream("h264", rate, _QUALITY)
            for name, value in settings.items():
                setattr(stream.codec_context, name, value)
            for sample in samples():
                levels = np.nan_to_num((sample.reshape(shape) - black) * (255 / (white - black or 1)))
                pixels = np.ascontiguousarray(levels.round().clip(0, 255), np.uint8)
                frame = av.VideoFrame.from_ndarray(pixels if labels.is_colour else np.dstack([pixels] * 3), "rgb24")
                container.mux(stream.encode(frame.reformat(format=pixel_format, dst_colorspace=matrix)))
            container.mux(stream.encode())
    except av.FFmpegError as error:
        raise OSError(str(error)) from error


def _bounded(rate: Fraction) -> Fraction:
    """The nearest with small terms, and at least a frame a minute."""
    rate = min(max(rate, Fraction(1, 60)), Fraction(_MOST_TICKS))
    return rate.limit_denominator(_MOST_TICKS) if rate < 1 else 1 / (1 / rate).limit_denominator(_MOST_TICKS)


def _black_and_white(labels: Labelled, samples: SampleSource) -> tuple[float, float]:
    stored = labels.array.dtype.newbyteorder("=")
    if stored == np.uint8 or (labels.is_colour and stored == np.uint16):
        return 0, np.iinfo(stored).max
    ends = np.array([(np.fmin.reduce(sample, None), np.fmax.reduce(sample, None)) for sample in samples()])
    black = float(np.fmin.reduce(ends, None))
    white = float(np.fmax.reduce(ends, None))
    warn_caller(f"An MP4 file has 256 levels and no units: its black is {black:.6g}, and its white {white:.6g}.")
    return black, white
