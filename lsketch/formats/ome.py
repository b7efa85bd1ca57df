"""OME-TIFF's metadata: the images of a file or a set of files, and the page that holds each of their planes."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from lsketch.formats.limits import check_shape
from lsketch.formats.tiff import logged_errors, open_tiff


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
        root = _xml_in(source) if source.suffix.lower() in (".tif", ".tiff") else ElementTree.parse(source).getroot()
    if root is None:
        return None
    pages = _Pages(source, root)
    return Metadata(source, [_image(at, image, pages) for at, image in enumerate(root.iterfind("{*}Image"))])


def _xml_in(path: Path) -> Element | None:
    with logged_errors(), open_tiff(path) as tiff:
        description = tiff.pages.first.description.strip()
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
        self.is_alone = is_alone and source.suffix.lower() in (".tif", ".tiff")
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
    with logged_errors(), open_tiff(path) as tiff:
        return len(tiff.pages)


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
    return Image(number, image.get("Name", ""), sides, [planes[at] for at in sorted(planes)], scales)
