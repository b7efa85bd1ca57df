"""The user's own matrices, from files."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from lsketch.errors import InputError
from lsketch.formats import containers, tiff
from lsketch.formats.csv_matrix import read_csv_matrix
from lsketch.formats.folders import list_files, short_names, suffix_of
from lsketch.formats.kinds.base import Decoding, Item, of_one_shape
from lsketch.formats.kinds.ranged import RangedDecoder
from lsketch.formats.mat import read_mat
from lsketch.formats.mtx import read_mtx
from lsketch.formats.npy import read_npy, read_npz
from lsketch.formats.pt import read_pt
from lsketch.formats.signatures import OTHER_NAMES
from lsketch.formats.stacks import StoredArray, matrices_of, passed_over_time
from lsketch.formats.tiff_sets import TiffSets

_READ_IN_PARTS = containers.SUFFIXES | tiff.SUFFIXES  # these go through the cache even as a single file
_SUFFIXES = _READ_IN_PARTS | {".csv", ".mat", ".mtx", ".npy", ".npz", ".pt", ".tsv"}
_FORMATS = "a .npy, .npz, .mtx, .pt, .mat, CSV, HDF5, NetCDF, Zarr, NIfTI or TIFF file, or a folder of them"
_CSV_OPTIONS = ("delimiter", "decimal", "header", "index_column", "encoding", "comments")


@dataclass(eq=False, kw_only=True)
class MatrixReader(RangedDecoder):
    """Matrices of one shape in a .npy, .npz, .mtx, .pt, .mat, CSV, HDF5, NetCDF, Zarr, NIfTI or TIFF file, or a folder.

    Args:
        variable: Which array to read from a file that holds several, such as "run1/frames".
        stack_axis: The axis of a 3-D array that counts the matrices, or the list of those of a larger one. Null means
            the one named time, or else the first; a 3-D array in a .mat file needs it set.
        delimiter: The character between the cells of a CSV file: "tab" for a tab, " " for any white space. Null
            detects it.
        decimal: The decimal mark of a CSV file, "." or ",". Null detects it.
        header: Whether a CSV file's first row of numbers names the columns. Null detects it.
        index_column: Whether a CSV file's first column names the rows. Null detects it.
        encoding: The encoding of text files, such as cp1252. Null detects it.
        comments: Whether a CSV file's lines that start with #, % or // are comments. Null detects it.
    """

    kind: ClassVar[str] = "matrices"
    suffixes: ClassVar[frozenset[str]] = _SUFFIXES
    also_reads: ClassVar[frozenset[str]] = OTHER_NAMES | {".txt"}

    variable: str | None = None
    stack_axis: int | list[int] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    index_column: bool | None = None
    encoding: str | None = None
    comments: bool | None = None

    def decoding(self) -> Decoding:
        path, source = self._locate(_FORMATS)
        notes: list[str] = []
        files = list_files(path, _family_in(path), self.also_reads, notes)
        tiffs = TiffSets(files, self.series)
        return Decoding(
            items=lambda notes: of_one_shape(self._in_range(self._items(files, tiffs, notes), notes)),
            files=[*files, *tiffs.further_files],
            settings={"variable": self.variable, "axis": self.stack_axis, **self._csv_options(), **self._selection()},
            source=source,
            notes=notes,
            needs_cache=path.is_dir() or suffix_of(path) in _READ_IN_PARTS | OTHER_NAMES,
        )

    def _items(self, files: list[Path], tiffs: TiffSets, notes: list[str]) -> Iterator[Item]:
        variables: list[str] = []
        for file, name in zip(files, short_names(files), strict=True):
            if suffix_of(file) in tiff.SUFFIXES:
                frames = self._frames(file, tiffs.pages(file, notes), notes)
                yield from (Item(f"{name}-{at:05d}", frame, file) for at, frame in enumerate(frames))
                continue
            with self._open(file, notes) as array:
                if isinstance(array, StoredArray) and array.name not in (file.name, file.stem, *variables):
                    if variables:
                        notes.append(f"Read {array.name!r} of {file.name}, but {variables[0]!r} before it.")
                    variables.append(array.name)
                axes = self._counting_axes(file, array, notes)
                for at, matrix in enumerate(matrices_of(array, axes)):
                    yield Item(f"{name}-{at:05d}" if axes else name, matrix, file)

    @contextmanager
    def open_stack(self, file: Path) -> Iterator[tuple[Any, list[int]]]:
        """The array of a file other than a TIFF file, and the axes that count its matrices."""
        with self._open(file, []) as array:
            yield array, self._counting_axes(file, array, [])

    def _frames(self, file: Path, pages: Iterator[tiff.Page], notes: list[str]) -> Iterator[np.ndarray]:
        if self.stack_axis not in (None, 0):
            raise InputError(f"The matrices of {file} are its pages, so data.stack_axis does not apply. Leave it null.")
        for at, page in enumerate(pages):
            if page.tags.photometric == tiff.PALETTE and at == 0:
                notes.append(f"Read the values of {file.name}, not the colours of its palette.")
            if page.is_colour and (page.tags.axes[0] != "S" or at):  # tifffile stores three grey frames as RGB planes
                raise InputError(f"{file} is in colour. Set data.kind to video, or to hyper for a matrix per colour.")
            if page.values.ndim == 3 and at == 0:
                notes.append(
                    f"Read the {page.values.shape[2]} samples of each pixel of {file.name} as as many matrices."
                )
            yield from page.planes()

    def _counting_axes(self, file: Path, array: Any, notes: list[str]) -> list[int]:
        """All the axes but the two of a matrix."""
        extra = array.ndim - 2
        names = getattr(array, "dimensions", ())
        held = f"{file} holds an array of shape {array.shape}" + (
            f" over {', '.join(map(str, names))}" if names else ""
        )
        if extra < 0:
            raise InputError(f"{held}. Save a matrix, or a 3-D stack of them.")
        if extra == 0:
            return []
        if self.stack_axis is None and suffix_of(file) == ".mat":
            raise InputError(
                f"{held}. Set data.stack_axis to the axis that counts the matrices: 2 for MATLAB's A(:, :, i), 0 for "
                "NumPy's A[i]."
            )
        given = np.ravel(
            getattr(array, "counting", None) or [] if self.stack_axis is None else self.stack_axis
        ).tolist()
        if not all(-array.ndim <= axis < array.ndim for axis in given):
            raise InputError(f"data.stack_axis is {self.stack_axis}, but {held}. Use an axis from 0 to {extra + 1}.")
        if self.stack_axis is None and extra == 2 and len(given) == 1 and array.shape[given[0]] == 1:
            given = []  # a single time, whose levels are the matrices
        axes = list(dict.fromkeys(axis % array.ndim for axis in given))
        singles = [axis for axis, side in enumerate(array.shape) if side == 1 and axis not in axes and extra > 1]
        axes = singles[: max(extra - len(axes), 0)] + axes
        if len(axes) == extra - 1 and not given:
            axes.append(min(set(range(array.ndim)) - set(axes)))
        if len(axes) != extra:
            raise InputError(
                f"{held}. Set data.stack_axis to the {extra} axes that count matrices, such as {[*range(extra)]}."
            )
        if self.stack_axis is None and (counting := [axis for axis in axes if array.shape[axis] > 1]) not in ([], [0]):
            notes.append(f"Counted the matrices of {file.name} along the axes {counting} (data.stack_axis).")
        if self.stack_axis is None:
            notes += passed_over_time(array, axes, "stack_axis")
        return axes

    def _open(self, file: Path, notes: list[str]) -> AbstractContextManager[Any]:
        match suffix_of(file):
            case _ if containers.is_container(file):
                return containers.open_container(file, self.variable, notes)
            case ".mtx":
                return nullcontext(read_mtx(file, self.encoding, notes))
            case ".csv" | ".tsv" | ".txt":
                return nullcontext(read_csv_matrix(file, **self._csv_options(), notes=notes))
            case suffix if suffix != file.suffix.lower() and suffix in _SUFFIXES:
                raise InputError(f"{file} is compressed, which only text and NIfTI files may be. Unpack it.")
            case ".npy":
                return nullcontext(read_npy(file))
            case ".npz":
                return nullcontext(read_npz(file, self.variable))
            case ".mat":
                return nullcontext(read_mat(file, self.variable))
            case ".pt":
                return nullcontext(read_pt(file, self.variable))
        raise InputError(f"{file} is not a kind of matrix file that lsketch reads. Set data.path to {_FORMATS}.")

    def _csv_options(self) -> dict[str, Any]:
        return {"gaps": self.fill is not None, **{name: getattr(self, name) for name in _CSV_OPTIONS}}


def _family_in(path: Path) -> frozenset[str]:
    """The suffixes of a folder's one family of formats: a table or a preview beside the arrays is not one of them."""
    present = [suffix_of(file) for file in path.glob("[!.~]*")]
    families = [_SUFFIXES - _READ_IN_PARTS, containers.SUFFIXES, tiff.SUFFIXES]
    if not set(present) & (families[0] - {".csv", ".tsv"}):
        families.sort(key=lambda family: -sum(suffix in family for suffix in present))
    return families[0] if set(present) & _SUFFIXES else _SUFFIXES
