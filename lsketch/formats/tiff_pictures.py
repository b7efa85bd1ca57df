"""The pages of a TIFF file as RGB pictures, of any depth and colour model."""

from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from av import VideoFrame

from lsketch.errors import InputError
from lsketch.formats import tiff
from lsketch.formats.limits import check_picture
from lsketch.formats.video import Picture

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


def tiff_pictures(
    path: Path, pages: Iterable[tiff.Page], notes: list[str]
) -> Generator[Picture | Measured, None, None]:
    for page in pages:
        check_picture(path, page.sides["X"], page.sides["Y"])
        for pixels in _rgb(path, page, notes):
            pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
            layout = {"uint8": "rgb24", "uint16": "rgb48le"}.get(pixels.dtype.name)
            yield Picture(VideoFrame.from_ndarray(pixels, layout)) if layout else Measured(pixels)


def _rgb(path: Path, page: tiff.Page, notes: list[str]) -> Iterator[np.ndarray]:
    """(H, W, 3) for a colour page, and for each plane of a grey one."""
    values = page.read()
    tags = page.tags
    model = page.tags.photometric
    brightest = 2**tags.bitspersample - 1
    if extra := sum(kind in _ALPHA or page.is_colour for kind in tags.extrasamples):
        if (values[..., -extra:] != brightest).any() and (note := f"Left out the alpha of {path.name}.") not in notes:
            notes.append(note)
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
