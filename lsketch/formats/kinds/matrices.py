"""The user's own matrices, from files."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from lsketch.errors import InputError
from lsketch.formats import tiff
from lsketch.formats.cells import CsvOptions
from lsketch.formats.csv_matrix import CsvReader
from lsketch.formats.folders import OTHER_NAMES, READ_IN_PARTS, TIFF_SUFFIXES, list_files, suffix_of
from lsketch.formats.kinds.arrays import ArrayReader, passed_over_time
from lsketch.formats.labelled import Labelled
from lsketch.formats.mtx import barcodes_beside, labelled_mtx
from lsketch.formats.ome import TiffSets
from lsketch.formats.pt import read_pt
from lsketch.formats.samples import named_time

_SUFFIXES = READ_IN_PARTS | {".csv", ".mat", ".mtx", ".npy", ".npz", ".pt", ".tsv"}
_TEXT = {".csv", ".tsv", ".txt"}
_FORMATS = "a .npy, .npz, .mtx, .pt, .mat, CSV, HDF5, NetCDF, Zarr, NIfTI or TIFF file, or a folder of them"
_CSV_OPTIONS = tuple(option.name for option in fields(CsvOptions))


@dataclass(eq=False, kw_only=True)
class MatrixReader(CsvOptions, ArrayReader):
    """Matrices of one shape in a .npy, .npz, .mtx, .pt, .mat, CSV, HDF5, NetCDF, Zarr, NIfTI or TIFF file, or a folder.

    Args:
        stack_axis: The axis of a 3-D array that counts the matrices, or the list of those of a larger one. Null means
            the one named time, or else the first; a 3-D array in a .mat file needs it set.
    """

    kind: ClassVar[str] = "matrices"
    suffixes: ClassVar[frozenset[str]] = _SUFFIXES
    also_reads: ClassVar[frozenset[str]] = OTHER_NAMES | {".txt"}

    stack_axis: int | list[int] | None = None

    def listed(self, notes: list[str]) -> list[Path]:
        path = self.location().path
        return list_files(path, _family_in(path), self.also_reads, notes)

    def _idle_options(self, suffixes: set[str], first: Labelled) -> list[str]:
        used = _CSV_OPTIONS if suffixes & _TEXT else ("encoding",) * (".mtx" in suffixes)
        of_text = [name for name in _CSV_OPTIONS if name not in used]
        is_overruled = self.sample_choice.axis is not None if self.sample_choice else first.array.ndim == 2
        return [*super()._idle_options(suffixes, first), *of_text, *["stack_axis"] * is_overruled]

    def _open(self, file: Path, tiffs: TiffSets, notes: list[str], is_alone: bool) -> Iterator[Labelled]:
        suffix = suffix_of(file)
        if suffix in _TEXT:
            for_samples = self.sample_choice is not None
            gaps = self.fill is not None and not (for_samples and is_alone)  # a table's empty rows are no samples
            options = {name: getattr(self, name) for name in _CSV_OPTIONS}
            needs_labels = self.sample_choice is None or "label_columns" in self.sample_choice.flags
            yield CsvReader(**options, gaps=gaps, for_samples=for_samples, needs_labels=needs_labels).read(file, notes)
        elif suffix == ".mtx":
            yield labelled_mtx(file, self.encoding, notes)
        elif suffix not in _SUFFIXES | OTHER_NAMES:
            raise InputError(f"{file} is not a kind of matrix file that lsketch reads. Set data.path to {_FORMATS}.")
        elif suffix not in (file.suffix.lower(), ".nii", ".zarr", *OTHER_NAMES):
            raise InputError(f"{file} is compressed, which only text and NIfTI files may be. Unpack it.")
        elif suffix == ".pt":
            values, variable = read_pt(file, self.variable)
            yield Labelled.of(file, values, variable=variable)
        else:
            yield from super()._open(file, tiffs, notes, is_alone)

    def _check_pages(self, file: Path, pages: list[tiff.Page], notes: list[str]) -> None:
        first = pages[0]
        if self.stack_axis not in (None, 0) and not self.sample_choice:
            raise InputError(f"The matrices of {file} are its pages, so data.stack_axis does not apply. Leave it null.")
        if first.tags.photometric == tiff.PALETTE:
            notes.append(f"Read the values of {file.name}, not the colours of its palette.")
        if first.is_colour and (first.tags.axes[0] != "S" or pages[1:]):  # tifffile stores three grey frames as RGB
            raise InputError(f"{file} is in colour. Set data.kind to video, or to hyper for a matrix per colour.")
        if "S" in first.sides and not self.sample_choice:
            notes.append(f"Read the {first.sides['S']} samples of each pixel of {file.name} as a matrix each.")

    def _arranged(self, part: Labelled, notes: list[str], is_alone: bool) -> Labelled:
        if self.sample_choice:
            return self.sample_choice.of_file(part, self.stack_axis, is_alone)
        if "tiff" in part.tags or part.array.ndim == 2:
            return part
        axes = self._counting_axes(part)
        part = replace(part, along=tuple(part.array.dims[axis] for axis in axes))
        if self.stack_axis is None:
            if (long := [axis for axis in axes if part.array.shape[axis] > 1]) not in ([], [0]):
                notes.append(f"Counted the matrices of {part.file.name} along the axes {long} (data.stack_axis).")
            notes += passed_over_time(part, "stack_axis")
        return part

    def _counting_axes(self, part: Labelled) -> list[int]:
        """All the axes but the two of a matrix."""
        shape = part.array.shape
        extra = len(shape) - 2
        if extra < 0:
            raise InputError(f"{part.held}. Save a matrix, or a 3-D stack of them.")
        if self.stack_axis is None and suffix_of(part.file) == ".mat":
            raise InputError(
                f"{part.held}. Set data.stack_axis to the axis that counts the matrices: 2 for MATLAB's A(:, :, i), 0 "
                "for NumPy's A[i]."
            )
        own = part.array.get_axis_num(part.along or named_time(part))
        given = np.ravel(own if self.stack_axis is None else self.stack_axis).astype(int).tolist()
        if not all(-len(shape) <= axis < len(shape) for axis in given):
            raise InputError(
                f"data.stack_axis is {self.stack_axis}, but {part.held}. Use an axis from 0 to {extra + 1}."
            )
        if self.stack_axis is None and extra == 2 and len(given) == 1 and shape[given[0]] == 1:
            given = []  # a single time, whose levels are the matrices
        axes = list(dict.fromkeys(axis % len(shape) for axis in given))
        singles = [axis for axis, side in enumerate(shape) if side == 1 and axis not in axes and extra > 1]
        axes = singles[: max(extra - len(axes), 0)] + axes
        if len(axes) == extra - 1 and not given:
            axes.append(min(set(range(len(shape))) - set(axes)))
        if len(axes) != extra:
            fix = f"Set data.stack_axis to the {extra} axes that count matrices, such as {[*range(extra)]}."
            raise InputError(f"{part.held}. {fix}")
        return axes

    def _name(self, stem: str, part: Labelled, before: int, index: int) -> str:
        return f"{stem}-{before + index:05d}" if part.along or "tiff" in part.tags else stem


def _family_in(path: Path) -> frozenset[str]:
    """The suffixes of a folder's one family of formats: a table or a preview beside the arrays is not one of them."""
    if any(map(barcodes_beside, path.glob("*matrix.mtx*"))):
        return frozenset({".mtx"})
    present = [suffix_of(file) for file in path.glob("[!.~]*")]
    families = [_SUFFIXES - READ_IN_PARTS, READ_IN_PARTS - TIFF_SUFFIXES, TIFF_SUFFIXES]
    if not set(present) & (families[0] - {".csv", ".tsv"}):
        families.sort(key=lambda family: -sum(suffix in family for suffix in present))
    return families[0] if set(present) & _SUFFIXES else _SUFFIXES
