"""Still images as RGB pictures. Pillow decodes them unless it would lose their depth, and tifffile any TIFF page."""

from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from PIL.ImageFile import ImageFile

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats import tiff
from lsketch.formats.failures import Note, check_picture, reading
from lsketch.formats.folders import TIFF_SUFFIXES
from lsketch.formats.video import Frame

SUFFIXES = TIFF_SUFFIXES | {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".pnm", ".ppm", ".webp"}
_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "WEBP")  # some of Pillow's others start outside programs
_EXIF_ORIENTATION = 0x0112
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ALPHA = (1, 2)  # among a page's extra samples


class Measured(NamedTuple):
    """A picture whose values are not 8- or 16-bit colours, and so cannot go through FFmpeg."""

    values: np.ndarray

    @property
    def size(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[0]

    def pixels(self, size: tuple[int, int]) -> np.ndarray:
        if size == self.size:
            return self.values
        if self.values.dtype.kind == "c":
            return Measured(self.values.real).pixels(size) + 1j * Measured(self.values.imag).pixels(size)
        planes = torch.from_numpy(self.values.astype(np.result_type(self.values.dtype, np.float32))).permute(2, 0, 1)
        scaled = torch.nn.functional.interpolate(planes[None], size[::-1], mode="bilinear", antialias=True)
        return scaled[0].permute(1, 2, 0).numpy()


Pictures = Generator[Frame | Measured, None, None]


def read_image(path: Path, notes: list[str]) -> Pictures:
    """The picture in an image file, or each one of an animation or a multi-page TIFF."""
    with reading(path, "an image"):
        with open(path, "rb") as stream:
            is_tiff = stream.read(4) in _TIFF_MARKS
        if is_tiff:
            with tiff.open_pages(path, notes) as pages:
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
                        notes.append(_alpha_note(path))
                yield picture


def _alpha_note(path: Path) -> Note:
    return Note(f"Left out the alpha of {path.name}.", "alpha")


def _as_frame(pixels: np.ndarray, turns: int = 0) -> Frame | Measured:
    import av

    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
    layout = {"uint8": "rgb24", "uint16": "rgb48le"}.get(pixels.dtype.name)
    return Frame(av.VideoFrame.from_ndarray(pixels, layout), turns) if layout else Measured(pixels)


def _picture(path: Path, image: ImageFile, index: int) -> Frame | Measured:
    if index:
        image.seek(index)
    check_picture(path, *image.size)
    pixels = _rgb(path, image, index)
    mirror, turns = tiff.ORIENTATIONS.get(image.getexif().get(_EXIF_ORIENTATION, 1), (False, 0))
    return _as_frame(pixels[:, ::-1] if mirror else pixels, turns)


def _rgb(path: Path, image: ImageFile, index: int) -> np.ndarray:
    """(H, W, 3) uint8 or uint16."""
    import av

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


def tiff_pictures(path: Path, pages: Iterable[tiff.Page], notes: list[str]) -> Pictures:
    for page in pages:
        check_picture(path, page.sides["X"], page.sides["Y"])
        yield from map(_as_frame, _rgb_of_page(path, page, notes))


def _rgb_of_page(path: Path, page: tiff.Page, notes: list[str]) -> Iterator[np.ndarray]:
    """(H, W, 3) for a colour page, and for each plane of a grey one."""
    values = page.read()
    tags = page.tags
    model = page.tags.photometric
    brightest = 2**tags.bitspersample - 1
    if extra := sum(kind in _ALPHA or page.is_colour for kind in tags.extrasamples):
        if (values[..., -extra:] != brightest).any() and _alpha_note(path) not in notes:
            notes.append(_alpha_note(path))
        values = values[..., :-extra]
    if model == tiff.RGB or (model == tiff.YCBCR and tags.compression in (6, 7)):  # JPEG decodes to RGB
        yield values[..., :3]
    elif model == tiff.CMYK and values.dtype.kind == "u":
        yield np.rint((brightest - values[..., :3]) * (1 - values[..., 3:4] / brightest)).astype(values.dtype)
    elif model == tiff.PALETTE and values.dtype.kind in "bu":
        yield (tags.colormap.T >> 8).astype(np.uint8)[values.reshape(values.shape[:2]).astype(np.intp)]
    elif model > 1:
        raise InputError(f"{path} has the colour model {model!r}. Save it as RGB, or read it as 'hyper' data.")
    else:
        if tags.bitspersample < 8:
            values = values.astype(np.uint8) * np.uint8(255 // brightest)
            brightest = 255
        if model == tiff.WHITE_IS_ZERO and values.dtype.kind == "u":
            values = brightest - values
        yield from (np.repeat(plane[:, :, None], 3, axis=2) for plane in np.moveaxis(np.atleast_3d(values), 2, 0))
