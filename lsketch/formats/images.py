"""Still images, decoded by Pillow unless it would lose their depth."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

import av
import numpy as np
from av import VideoFrame
from PIL import Image
from PIL.ImageFile import ImageFile

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import reading
from lsketch.formats.limits import check_picture
from lsketch.formats.tiff import ORIENTATIONS, open_pages
from lsketch.formats.tiff_pictures import Measured, tiff_pictures
from lsketch.formats.video import Picture

SUFFIXES = frozenset({".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp"})
_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "WEBP")  # some of Pillow's others start outside programs
_EXIF_ORIENTATION = 0x0112
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_image(path: Path, notes: list[str] | None = None) -> Generator[Picture | Measured, None, None]:
    """The picture in an image file, or each one of an animation or a multi-page TIFF."""
    notes = [] if notes is None else notes
    with reading(path, "an image"):
        with open(path, "rb") as stream:
            is_tiff = stream.read(4) in _TIFF_MARKS
        if is_tiff:
            with open_pages(path, notes) as pages:
                yield from tiff_pictures(path, pages, notes)
            return
        with ignoring_warnings():
            image = Image.open(path, formats=_FORMATS)
            # The further frames of a camera's JPEG (MPO) are previews and depth maps.
            count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        with image:
            for index in range(count):
                with ignoring_warnings():
                    picture = _picture(path, image, index)
                    has_alpha = index == 0 and image.has_transparency_data
                    if has_alpha and image.convert("RGBA").getchannel("A").getextrema() != (255, 255):
                        notes.append(f"Left out the alpha of {path.name}.")
                yield picture


def _picture(path: Path, image: ImageFile, index: int) -> Picture:
    if index:
        image.seek(index)
    check_picture(path, *image.size)
    pixels = _rgb(path, image, index)
    mirror, turns = ORIENTATIONS.get(image.getexif().get(_EXIF_ORIENTATION, 1), (False, 0))
    pixels = np.ascontiguousarray(pixels[:, ::-1] if mirror else pixels)
    return Picture(VideoFrame.from_ndarray(pixels, "rgb24" if pixels.dtype == np.uint8 else "rgb48le"), turns)


def _rgb(path: Path, image: ImageFile, index: int) -> np.ndarray:
    """(H, W, 3) uint8 or uint16."""
    if image.mode.startswith(("I", "F")):
        grey = np.asarray(image)
        if image.mode == "F" or grey.min() < 0 or grey.max() > 65535:
            raise InputError(f"{path} holds measurements, not 8- or 16-bit colours. Save it as a TIFF file.")
        return np.repeat(grey.astype(np.uint16)[:, :, None], 3, axis=2)
    # Pillow would cut 16-bit colour down to 8 bits.
    layout: Any = image.tile[0].args if image.tile else ""
    deep_ppm = image.format == "PPM" and isinstance(layout, tuple) and layout[-1] > 255
    if deep_ppm or (image.format == "PNG" and ";16" in str(layout)):
        if getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation of 16-bit colours. Save its frames singly, or as a TIFF file.")
        decoder = av.VideoCodecContext.create(str(image.format).lower(), "r")
        frames = [*decoder.decode(av.Packet(path.read_bytes())), *decoder.decode(None)]  # type: ignore[attr-defined]
        return frames[0].to_ndarray(format="rgb48le")
    return np.asarray(image.convert("RGB"))
