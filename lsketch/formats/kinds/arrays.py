"""The kinds that read arrays: the user's own matrices, and the bands of cubes, as in the paper's Hyper dataset."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from lsketch.errors import InputError
from lsketch.formats import folders, tiff
from lsketch.formats.csv_matrix import CsvOptions, CsvReader
from lsketch.formats.failures import Note, check_shape, reading
from lsketch.formats.folders import OTHER_NAMES, READ_IN_PARTS, TIFF_SUFFIXES, list_files, short_names, suffix_of
from lsketch.formats.hdf5 import open_hdf5
from lsketch.formats.kinds.base import Block, Decoder
from lsketch.formats.labelled import Labelled, is_named
from lsketch.formats.netcdf import open_netcdf
from lsketch.formats.ome import TiffSets
from lsketch.formats.rule import MatrixArrangement, as_bands
from lsketch.formats.saved_arrays import barcodes_beside, labelled_mtx, read_mat, read_npy, read_npz, read_pt
from lsketch.formats.text import opener_of
from lsketch.formats.tiff_stack import labelled_pages
from lsketch.formats.tree import open_zarr
from lsketch.formats.volumes import envi_files, open_nifti, read_envi
from lsketch.pca.labels import axis_numbers

TREES: dict[str, Any] = {".zarr": open_zarr}
TREES |= dict.fromkeys([*folders.HDF5_SUFFIXES, folders.OTHER_HDF5], open_hdf5)
TREES |= dict.fromkeys([*folders.NETCDF_SUFFIXES, folders.OTHER_NETCDF], open_netcdf)
_ARCHIVES = {".npz": read_npz, ".mat": read_mat, ".pt": read_pt}
_MATRIX_SUFFIXES = READ_IN_PARTS | {".csv", ".mtx", ".npy", ".tsv", *_ARCHIVES}
_CUBE_SUFFIXES = READ_IN_PARTS | {".mat", ".npy", ".npz"}
TEXT = {".csv", ".tsv", ".txt"}
_FORMATS = "a .npy, .npz, .mtx, .pt, .mat, CSV, HDF5, NetCDF, Zarr, NIfTI or TIFF file, or a folder of them"
_CSV_OPTIONS = tuple(option.name for option in fields(CsvOptions))
_CSV_MEANING = ("header", "index_column", "label_columns")  # the others say only how one file was saved


@dataclass(eq=False, kw_only=True)
class ArrayReader(Decoder):
    """A decoder of files that hold arrays.

    Args:
        variable: Which array to read from a file that holds several, such as "run1/frames".
        align: Put each file of a folder into the order of the first file's labels. False takes it as it is stored.
        gdal_scale: Apply the scale and offset that a GeoTIFF declares.
    """

    variable: str | None = None
    align: bool = True
    gdal_scale: bool = True

    def _name(self, stem: str, part: Labelled, before: int, index: int) -> str:
        """Name a matrix of `part`, which has so many of its file's `before` it."""
        raise NotImplementedError

    def _idle_options(self, suffixes: set[str], first: Labelled) -> list[str]:
        return ["variable"] * (first.variable is None) + ["series"] * TIFF_SUFFIXES.isdisjoint(suffixes)

    def _check_pages(self, file: Path, pages: list[tiff.Page], notes: list[str]) -> None:
        """Refuse those that this kind cannot read."""

    def _open(self, file: Path, tiffs: TiffSets, notes: list[str], is_alone: bool) -> Iterator[Labelled]:
        """Give the file's array, or a TIFF file's several. Each can be read until the next is asked for."""
        suffix = suffix_of(file)
        if suffix in TIFF_SUFFIXES:
            for pages, image in tiffs.stacks(file, notes):
                self._check_pages(file, pages, notes)
                yield labelled_pages(file, pages, image, notes, unpack=self.gdal_scale)
        elif suffix in TREES:
            with reading(file, "a file"):
                if file.is_file() and opener_of(file):
                    raise InputError(f"{file} is compressed as a whole, so it cannot be read in parts. Unpack it.")
            with TREES[suffix](file) as tree:
                yield tree.labelled(self.variable, notes)
        elif suffix == ".nii":
            with open_nifti(file, self.variable, notes) as found:
                yield found
        else:
            values, variable = _ARCHIVES[suffix](file, self.variable) if suffix in _ARCHIVES else (read_npy(file), None)
            yield Labelled.of(file, values, variable=variable)

    def blocks(self, notes: list[str], arrangement: MatrixArrangement | None = None) -> Iterator[Block]:
        arrangement = arrangement or MatrixArrangement(stack_axis=getattr(self, "stack_axis", None), align=self.align)
        for seen, kept, (block, read) in self._in_range(self._runs(notes, arrangement), notes):
            run = slice(kept.start, kept.stop, kept.step)
            values = read() if kept == range(len(block.indices)) else read()[run]
            yield block._replace(values=values, indices=block.indices[run], start=seen - block.indices.start)

    def _runs(self, notes: list[str], arrangement: MatrixArrangement) -> Iterator[tuple[int, tuple[Block, Callable]]]:
        files = self.listed(notes)
        tiffs = TiffSets(files, self.series)
        first: dict[str, Any] = {}
        for file, stem in zip(files, short_names(files), strict=True):
            before = 0
            is_alone = len(files) == 1 and len(tiffs.images(file)) <= 1
            for found in self._open(file, tiffs, notes, is_alone):
                if not first:
                    self.note_idle(self._idle_options({*map(suffix_of, files)}, found), notes)
                part = arrangement.of_file(found, is_alone, notes)
                self._resolve(part, first, notes)
                name = partial(self._name, stem, part, before)
                start = 0
                for length, read in part.blocks(arrangement.least_entries):
                    yield length, (Block(None, file, name, part, range(start, start + length)), read)
                    start += length
                before += start

    def _resolve(self, part: Labelled, first: dict[str, Any], notes: list[str]) -> None:
        """Keep what the `first` file has in the place of null options, for as long as the later files agree."""
        own = {"variable": part.variable, **part.options}
        if not first:
            first |= own
            self.resolved |= {name: own[name] for name in own if getattr(self, name) is None and own[name] is not None}
        elif own != first:
            self.resolved.clear()
        if part.chunks is not None and part.variable not in (first["variable"], part.file.stem, None):
            other = f"Read {part.variable!r} of {part.file.name}, but {first['variable']!r} before it."
            notes.append(Note(other, "other array"))


@dataclass(eq=False, kw_only=True)
class MatrixReader(CsvOptions, ArrayReader):
    """Matrices of one shape in a .npy, .npz, .mtx, .pt, .mat, CSV, HDF5, NetCDF, Zarr, NIfTI or TIFF file, or a folder.

    Args:
        stack_axis: The axis that counts the matrices, by name or number, or the list of those of a 4-D array. Null
            means time, or else the first; a 3-D array in a .mat file needs it set.
    """

    kind: ClassVar[str] = "matrices"
    suffixes: ClassVar[frozenset[str]] = _MATRIX_SUFFIXES
    also_reads: ClassVar[frozenset[str]] = OTHER_NAMES | {".txt"}

    stack_axis: list[int | str] | int | str | None = None

    def listed(self, notes: list[str]) -> list[Path]:
        path = self.location().path
        return list_files(path, _family_in(path), self.also_reads, notes)

    def _idle_options(self, suffixes: set[str], first: Labelled) -> list[str]:
        used = _CSV_OPTIONS if suffixes & TEXT else ("encoding",) * (".mtx" in suffixes)
        return [*super()._idle_options(suffixes, first), *(name for name in _CSV_OPTIONS if name not in used)]

    def _open(self, file: Path, tiffs: TiffSets, notes: list[str], is_alone: bool) -> Iterator[Labelled]:
        suffix = suffix_of(file)
        if suffix in TEXT:
            options = {name: getattr(self, name) for name in _CSV_OPTIONS}
            gaps = self.fill is not None and (self.has_fixed_shape or not is_alone)
            table = CsvReader(**options, gaps=gaps, needs_labels="label_columns" not in self.inherited).read(
                file, notes
            )
            yield replace(table, options={name: table.tags["options"][name] for name in _CSV_MEANING})
        elif suffix == ".mtx":
            yield labelled_mtx(file, self.encoding, notes)
        elif suffix not in _MATRIX_SUFFIXES | OTHER_NAMES:
            raise InputError(f"{file} is not a kind of matrix file that lsketch reads. Set data.path to {_FORMATS}.")
        elif suffix not in (file.suffix.lower(), ".nii", ".zarr", *OTHER_NAMES):
            raise InputError(f"{file} is compressed, which only text and NIfTI files may be. Unpack it.")
        else:
            yield from super()._open(file, tiffs, notes, is_alone)

    def _check_pages(self, file: Path, pages: list[tiff.Page], notes: list[str]) -> None:
        first = pages[0]
        if first.tags.photometric == tiff.PALETTE:
            notes.append(Note(f"Read the values of {file.name}, not the colours of its palette.", "palette"))
        if first.is_colour and (first.tags.axes[0] != "S" or pages[1:]):  # tifffile stores three grey frames as RGB
            raise InputError(f"{file} is in colour. Set data.kind to video, or to hyper for a matrix per colour.")
        if "S" in first.sides:
            notes.append(Note(f"Read the {first.sides['S']} samples of each pixel of {file.name} as bands.", "bands"))

    def _name(self, stem: str, part: Labelled, before: int, index: int) -> str:
        return f"{stem}-{before + index:05d}" if part.along or "tiff" in part.tags else stem


def _family_in(path: Path) -> frozenset[str]:
    """The suffixes of a folder's one family of formats: a table or a preview beside the arrays is not one of them."""
    if any(map(barcodes_beside, path.glob("*matrix.mtx*"))):
        return frozenset({".mtx"})
    present = [suffix_of(file) for file in path.glob("[!.~]*")]
    families = [_MATRIX_SUFFIXES - READ_IN_PARTS, READ_IN_PARTS - TIFF_SUFFIXES, TIFF_SUFFIXES]
    if not set(present) & (families[0] - {".csv", ".tsv"}):
        families.sort(key=lambda family: -sum(suffix in family for suffix in present))
    return families[0] if set(present) & _MATRIX_SUFFIXES else _MATRIX_SUFFIXES


def _is_envi(file: Path) -> bool:
    return suffix_of(file) not in _CUBE_SUFFIXES | OTHER_NAMES | {".ome", ".xml"}


def _with_envi_data(files: list[Path]) -> list[Path]:
    return [part for file in files for part in (envi_files(file) if _is_envi(file) else [file])]


@dataclass(eq=False, kw_only=True)
class HyperReader(ArrayReader):
    """An ENVI, .mat, .npy, .npz, TIFF, HDF5, NetCDF or Zarr cube, or a folder of them.

    Each band is one (H, W) matrix.

    Args:
        band_axis: The axis that counts bands, by name or number. Null means the format's own or the one that is named
            so, or else time, or else the last.
        bad_bands: Also read the bands that an ENVI header marks as bad.
        image_shape: [height, width] of a band. Needed for a 2-D array: bands × pixels, pixels × bands or one band.
        pixel_order: Whether the pixels of a bands × pixels array run along each "row" or down each "column". Null
            means "column" for .mat files, as MATLAB reshapes, and "row" for the others.
    """

    kind: ClassVar[str] = "hyper"
    suffixes: ClassVar[frozenset[str]] = _CUBE_SUFFIXES | {".hdr"}
    also_reads: ClassVar[frozenset[str]] = OTHER_NAMES

    band_axis: int | str | None = None
    bad_bands: bool = False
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
        return [*super()._idle_options(suffixes, first), *["image_shape", "pixel_order"] * ("flat" not in first.tags)]

    def _open(self, file: Path, tiffs: TiffSets, notes: list[str], is_alone: bool) -> Iterator[Labelled]:
        if _is_envi(file):
            yield self._cube(read_envi(file, notes, self.bad_bands))
        elif suffix_of(file) not in TIFF_SUFFIXES or self.band_axis is None:
            yield from map(self._cube, super()._open(file, tiffs, notes, is_alone))
        elif pages := [page.as_stored() for page in tiffs.pages(file, notes)]:
            if len({page.shape for page in pages}) > 1:
                raise InputError(f"The pages of {file} differ in size, so they are no cube. Save them at one size.")
            yield self._cube(Labelled.of(file, pages[0] if len(pages) == 1 else np.stack(pages)))

    def _cube(self, part: Labelled) -> Labelled:
        if "tiff" in part.tags:
            return part
        if part.sparse is not None or part.array.ndim not in (2, 3):
            raise InputError(
                f"{part.file} holds a sparse matrix or an array that is no cube (its shape is {part.array.shape}). "
                "Give a dense height × width × bands array, or read it as 'matrices' data."
            )
        if part.array.ndim == 2:
            bands = self._unflatten(part)
            cube = Labelled.of(part.file, bands, ("band", "y", "x"), variable=part.variable, tags={"flat": True})
            return replace(cube, along=("band",))
        part = as_bands(part, self.band_axis)
        (dim,) = part.along
        if is_named(dim) or part.dataset.coords:
            return part
        chunks = part.chunks and {"band" if other == dim else other: length for other, length in part.chunks.items()}
        return replace(part, dataset=part.dataset.rename({dim: "band"}), along=("band",), chunks=chunks)

    def _unflatten(self, part: Labelled) -> np.ndarray:
        """The bands of a 2-D array, which only `image_shape` can explain."""
        check_shape(part.file, part.array.shape)
        file, array = part.file, part.array.values
        held = f"{file} holds a 2-D array of {array.shape[0]}×{array.shape[1]}"
        if self.image_shape is None:
            raise InputError(f"{held}: bands × pixels, or one band. Set data.image_shape to a band's [height, width].")
        height, width = self.image_shape
        if array.shape == (height, width):
            return array[None]
        allowed = (0, 1) if self.band_axis is None else axis_numbers(self.band_axis, part.array.dims, "data.band_axis")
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
        """A band keeps its number where bad ones are left out."""
        is_numbered = "bands" in part.tags and part.along == ("band",)
        return f"{stem}-band{part.tags['bands'][index] if is_numbered else before + index:03d}"
