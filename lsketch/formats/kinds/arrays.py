"""What the kinds that read arrays share: from each file to its labelled array, and from that to blocks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from lsketch.errors import InputError
from lsketch.formats import folders, tiff
from lsketch.formats.failures import reading
from lsketch.formats.folders import TIFF_SUFFIXES, short_names, suffix_of
from lsketch.formats.hdf5 import open_hdf5
from lsketch.formats.kinds.base import Block, Decoder
from lsketch.formats.labelled import Labelled
from lsketch.formats.mat import read_mat
from lsketch.formats.netcdf import open_netcdf
from lsketch.formats.nifti import open_nifti
from lsketch.formats.npy import read_npy, read_npz
from lsketch.formats.ome import TiffSets
from lsketch.formats.packed import opener_of
from lsketch.formats.tiff_stack import labelled_pages
from lsketch.formats.zarr_store import open_zarr
from lsketch.operators.foreign import marked_time

_OPENERS: dict[str, Any] = {".nii": open_nifti, ".zarr": open_zarr}
_OPENERS |= dict.fromkeys([*folders.HDF5_SUFFIXES, folders.OTHER_HDF5], open_hdf5)
_OPENERS |= dict.fromkeys([*folders.NETCDF_SUFFIXES, folders.OTHER_NETCDF], open_netcdf)
_LEAST_SAMPLE_ENTRIES = 1 << 20  # of a block of samples, which may be as small as rows


@dataclass(eq=False, kw_only=True)
class ArrayReader(Decoder):
    """A decoder of files that hold arrays.

    Args:
        variable: Which array to read from a file that holds several, such as "run1/frames".
    """

    variable: str | None = None

    def _arranged(self, part: Labelled, notes: list[str], is_alone: bool) -> Labelled:
        """With the axes that count its matrices or samples. `is_alone` unless the input has other files."""
        raise NotImplementedError

    def _name(self, stem: str, part: Labelled, before: int, index: int) -> str:
        """Of a matrix of `part`, which has so many of its file's `before` it."""
        raise NotImplementedError

    def _idle_options(self, suffixes: set[str], first: Labelled) -> list[str]:
        return ["variable"] * (first.variable is None) + ["series"] * TIFF_SUFFIXES.isdisjoint(suffixes)

    def _check_pages(self, file: Path, pages: list[tiff.Page], notes: list[str]) -> None:
        """Refuse those that this kind cannot read."""

    def _open(self, file: Path, tiffs: TiffSets, notes: list[str], is_alone: bool) -> Iterator[Labelled]:
        """The file's array, or a TIFF file's several. Each can be read until the next is asked for."""
        suffix = suffix_of(file)
        if suffix in TIFF_SUFFIXES:
            for pages, image in tiffs.stacks(file, notes):
                self._check_pages(file, pages, notes)
                yield labelled_pages(file, pages, image, notes, unpack=bool(self.sample_choice))
        elif suffix in _OPENERS:
            with reading(file, "a file"):
                if suffix not in (".nii", ".zarr") and opener_of(file):
                    raise InputError(f"{file} is compressed as a whole, so it cannot be read in parts. Unpack it.")
            with _OPENERS[suffix](file, self.variable, notes, bool(self.sample_choice)) as found:
                yield found
        elif suffix == ".npy":
            yield Labelled.of(file, read_npy(file))
        else:
            values, variable = (read_npz if suffix == ".npz" else read_mat)(file, self.variable)
            yield Labelled.of(file, values, variable=variable)

    def blocks(self, notes: list[str]) -> Iterator[Block]:
        def chosen() -> Iterator[Block]:
            for seen, kept, (block, read) in self._in_range(self._runs(notes), notes):
                run = slice(kept.start, kept.stop, kept.step)
                values = read() if kept == range(len(block.indices)) else read()[run]
                yield block._replace(values=values, indices=block.indices[run], start=seen - block.indices.start)

        return chosen() if self.sample_choice else self._of_one_shape(chosen())

    def _runs(self, notes: list[str]) -> Iterator[tuple[int, tuple[Block, Callable]]]:
        files = self.listed(notes)
        tiffs = TiffSets(files, self.series)
        variables: list[str | None] = []
        for file, stem in zip(files, short_names(files), strict=True):
            before = 0
            is_alone = len(files) == 1 and len(tiffs.images(file)) <= 1
            for found in self._open(file, tiffs, notes, is_alone):
                if not variables:
                    self.note_idle(self._idle_options({*map(suffix_of, files)}, found), notes)
                elif found.chunks is not None and found.variable not in (file.stem, None, *variables):
                    notes.append(f"Read {found.variable!r} of {file.name}, but {variables[0]!r} before it.")
                variables += [found.variable] * (found.variable not in variables)
                part = self._arranged(found, notes, is_alone)
                part = part if part.along or (is_alone and not self.sample_choice) else replace(part, new_axis="sample")
                name = partial(self._name, stem, part, before)
                start = 0
                for length, read in part.blocks(_LEAST_SAMPLE_ENTRIES if self.sample_choice else 0):
                    yield length, (Block(None, file, name, part, range(start, start + length)), read)
                    start += length
                before += start


def passed_over_time(part: Labelled, option: str) -> list[str]:
    """A note if the matrices are counted along something other than the array's time."""
    time = marked_time(part.array)
    shape = part.array.shape
    axes = sorted(part.array.get_axis_num(part.along), key=shape.__getitem__)
    if time is None or time.number in axes or part.count == 1:
        return []
    wanted = [time.number, *axes[:-1]] if axes[1:] else time.number
    return [
        f"Split {part.file.name} along axis {axes[-1]}, but its time is axis {time.number}, {time.name!r}. For a "
        f"matrix at each time, set data.{option} to {wanted}."
    ]
