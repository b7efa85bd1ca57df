"""Still images, decoded by Pillow."""

from collections.abc import Generator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lsketch.data.readers.failures import reading
from lsketch.data.readers.limits import check_picture
from lsketch.data.readers.video import Picture
from lsketch.errors import InputError, ignoring_warnings

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile

SUFFIXES = frozenset({".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"})
_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")  # some of Pillow's others start outside programs
_EXIF_ORIENTATION = 0x0112
# EXIF orientation: (mirror left to right first, then this many anticlockwise quarter turns)
_ORIENTATIONS = {2: (True, 0), 3: (False, 2), 4: (True, 2), 5: (True, 1), 6: (False, 3), 7: (True, 3), 8: (False, 1)}


def read_image(path: Path) -> Generator[Picture, None, None]:
    """The picture in an image file, or each one of an animation or a multi-page TIFF."""
    from PIL import Image

    with reading(path, "an image"):
        with ignoring_warnings():
            image = Image.open(path, formats=_FORMATS)
            # The further frames of a camera's JPEG (MPO) are previews and depth maps.
            count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        with image:
            for index in range(count):
                with ignoring_warnings():
                    picture = _picture(path, image, index)
                yield picture


def _picture(path: Path, image: "ImageFile", index: int) -> Picture:
    from av import VideoFrame

    if index:
        image.seek(index)
    check_picture(path, *image.size)
    pixels = _rgb(path, image, index)
    mirror, turns = _ORIENTATIONS.get(image.getexif().get(_EXIF_ORIENTATION, 1), (False, 0))
    pixels = np.ascontiguousarray(pixels[:, ::-1] if mirror else pixels)
    return Picture(VideoFrame.from_ndarray(pixels, "rgb24" if pixels.dtype == np.uint8 else "rgb48le"), turns)


def _rgb(path: Path, image: "ImageFile", index: int) -> np.ndarray:
    """(H, W, 3) uint8 or uint16."""
    if image.mode.startswith(("I", "F")):
        grey = np.asarray(image)
        if image.mode == "F" or grey.min() < 0 or grey.max() > 65535:
            raise InputError(f"{path} holds measurements, not 8- or 16-bit colours. Read it as 'hyper' data instead.")
        return np.repeat(grey.astype(np.uint16)[:, :, None], 3, axis=2)
    # Pillow would cut 16-bit colour down to 8 bits.
    if image.format == "PNG" and index == 0 and ";16" in str(image.tile[0].args):
        import av

        decoder = av.VideoCodecContext.create("png", "r")
        frames = [*decoder.decode(av.Packet(path.read_bytes())), *decoder.decode(None)]  # type: ignore[attr-defined]
        return frames[0].to_ndarray(format="rgb48le")
    if image.format == "TIFF" and image.mode.startswith("RGB") and 16 in image.getexif().get(258, ()):  # BitsPerSample
        import tifffile

        with tifffile.TiffFile(path) as tiff:
            page = tiff.pages[index].aspage()
            return np.moveaxis(page.asarray(), page.axes.index("S"), 2)[:, :, :3]
    return np.asarray(image.convert("RGB"))
