"""Video frames, decoded by PyAV."""

import math
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from av import VideoFrame
from av.container import InputContainer

from lsketch.errors import InputError
from lsketch.formats.failures import reading
from lsketch.formats.limits import MAX_PIXELS, check_picture

_EXTENSIONS = "3gp avi dv flv gif h264 hevc ivf m2ts m4v mkv mov mp4 mpeg mpg mts mxf nut ogv ts webm wmv y4m"
SUFFIXES = frozenset(f".{extension}" for extension in _EXTENSIONS.split())
# Containers that hold their own frames. FFmpeg's other demuxers draw text files as pictures, or follow playlists.
_DEMUXERS = (
    "asf,av1,avi,dv,flv,gif,h264,hevc,ivf,m4v,matroska,mov,mpeg,mpegts,mpegvideo,mxf,nut,obu,ogg,rm,yuv4mpegpipe"
)
USUAL_RATE = Fraction(25)
_DECODER_OPTIONS = {"max_pixels": str(MAX_PIXELS)}
# Before version 19, PyAV refuses a file whose title is not UTF-8 unless it is told otherwise.
_ANY_METADATA: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
_FIX = "Give a video file such as .mp4, .mkv or .avi (not text, sound or a playlist); if it is cut off, copy it again."


class Picture(NamedTuple):
    """A decoded frame or image, which is upright after being mirrored left to right and turned anticlockwise."""

    frame: VideoFrame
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


def read_video(path: Path, notes: list[str]) -> Generator[Picture, None, None]:
    """Every frame that decodes, in order. If the file is damaged or ends early, `notes` gets what was read."""
    with _opened(path) as container:
        yield from _decode(path, container, notes)


@contextmanager
def _opened(path: Path) -> Iterator[InputContainer]:
    # FFmpeg gets an open file and no protocols, so nothing in the file can make it open anything else.
    options = {"format_whitelist": _DEMUXERS, "protocol_whitelist": "none"}
    with reading(path, "a video", _FIX), open(path, "rb") as file:
        try:
            container = av.open(file, "r", container_options=options, options=_DECODER_OPTIONS, **_ANY_METADATA)
        except (av.FFmpegError, OSError) as error:
            raise InputError(f"{path} is not a video that can be read. {_FIX}") from error
        with container:
            yield container


def _decode(path: Path, container: InputContainer, notes: list[str]) -> Iterator[Picture]:
    cover_art = av.stream.Disposition.attached_pic
    videos = [video for video in container.streams.video if not video.disposition & cover_art]
    stream = next(iter(videos), None)
    if len(videos) > 1:
        notes.append(f"Skipped {len(videos) - 1} further video track(s) of {path.name}.")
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
            yield Picture(frame, *poses[frame.rotation], rate, stream.sample_aspect_ratio)

    if count == 0:
        raise InputError(
            f"No frame of {path} can be decoded: it is damaged, or its frames exceed the size limit. {_FIX}"
        )
    # FFmpeg shortens the duration of a cut-off AVI file to fit, but leaves its frame count.
    promised = stream.frames / rate if container.format.name == "avi" else (container.duration or 0) / av.time_base
    if container.format.name == "mpegts":  # records no length, but consists of packets of one of three sizes
        damaged |= all(path.stat().st_size % size for size in (188, 192, 204))
    if damaged or reached < promised - 1.5 / rate:
        notes.append(f"{path.name} is cut off or damaged: read the {count} frames that decode.")


def _pose(path: Path, frame: VideoFrame, notes: list[str]) -> tuple[int, bool]:
    """The turns and the mirroring of a frame's display matrix. `frame.rotation` takes a mirror for half a turn."""
    matrix: Any = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 0, False
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    mirror = a * d < b * c
    turns = (math.atan2(b, -a) if mirror else math.atan2(-b, a)) / (math.pi / 2)
    if abs(turns - round(turns)) > 0.01:
        notes.append(f"{path.name} is to be shown turned by {90 * turns:.0f}°; turned it by {90 * round(turns)}°.")
    return round(turns), mirror
