"""The layout of the array that a reader's matrices come from."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.errors import warn_caller
from lsketch.formats import images, tiff
from lsketch.formats.folders import suffix_of
from lsketch.formats.kinds.base import Reader
from lsketch.formats.kinds.hyper import HyperReader
from lsketch.formats.kinds.matrices import MatrixReader
from lsketch.formats.kinds.video import VideoReader
from lsketch.formats.stacks import StoredArray
from lsketch.formats.tiff_sets import TiffSets
from lsketch.formats.video import frame_rate
from lsketch.formats.writers.labels import labels_of
from lsketch.formats.writers.layout import Layout, Variable
from lsketch.formats.writers.tiff_labels import tiff_series

_DESCRIPTIONS = (".hdr", ".ome", ".xml")  # files that hold no matrix themselves
_TIFF_AXES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "S": "band"}


def plain_layout(reader: Reader, first: Any, count: int) -> Layout:
    """`count` matrices like the `first`, one after another."""
    n, d = first.shape
    dtype = np.dtype(first.dtype).newbyteorder("=")
    if isinstance(reader, VideoReader):
        dimensions = ("frame", "y", "x", "colour")
        return Layout(
            shape=(count, d, n // 3, 3), counting=(0,), dimensions=dimensions, stored_type=dtype, is_colour=True
        )
    return Layout(shape=(count, n, d), counting=(0,), dimensions=("sample", "y", "x"), stored_type=dtype)


def layout_of(reader: Reader, first: Any, count: int) -> Layout:
    """The input's own axes. Files that do not join into one array give the plain layout."""
    plain = plain_layout(reader, first, count)
    if isinstance(reader, VideoReader):
        file = reader.decoding().files[0]
        rate = None if file.suffix.lower() in images.SUFFIXES else frame_rate(file)
        return replace(plain, frame_rate=rate / reader.stride) if rate else plain
    if not isinstance(reader, MatrixReader | HyperReader):
        return plain
    files = [file for file in reader.decoding().files if suffix_of(file) not in _DESCRIPTIONS]
    tiffs = TiffSets(files, reader.series)
    layouts = (_of_file(reader, file, tiffs, plain) for file in files if not tiffs.is_read_elsewhere(file))
    head = next(layouts)
    if head and len(files) > 1 and not head.counting:
        return _stacked(head, plain)
    whole = _joined([head, *layouts])
    if whole is None or whole.sample_shape != plain.sample_shape:
        return plain
    kept = range(whole.count)[reader.start :: reader.stride][: reader.max_frames]
    return _selected(whole, kept, plain) if len(kept) == count else plain


def _of_file(reader: MatrixReader | HyperReader, file: Path, tiffs: TiffSets, plain: Layout) -> Layout | None:
    if suffix_of(file) in tiff.SUFFIXES and getattr(reader, "band_axis", None) is None:
        return _of_tiff(file, tiffs, plain)
    with reader.open_stack(file) as (array, counting):
        shape = tuple(array.shape)
        if isinstance(reader, HyperReader) and len(shape) == 2:  # bands × pixels
            return None
        given = array.dimensions if isinstance(array, StoredArray) else ()
        dimensions = _names(given, len(shape), counting, "band" if isinstance(reader, HyperReader) else "sample")
        labels = labels_of(array, dimensions) if isinstance(array, StoredArray) else {}
    return replace(plain, shape=shape, counting=tuple(counting), dimensions=dimensions, **labels)


def _of_tiff(file: Path, tiffs: TiffSets, plain: Layout) -> Layout:
    axes, shape, options = tiff_series(file, next(iter(tiffs.images(file)), None))
    counting = [at for at, axis in enumerate(axes) if axis not in "YX"]
    dimensions = _names([_TIFF_AXES.get(axis) for axis in axes], len(shape), counting, "sample")
    return replace(plain, shape=shape, counting=tuple(counting), dimensions=dimensions, tiff_options=options)


def _names(given: Sequence[Any], axes: int, counting: Sequence[int], counted: str) -> tuple[str, ...]:
    """A name of its own for each axis."""
    of_matrix = iter("yx")
    usual = [counted if axis in counting else next(of_matrix) for axis in range(axes)]
    names = [str(name or other).replace("/", "_") for name, other in zip(given or usual, usual, strict=True)]
    return tuple(f"{name}_{axis}" if name in names[:axis] else name for axis, name in enumerate(names))


def _stacked(head: Layout, plain: Layout) -> Layout:
    """A matrix from each file. A scalar coordinate, such as a time, is the first file's alone, and is dropped."""
    if "sample" in head.dimensions or head.shape != plain.sample_shape:
        return plain
    options = {key: value for key, value in head.tiff_options.items() if key not in ("metadata", "imagej")}
    stacked = replace(head, shape=plain.shape, counting=(0,), dimensions=("sample", *head.dimensions))
    mapping = str(head.attributes.get("grid_mapping"))
    kept = {name: found for name, found in head.coordinates.items() if found.dimensions or name in mapping}
    return _with_coordinates(replace(stacked, tiff_options=options), kept)


def _joined(layouts: Sequence[Layout | None]) -> Layout | None:
    """Files follow each other along their slowest counting axis."""
    head = layouts[0]
    if head is None or len(layouts) == 1:
        return head
    axis = head.counting[0]

    def across(layout: Layout) -> tuple[Any, ...]:
        return layout.counting, layout.shape[:axis], layout.shape[axis + 1 :]

    parts = [layout for layout in layouts if layout and across(layout) == across(head)]
    if len(parts) < len(layouts):
        return None
    shape = (*head.shape[:axis], sum(part.shape[axis] for part in parts), *head.shape[axis + 1 :])
    joined = {name: _joined_coordinate(name, head.dimensions[axis], parts) for name in head.coordinates}
    if lost := [name for name, found in joined.items() if found is None]:
        warn_caller(f"The files do not agree on {', '.join(lost)}, which the results therefore lack.")
    return _with_coordinates(replace(head, shape=shape), {name: found for name, found in joined.items() if found})


def _joined_coordinate(name: str, along: str, parts: Sequence[Layout]) -> Variable | None:
    head = parts[0].coordinates[name]

    def scale(found: Variable) -> list[str]:
        return [str(found.attributes.get(key)) for key in ("units", "calendar", "scale_factor", "add_offset")]

    each = [part.coordinates.get(name) for part in parts]
    values = [found.values for found in each if found and (found[0], scale(found)) == (head[0], scale(head))]
    if len(values) < len(parts):
        return None
    if along in head.dimensions:
        return head._replace(values=np.concatenate(values, head.dimensions.index(along)))
    is_shared = all(np.array_equal(other, head.values, equal_nan=other.dtype.kind == "f") for other in values)
    return head if is_shared else None


def _selected(whole: Layout, kept: range, plain: Layout) -> Layout:
    """A range that runs through several axes has no place in them."""
    if len(kept) == whole.count:
        return whole
    axis, *others = [axis for axis in whole.counting if whole.shape[axis] > 1]
    if others:
        return plain
    along = whole.dimensions[axis]

    def part(found: Variable) -> Variable:
        is_cut = along in found.dimensions
        return found._replace(values=found.values.take(kept, found.dimensions.index(along))) if is_cut else found

    shape = (*whole.shape[:axis], len(kept), *whole.shape[axis + 1 :])
    return replace(whole, shape=shape, coordinates={name: part(found) for name, found in whole.coordinates.items()})


def _with_coordinates(layout: Layout, coordinates: dict[str, Variable]) -> Layout:
    attributes = dict(layout.attributes)
    if named := [name for name in attributes.pop("coordinates", "").split() if name in coordinates]:
        attributes["coordinates"] = " ".join(named)
    return replace(layout, attributes=attributes, coordinates=coordinates)
