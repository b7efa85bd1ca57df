"""Bands of hyperspectral cubes: the paper's Hyper dataset."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import scipy.sparse

from lsketch.data import samples
from lsketch.data.base import MatrixData
from lsketch.data.cache import Item, cached
from lsketch.data.collection import Collection
from lsketch.data.readers import tiff
from lsketch.data.readers.envi import envi_files, read_envi
from lsketch.data.readers.folders import existing_path, list_files, short_names
from lsketch.data.readers.mat import read_mat
from lsketch.data.readers.npy import read_npy, read_npz
from lsketch.errors import InputError

_SELF_CONTAINED = tiff.SUFFIXES | {".mat", ".npy", ".npz"}


@dataclass(eq=False, kw_only=True)
class HyperData(MatrixData):
    """An ENVI, .mat, .npy, .npz or TIFF cube, or a folder of them. Without a path, the bundled Indian Pines bands.

    Each band is one (H, W) matrix.

    Args:
        variable: Which array to read from a .mat or .npz file that holds several.
        band_axis: The axis that counts bands. Null means the last axis of an array, and the format's own for ENVI
            and TIFF.
        image_shape: [height, width] of a band. Needed for a 2-D array: bands × pixels, pixels × bands or one band.
        pixel_order: Whether the pixels of a bands × pixels array run along each "row" or down each "column". Null
            means "column" for .mat files, as MATLAB reshapes, and "row" for the others.
    """

    kind: ClassVar[str] = "hyper"
    suffixes: ClassVar[frozenset[str]] = frozenset(_SELF_CONTAINED | {".hdr"})

    variable: str | None = None
    band_axis: int | None = None
    image_shape: list[int] | None = None
    pixel_order: Literal["row", "column"] | None = None

    def read(self) -> Collection:
        if self.image_shape is not None and (len(self.image_shape) != 2 or min(self.image_shape) < 1):
            raise InputError(f"data.image_shape is {self.image_shape}; give [height, width], such as [145, 145].")
        if self.pixel_order not in (None, "row", "column"):
            raise InputError(f"data.pixel_order is {self.pixel_order!r}; use 'row' or 'column'.")
        path = samples.CUBE if self.path is None else existing_path(self.path)
        files = list_files(path, self.suffixes)

        def decode(notes: list[str]) -> Iterator[Item]:
            for file, name in zip(files, short_names(files), strict=True):
                for number, band in enumerate(self._bands(file, notes)):
                    yield Item(f"{name}-band{number:03d}", band, file)

        parts = [[file] if file.suffix.lower() in _SELF_CONTAINED else envi_files(file) for file in files]
        options = [path.suffix, self.variable, self.band_axis, self.image_shape, self.pixel_order]
        return cached(
            [part for pair in parts for part in pair],
            {"kind": self.kind, "options": options},
            decode,
            source=samples.CUBE_SOURCE if self.path is None else str(path),
            channels=1,
        )

    def _bands(self, file: Path, notes: list[str]) -> Iterator[np.ndarray]:
        suffix = file.suffix.lower()
        if suffix in tiff.SUFFIXES and self.band_axis is None:
            for page, axis in tiff.read_tiff(file):
                yield from [page] if axis is None else np.moveaxis(page, axis, 0)
            return
        array = self._array(file, notes)
        if scipy.sparse.issparse(array) or array.ndim not in (2, 3):
            raise InputError(
                f"{file} holds a sparse matrix or an array that is no cube (its shape is {array.shape}). "
                "Give a dense height × width × bands array, or read it as 'matrices' data."
            )
        if self.band_axis is not None and not -array.ndim <= self.band_axis < array.ndim:
            raise InputError(f"data.band_axis is {self.band_axis}, but {file} has axes 0 to {array.ndim - 1}.")
        if array.ndim == 2:
            yield from self._unflatten(file, array)
        else:
            yield from np.moveaxis(array, -1 if self.band_axis is None else self.band_axis, 0)

    def _array(self, file: Path, notes: list[str]) -> Any:
        match file.suffix.lower():
            case ".mat":
                return read_mat(file, self.variable)
            case ".npz":
                return read_npz(file, self.variable)
            case ".npy":
                return read_npy(file)
            case suffix if suffix in tiff.SUFFIXES:
                pages = [page for page, _ in tiff.read_tiff(file)]
                if len({page.shape for page in pages}) > 1:
                    raise InputError(f"The pages of {file} differ in size, so they are no cube. Save them at one size.")
                return pages[0] if len(pages) == 1 else np.stack(pages)
        return read_envi(file, notes)

    def _unflatten(self, file: Path, array: np.ndarray) -> Iterator[np.ndarray]:
        """The bands of a 2-D array, which only `image_shape` can explain."""
        held = f"{file} holds a 2-D array of {array.shape[0]}×{array.shape[1]}"
        if self.image_shape is None:
            raise InputError(f"{held}: bands × pixels, or one band. Set data.image_shape to a band's [height, width].")
        height, width = self.image_shape
        if array.shape == (height, width):
            yield array
            return
        allowed = (0, 1) if self.band_axis is None else (self.band_axis % 2,)
        axes = [axis for axis in allowed if array.shape[1 - axis] == height * width]
        if not axes:
            raise InputError(
                f"{held}, but data.image_shape means {height * width} pixels. Check it and data.band_axis."
            )
        if len(axes) > 1:
            raise InputError(f"{held}, and either axis could count the bands. Set data.band_axis to 0 or 1.")
        by_column = self.pixel_order == "column" if self.pixel_order else file.suffix.lower() == ".mat"
        for band in np.moveaxis(array, axes[0], 0):
            yield band.reshape((height, width), order="F" if by_column else "C")
