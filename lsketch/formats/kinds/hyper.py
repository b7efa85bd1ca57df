"""Bands of hyperspectral cubes: the paper's Hyper dataset."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from lsketch.errors import InputError
from lsketch.formats.envi import envi_files, read_envi
from lsketch.formats.failures import check_shape
from lsketch.formats.folders import OTHER_NAMES, READ_IN_PARTS, TIFF_SUFFIXES, list_files, suffix_of
from lsketch.formats.kinds.arrays import ArrayReader, passed_over_time
from lsketch.formats.labelled import Labelled, is_named
from lsketch.formats.ome import TiffSets

_SELF_CONTAINED = READ_IN_PARTS | OTHER_NAMES | {".mat", ".npy", ".npz"}
_BAND_NAME = re.compile(r"band|wave|channel", re.IGNORECASE)


def _is_envi(file: Path) -> bool:
    return suffix_of(file) not in _SELF_CONTAINED | {".ome", ".xml"}


def _with_envi_data(files: list[Path]) -> list[Path]:
    return [part for file in files for part in (envi_files(file) if _is_envi(file) else [file])]


@dataclass(eq=False, kw_only=True)
class HyperReader(ArrayReader):
    """An ENVI, .mat, .npy, .npz, TIFF, HDF5, NetCDF or Zarr cube, or a folder of them.

    Each band is one (H, W) matrix.

    Args:
        band_axis: The axis that counts bands. Null means the last axis of an array, and the format's own for ENVI,
            TIFF and an axis that is named so.
        image_shape: [height, width] of a band. Needed for a 2-D array: bands × pixels, pixels × bands or one band.
        pixel_order: Whether the pixels of a bands × pixels array run along each "row" or down each "column". Null
            means "column" for .mat files, as MATLAB reshapes, and "row" for the others.
    """

    kind: ClassVar[str] = "hyper"
    suffixes: ClassVar[frozenset[str]] = _SELF_CONTAINED - OTHER_NAMES | {".hdr"}
    also_reads: ClassVar[frozenset[str]] = OTHER_NAMES

    band_axis: int | None = None
    image_shape: list[int] | None = None
    pixel_order: Literal["row", "column"] | None = None

    @property
    def channels(self) -> int:
        return 1

    def listed(self, notes: list[str]) -> list[Path]:
        if self.image_shape is not None and (len(self.image_shape) != 2 or min(self.image_shape) < 1):
            raise InputError(f"data.image_shape is {self.image_shape}; give [height, width], such as [145, 145].")
        if self.pixel_order not in (None, "row", "column"):
            raise InputError(f"data.pixel_order is {self.pixel_order!r}; use 'row' or 'column'.")
        path = self.location().path
        files = list_files(path, self.suffixes, self.also_reads)
        list_files(path, self.suffixes | set(map(suffix_of, _with_envi_data(files))), notes=notes)
        return files

    def files(self) -> list[Path]:
        return _with_envi_data(super().files())

    def _idle_options(self, suffixes: set[str], first: Labelled) -> list[str]:
        is_flat = first.array.ndim == 2 and "tiff" not in first.tags
        is_overruled = bool(self.sample_choice and self.sample_choice.axis is not None) and not is_flat
        of_cubes = [] if is_flat else ["image_shape", "pixel_order"]
        return [*super()._idle_options(suffixes, first), *of_cubes, *["band_axis"] * is_overruled]

    def _open(self, file: Path, tiffs: TiffSets, notes: list[str], is_alone: bool) -> Iterator[Labelled]:
        if _is_envi(file):
            yield read_envi(file, notes)
        elif suffix_of(file) not in TIFF_SUFFIXES or self.band_axis is None:
            yield from super()._open(file, tiffs, notes, is_alone)
        elif pages := [page.as_stored() for page in tiffs.pages(file, notes)]:
            if len({page.shape for page in pages}) > 1:
                raise InputError(f"The pages of {file} differ in size, so they are no cube. Save them at one size.")
            yield Labelled.of(file, pages[0] if len(pages) == 1 else np.stack(pages))

    def _arranged(self, part: Labelled, notes: list[str], is_alone: bool) -> Labelled:
        part = part if "tiff" in part.tags else self._cube(part, notes)
        return self.sample_choice.of_file(part, None, is_alone) if self.sample_choice else part

    def _cube(self, part: Labelled, notes: list[str]) -> Labelled:
        dims = part.array.dims
        if part.sparse is not None or len(dims) not in (2, 3):
            raise InputError(
                f"{part.file} holds a sparse matrix or an array that is no cube (its shape is {part.array.shape}). "
                "Give a dense height × width × bands array, or read it as 'matrices' data."
            )
        if self.band_axis is not None and not -len(dims) <= self.band_axis < len(dims):
            raise InputError(f"data.band_axis is {self.band_axis}, but {part.file} has axes 0 to {len(dims) - 1}.")
        if len(dims) == 2:
            check_shape(part.file, part.array.shape)
            bands = self._unflatten(part.file, part.array.values)
            return Labelled.of(part.file, bands, ("band", "y", "x"), along=("band",), variable=part.variable)
        named = [axis for axis, name in enumerate(part.declared) if _BAND_NAME.match(name)]
        dim = dims[next(iter(named), -1) if self.band_axis is None else self.band_axis]
        if self.band_axis is None and not named:
            notes += passed_over_time(replace(part, along=(dim,)), "band_axis")
        if is_named(dim) or part.dataset.coords:
            return replace(part, along=(dim,))
        chunks = part.chunks and {"band" if other == dim else other: length for other, length in part.chunks.items()}
        return replace(part, dataset=part.dataset.rename({dim: "band"}), along=("band",), chunks=chunks)

    def _unflatten(self, file: Path, array: np.ndarray) -> np.ndarray:
        """The bands of a 2-D array, which only `image_shape` can explain."""
        held = f"{file} holds a 2-D array of {array.shape[0]}×{array.shape[1]}"
        if self.image_shape is None:
            raise InputError(f"{held}: bands × pixels, or one band. Set data.image_shape to a band's [height, width].")
        height, width = self.image_shape
        if array.shape == (height, width):
            return array[None]
        allowed = (0, 1) if self.band_axis is None else (self.band_axis % 2,)
        axes = [axis for axis in allowed if array.shape[1 - axis] == height * width]
        if not axes:
            raise InputError(
                f"{held}, but data.image_shape means {height * width} pixels. Check it and data.band_axis."
            )
        if len(axes) > 1:
            raise InputError(f"{held}, and either axis could count the bands. Set data.band_axis to 0 or 1.")
        bands = np.moveaxis(array, axes[0], 0)
        by_column = self.pixel_order == "column" if self.pixel_order else file.suffix.lower() == ".mat"
        return bands.reshape(-1, width, height).swapaxes(1, 2) if by_column else bands.reshape(-1, height, width)

    def _name(self, stem: str, part: Labelled, before: int, index: int) -> str:
        return f"{stem}-band{before + index:03d}"
