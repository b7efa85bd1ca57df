"""The reading options that checkpoints, runs and streams of formats 1 to 3 leave unsaid."""

import contextlib
import re
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from lsketch.errors import InputError
from lsketch.formats.failures import reading
from lsketch.formats.folders import existing_path, list_files, suffix_of
from lsketch.formats.kinds.arrays import TEXT, TREES, HyperReader, MatrixReader
from lsketch.formats.kinds.base import Reader
from lsketch.formats.kinds.graphs import GraphReader
from lsketch.formats.kinds.reviews import ReviewReader
from lsketch.formats.labelled import Labelled
from lsketch.formats.rule import Grid, marked_axes
from lsketch.formats.text import BYTE_ORDER_MARKS, opener_of, read_lines
from lsketch.formats.variables import choose_large, is_matrix

# What their readers did for matrices. For a PCA they did as today, but for bad bands and "#" headers.
_AS_STORED = {"align": False, "gdal_scale": False}
_UNSAID: dict[str, dict[str, Any]] = {
    "matrices": _AS_STORED,
    "hyper": {**_AS_STORED, "bad_bands": True},
    "graphs": {"literal": True},
    "reviews": {},
}
_TIME_NAMES = ("time", "t", "valid_time", "frame")
_BAND_NAMES = ("band", "wave", "channel")


def migrated(kind: Any, options: dict[str, Any], path: str | None, is_pca: bool = False) -> dict[str, Any]:
    """Complete stored `options` so that they read `path` as their release did. Those of format 4 are complete."""
    if kind not in _UNSAID or "align" in options or "literal" in options:
        return options
    unsaid = {name: value for name, value in _UNSAID[kind].items() if name == "bad_bands" or not is_pca}
    with contextlib.suppress(InputError):  # reading the data says what is wrong with it
        texts = _text_files(kind, path)
        if encoding := _guessed_encoding(texts):
            unsaid["encoding"] = encoding
        if is_pca and kind == "matrices" and texts:
            first = next(read_lines(texts[0], options.get("encoding") or encoding), "")
            unsaid |= {"comments": True} if first.startswith("#") else {}
        if kind in ("matrices", "hyper") and not is_pca:
            unsaid |= {"numeric_labels": False} if texts else _array_and_axis(kind, options.get("variable"), path)
    return options | {name: value for name, value in unsaid.items() if options.get(name) is None}


def migrated_settings(settings: dict[str, Any], path: str | None) -> dict[str, Any]:
    """Migrate the "data." keys of a run's config or a stream's record."""
    options = {key.removeprefix("data."): value for key, value in settings.items() if key.startswith("data.")}
    return settings | {f"data.{name}": value for name, value in migrated(options.get("kind"), options, path).items()}


def migrated_grid(grid: Grid, format_version: int, reader: Reader) -> Grid:
    """A PCA of a 10x Genomics HDF5 file has its genes' names as their labels, where today's has their ids."""
    labels = grid.labels
    if format_version > 3 or labels is None or labels.coordinates.keys() != {"feature"}:
        return grid
    genes = labels.coordinates["feature"]
    first = next(reader.blocks([])).origin
    if first is None or "name" not in first.dataset or genes.values[0] not in first.dataset["name"].values:
        return grid
    return grid._replace(labels=replace(labels, coordinates={"name": genes}))


def _text_files(kind: str, path: str | None) -> list[Path]:
    if path is None or kind == "hyper":
        return []
    if kind == "matrices":
        return [file for file in MatrixReader(path=path).listed([]) if suffix_of(file) in TEXT]
    reader = GraphReader if kind == "graphs" else ReviewReader
    return list_files(existing_path(path), reader.suffixes, reader.also_reads)


def _guessed_encoding(files: list[Path]) -> str | None:
    """They took UTF-16 without a mark, and any code page by statistics where accents do not stand alone."""
    sample = b""
    for file in files:
        with reading(file, "text"), (opener_of(file) or open)(file, "rb") as stream:
            first = stream.readline()
            if first.startswith(BYTE_ORDER_MARKS):
                continue
            if 0 in first[:2]:
                return "utf_16_le" if first[0] else "utf_16_be"
            sample += b"".join(islice((line for line in chain([first], stream) if not line.isascii()), 1000))
        if len(sample) >= 1 << 16:
            break
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sample.decode(errors="ignore").encode() == sample or sum(map(len, runs)) < 2 * len(runs):
        return None
    return next((match.encoding for match in from_bytes(sample) if not match.encoding.startswith("utf")), None)


def _array_and_axis(kind: str, variable: str | None, path: str | None) -> dict[str, Any]:
    """A dense array went before a table's main matrix, and only the array's own names for its axes counted."""
    file = (HyperReader if kind == "hyper" else MatrixReader)(path=path).listed([])[0]
    if suffix_of(file) not in TREES:
        return {}
    with TREES[suffix_of(file)](file) as tree, reading(file, "a file of arrays"):
        if variable is None and (tree.sparse or tree.table) and any(map(is_matrix, tree.dense.values())):
            variable = choose_large(file, tree.without_coordinates(tree.dense), None, [])
        first = tree.labelled(variable, [])
        if kind == "matrices":
            return {"variable": variable, "stack_axis": _stack_axis(first)}
    is_named = any(name.lower().startswith(_BAND_NAMES) for name in first.declared)
    return {"variable": variable, "band_axis": None if is_named or first.array.ndim < 3 else -1}


def _stack_axis(first: Labelled) -> Any:
    """Give the axis with one of four names for time, or else the first; or None where today's rule agrees."""
    dims = first.array.dims
    times = tuple(dim for dim, name in zip(dims, first.declared, strict=True) if name.lower() in _TIME_NAMES)
    if len(dims) < 3:
        return None
    if len(times) == 1 and (len(dims) == 3 or times[0] in first.long):
        return None if marked_axes(first) == times else times[0]
    return dims.index(first.long[0]) if dims[3:] and first.long else 0
