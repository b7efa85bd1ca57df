"""The pages of an input's TIFF files in the order that they are meant in, which OME metadata may decide."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

from lsketch.errors import InputError
from lsketch.formats import ome, tiff
from lsketch.formats.folders import suffix_of
from lsketch.formats.signatures import TIFF_SUFFIXES


class TiffSets:
    """Each OME image is read once and whole, in the place of the first of `files` that holds a part of it.

    Attributes:
        further_files: those that are read beside `files`.
    """

    def __init__(self, files: Sequence[Path], series: int | str | None) -> None:
        self.further_files: list[Path] = []
        self._series = series
        self._given = set(files)
        self._images: dict[Path, list[ome.Image]] = {}
        self._notes: dict[Path, list[str]] = {}
        for file in files:
            if suffix_of(file) in TIFF_SUFFIXES and file not in self._images:
                self._add(file)

    def is_mapped(self, file: Path) -> bool:
        return file in self._images or file in self._notes

    def images(self, file: Path) -> list[ome.Image]:
        return self._images.get(file, [])

    def stacks(self, file: Path, notes: list[str]) -> Iterator[tuple[list[tiff.Page], ome.Image | None]]:
        """Each OME image, or else each run of like pages. A file that is read with another gives nothing."""
        notes += self._notes.get(file, [])
        if file not in self._images:
            with tiff.open_pages(file, notes) as pages:
                yield from ((list(run), None) for _, run in groupby(pages, lambda page: list(page.sides.items())))
        for image in self.images(file):
            notes += tiff.interleaving(file, image.sides)
            if absent := math.prod(image.sides.values()) - len(image.planes):
                notes.append(f"Left out {absent:,} plane(s) of {file.name} that were not saved or whose file is gone.")
            with tiff.open_planes(image.planes) as pages:
                yield pages, image

    def pages(self, file: Path, notes: list[str]) -> Iterator[tiff.Page]:
        return (page for pages, _ in self.stacks(file, notes) for page in pages)

    def _add(self, file: Path) -> None:
        try:
            metadata = ome.read_metadata(file)
        except Exception:  # if it is the file that is damaged, reading its pages will say so
            self._notes[file] = [f"Cannot follow the OME metadata of {file.name}; read its pages as they are stored."]
            return
        images = [image for image in metadata.images if image.planes] if metadata else []
        holders = {plane.file for image in images for plane in image.planes}
        if metadata is None or file not in holders:
            if self._series not in (None, 0):
                raise InputError(f"data.series is {self._series!r}, but {file} has no OME images. Leave it null.")
            return
        chosen = self._choose(file, images)
        self._images |= {holder: [] for holder in holders} | {file: chosen}
        further = {plane.file for image in chosen for plane in image.planes} - self._given
        self.further_files += sorted(further | {metadata.source} - self._given)
        if further:
            self._note(file, f"Read {len(further):,} more file(s) of the set that {file.name} belongs to.")

    def _choose(self, file: Path, images: list[ome.Image]) -> list[ome.Image]:
        listed = ", ".join(f"{image.number} ({image.name!r})" for image in images[:20]) + ", ..." * (len(images) > 20)
        if self._series is not None:
            named = [image for image in images if image.name == self._series]
            chosen = named or [image for image in images if str(image.number) == str(self._series)]
            if len(chosen) != 1:
                raise InputError(f"data.series is {self._series!r}, but {file} has the images {listed}. Give a number.")
            return chosen
        chosen = [image for image in images if any(plane.file in self._given for plane in image.planes)]
        if len(chosen) > 1:
            self._note(
                file,
                f"{file.name} has {len(chosen):,} images, such as stage positions: {listed}. Read them as one "
                "sequence; to choose one, set data.series to its number or name.",
            )
        return chosen

    def _note(self, file: Path, note: str) -> None:
        self._notes.setdefault(file, []).append(note)
