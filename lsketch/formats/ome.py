"""OME-TIFF: the images of a file or a set of files, and their pages in the order that the metadata gives.

tifffile's own OME series open any path that the metadata names, and hold each file's copy of the whole set's metadata.
That memory grows with the square of the number of files.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import groupby
from pathlib import Path, PureWindowsPath
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from lsketch.errors import InputError
from lsketch.formats import tiff
from lsketch.formats.failures import Note, check_shape
from lsketch.formats.folders import TIFF_SUFFIXES, suffix_of


class Plane(NamedTuple):
    file: Path
    page: int


class Image(NamedTuple):
    """`sides` are those of T, Z and C, slowest first, and `planes` are in that order. Some may be absent.

    `scales` are the attributes that give the size of a pixel and the time between planes, with their units.
    """

    number: int
    name: str
    sides: dict[str, int]
    planes: list[Plane]
    scales: dict[str, str]
    channels: list[str]


class Metadata(NamedTuple):
    """`source` is the file that holds it."""

    source: Path
    images: list[Image]


def read_metadata(path: Path) -> Metadata | None:
    """None for a plain TIFF file. Only files in its own folder are ever opened."""
    root = _xml_in(path)
    if root is None:
        return None
    source = path
    pointer = root.find("{*}BinaryOnly")
    if pointer is not None:
        source = _beside(path, pointer.attrib["MetadataFile"])
        root = _xml_in(source) if suffix_of(source) in TIFF_SUFFIXES else ElementTree.parse(source).getroot()
    if root is None:
        return None
    pages = _Pages(source, root)
    return Metadata(source, [_image(at, image, pages) for at, image in enumerate(root.iterfind("{*}Image"))])


def _xml_in(path: Path) -> Element | None:
    with tiff.logged_errors(), tiff.open_tiff(path) as file:
        description = file.pages.first.description.strip()
    return ElementTree.fromstring(description) if "OME>" in description[-200:] else None


def _beside(path: Path, name: str) -> Path:
    return path.with_name(PureWindowsPath(name).name)


class _Pages:
    """Finds the pages that a TiffData element stands for."""

    def __init__(self, source: Path, root: Element) -> None:
        self.source = source
        self.own_id = root.get("UUID")
        # A file that names only one is naming itself, and may have been renamed since.
        is_alone = len({element.text for element in root.iterfind(".//{*}TiffData/{*}UUID")}) == 1
        self.is_alone = is_alone and suffix_of(source) in TIFF_SUFFIXES
        self._count = cache(_count_pages)

    def of(self, entry: Element, most: int) -> Iterator[Plane]:
        file = self._file(entry.find("{*}UUID"))
        if not file.is_file():
            return
        first = int(entry.get("IFD", 0))
        count = int(entry.get("PlaneCount", entry.get("NumPlanes", "IFD" in entry.attrib))) or self._count(file)
        yield from (Plane(file, page) for page in range(first, first + min(count, most)))

    def _file(self, named: Element | None) -> Path:
        if named is None or self.is_alone or named.text == self.own_id:
            return self.source
        return _beside(self.source, named.attrib["FileName"])


def _count_pages(path: Path) -> int:
    with tiff.logged_errors(), tiff.open_tiff(path) as file:
        return len(file.pages)


def _image(number: int, image: Element, pages: _Pages) -> Image:
    pixels = next(image.iterfind("{*}Pixels"))
    sides = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in pixels.attrib["DimensionOrder"][:1:-1]}
    channel = pixels.find("{*}Channel")
    samples = 1 if channel is None else int(channel.get("SamplesPerPixel", 1))  # one page holds them all
    sides["C"] = max(sides["C"] // samples, 1)
    shape = tuple(sides.values())
    total = int(np.prod(shape, dtype=float))
    check_shape(pages.source, [total])
    planes: dict[int, Plane] = {}
    for entry in pixels.iterfind("{*}TiffData"):
        first = int(np.ravel_multi_index([int(entry.get(f"First{axis}", 0)) for axis in sides], shape))
        planes.update(enumerate(pages.of(entry, total - first), first))
    scales = {key: value for key, value in pixels.attrib.items() if key.startswith(("PhysicalSize", "TimeIncrement"))}
    channels = [name for each in pixels.iterfind("{*}Channel") if (name := each.get("Name"))]
    return Image(number, image.get("Name", ""), sides, [planes[at] for at in sorted(planes)], scales, channels)


class TiffSets:
    """Each OME image is read once and whole, in the place of the first of `files` that holds a part of it.

    Attributes:
        further_files: those that are read beside `files`.
    """

    def __init__(self, files: Sequence[Path], series: int | str | None) -> None:
        self.further_files: list[Path] = []
        self._series = series
        self._given = set(files)
        self._images: dict[Path, list[Image]] = {}
        self._notes: dict[Path, list[str]] = defaultdict(list)
        for file in files:
            if suffix_of(file) in TIFF_SUFFIXES and file not in self._images:
                self._add(file)

    def is_mapped(self, file: Path) -> bool:
        return file in self._images or file in self._notes

    def images(self, file: Path) -> list[Image]:
        return self._images.get(file, [])

    def stacks(self, file: Path, notes: list[str]) -> Iterator[tuple[list[tiff.Page], Image | None]]:
        """Each OME image, or else each run of like pages. A file that is read with another gives nothing."""
        notes += self._notes.get(file, [])
        if file not in self._images:
            with tiff.open_pages(file, notes) as pages:
                yield from ((list(run), None) for _, run in groupby(pages, lambda page: list(page.sides.items())))
        for image in self.images(file):
            notes += tiff.interleaving(file, image.sides)
            if absent := math.prod(image.sides.values()) - len(image.planes):
                text = f"Left out {absent:,} plane(s) of {file.name} that were not saved or whose file is gone."
                notes.append(Note(text, "absent planes", absent))
            with tiff.open_planes(image.planes) as pages:
                yield pages, image

    def pages(self, file: Path, notes: list[str]) -> Iterator[tiff.Page]:
        return (page for pages, _ in self.stacks(file, notes) for page in pages)

    def _add(self, file: Path) -> None:
        try:
            metadata = read_metadata(file)
        except Exception:  # if it is the file that is damaged, reading its pages will say so
            text = f"Cannot follow the OME metadata of {file.name}; read its pages as they are stored."
            self._notes[file].append(Note(text, "broken metadata"))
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
            text = f"Read {len(further):,} more file(s) of the set that {file.name} belongs to."
            self._notes[file].append(Note(text, "further files", len(further)))

    def _choose(self, file: Path, images: list[Image]) -> list[Image]:
        listed = ", ".join(f"{image.number} ({image.name!r})" for image in images[:20]) + ", ..." * (len(images) > 20)
        if self._series is not None:
            named = [image for image in images if image.name == self._series]
            chosen = named or [image for image in images if str(image.number) == str(self._series)]
            if len(chosen) != 1:
                raise InputError(f"data.series is {self._series!r}, but {file} has the images {listed}. Give a number.")
            return chosen
        chosen = [image for image in images if any(plane.file in self._given for plane in image.planes)]
        if len(chosen) > 1:
            text = (
                f"{file.name} has {len(chosen):,} images, such as stage positions: {listed}. Read them as one "
                "sequence; to choose one, set data.series to its number or name."
            )
            self._notes[file].append(Note(text, "several images", len(chosen)))
        return chosen
