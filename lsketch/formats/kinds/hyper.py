"""Bands of hyperspectral cubes: the paper's Hyper dataset."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import scipy.sparse

from lsketch.errors import InputError
from lsketch.formats import containers, tiff
from lsketch.formats.envi import envi_files, no_data_values, read_envi
from lsketch.formats.folders import list_files, short_names, suffix_of
from lsketch.formats.kinds.base import Decoding, Item, of_one_shape
from lsketch.formats.kinds.ranged import RangedDecoder
from lsketch.formats.mat import read_mat
from lsketch.formats.npy import read_npy, read_npz
from lsketch.formats.signatures import OTHER_NAMES
from lsketch.formats.stacks import matrices_of, passed_over_time
from lsketch.formats.tiff_sets import TiffSets
from lsketch.operators.packing import equal_to, without

_SELF_CONTAINED = tiff.SUFFIXES | containers.SUFFIXES | OTHER_NAMES | {".mat", ".npy", ".npz"}
_BAND_NAME = re.compile(r"band|wave|channel", re.IGNORECASE)


def is_envi(file: Path) -> bool:
    return suffix_of(file) not in _SELF_CONTAINED


def _named_band_axes(stored: Any) -> list[int]:
    return [at for at, name in enumerate(stored.dimensions) if _BAND_NAME.match(str(name))]


@dataclass(eq=False, kw_only=True)
class HyperReader(RangedDecoder):
    """An ENVI, .mat, .npy, .npz, TIFF, HDF5, NetCDF or Zarr cube, or a folder of them.

    Each band is one (H, W) matrix.

    Args:
        variable: Which array to read from a file that holds several.
        band_axis: The axis that counts bands. Null means the last axis of an array, and the format's own for ENVI,
            TIFF and an axis that is named so.
        image_shape: [height, width] of a band. Needed for a 2-D array: bands × pixels, pixels × bands or one band.
        pixel_order: Whether the pixels of a bands × pixels array run along each "row" or down each "column". Null
            means "column" for .mat files, as MATLAB reshapes, and "row" for the others.
    """

    kind: ClassVar[str] = "hyper"
    suffixes: ClassVar[frozenset[str]] = _SELF_CONTAINED - OTHER_NAMES | {".hdr"}
    also_reads: ClassVar[frozenset[str]] = OTHER_NAMES

    variable: str | None = None
    band_axis: int | None = None
    image_shape: list[int] | None = None
    pixel_order: Literal["row", "column"] | None = None

    def decoding(self) -> Decoding:
        if self.image_shape is not None and (len(self.image_shape) != 2 or min(self.image_shape) < 1):
            raise InputError(f"data.image_shape is {self.image_shape}; give [height, width], such as [145, 145].")
        if self.pixel_order not in (None, "row", "column"):
            raise InputError(f"data.pixel_order is {self.pixel_order!r}; use 'row' or 'column'.")
        path, source = self._locate()
        files = list_files(path, self.suffixes, self.also_reads)
        tiffs = TiffSets(files, self.series)
        parts = [part for file in files for part in (envi_files(file) if is_envi(file) else [file])]
        notes: list[str] = []
        list_files(path, self.suffixes | set(map(suffix_of, parts)), notes=notes)
        options = [path.suffix, self.variable, self.band_axis, self.image_shape, self.pixel_order]
        return Decoding(
            items=lambda notes: of_one_shape(self._in_range(self._items(files, tiffs, notes), notes)),
            files=[*parts, *tiffs.further_files],
            settings={"options": options, **self._selection()},
            source=source,
            notes=notes,
            channels=1,
        )

    def _items(self, files: list[Path], tiffs: TiffSets, notes: list[str]) -> Iterator[Item]:
        for file, name in zip(files, short_names(files), strict=True):
            for number, band in enumerate(self._bands(file, tiffs, notes)):
                yield Item(f"{name}-band{number:03d}", band, file)

    def _bands(self, file: Path, tiffs: TiffSets, notes: list[str]) -> Iterator[np.ndarray]:
        suffix = suffix_of(file)
        if suffix in tiff.SUFFIXES and self.band_axis is None:
            yield from (plane for page in tiffs.pages(file, notes) for plane in page.planes())
        elif containers.is_container(file):
            with containers.open_container(file, self.variable, notes) as stored:
                named = _named_band_axes(stored)
                if self.band_axis is None and not named and stored.ndim == 3:
                    notes += passed_over_time(stored, [2], "band_axis")
                yield from self._bands_of(file, stored, named[0] if named else -1)
        elif not tiffs.is_read_elsewhere(file):
            array = self._array(file, tiffs, notes)
            markers = no_data_values(file) if is_envi(file) else []
            yield from (without(band, equal_to(band, markers)) for band in self._bands_of(file, array, -1))

    @contextmanager
    def open_stack(self, file: Path) -> Iterator[tuple[Any, list[int]]]:
        """A file's cube, and the axis that counts its bands."""
        given = [] if self.band_axis is None else [self.band_axis % 3]
        if containers.is_container(file):
            with containers.open_container(file, self.variable, []) as stored:
                yield stored, given or _named_band_axes(stored)[:1] or [2]
        else:
            yield self._array(file, TiffSets([file], self.series), []), given or [2]

    def _bands_of(self, file: Path, array: Any, usual_axis: int) -> Iterator[np.ndarray]:
        if scipy.sparse.issparse(array) or array.ndim not in (2, 3):
            raise InputError(
                f"{file} holds a sparse matrix or an array that is no cube (its shape is {array.shape}). "
                "Give a dense height × width × bands array, or read it as 'matrices' data."
            )
        if self.band_axis is not None and not -array.ndim <= self.band_axis < array.ndim:
            raise InputError(f"data.band_axis is {self.band_axis}, but {file} has axes 0 to {array.ndim - 1}.")
        if array.ndim == 2:
            yield from self._unflatten(file, next(matrices_of(array, [])))
        else:
            yield from matrices_of(array, [(usual_axis if self.band_axis is None else self.band_axis) % 3])

    def _array(self, file: Path, tiffs: TiffSets, notes: list[str]) -> Any:
        match file.suffix.lower():
            case ".mat":
                return read_mat(file, self.variable)
            case ".npz":
                return read_npz(file, self.variable)
            case ".npy":
                return read_npy(file)
            case suffix if suffix in tiff.SUFFIXES:
                pages = [tiff.as_stored(page)[0] for page in tiffs.pages(file, notes)]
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
