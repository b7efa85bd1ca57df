"""The reading options that checkpoints, runs and streams of formats 1 to 3 leave unsaid."""

import contextlib
from dataclasses import replace
from typing import Any

from lsketch.errors import InputError
from lsketch.formats.failures import reading
from lsketch.formats.folders import suffix_of
from lsketch.formats.kinds.arrays import TREES, HyperReader, MatrixReader
from lsketch.formats.kinds.base import Reader
from lsketch.formats.labelled import Labelled
from lsketch.formats.rule import Grid, marked_axes
from lsketch.formats.variables import choose_large, is_matrix

# What their readers did for matrices. For a PCA they did as today, but for the bad bands.
_AS_STORED = {"align": False, "gdal_scale": False}
_UNSAID = {"matrices": {**_AS_STORED, "numeric_labels": False}, "hyper": {**_AS_STORED, "bad_bands": True}}
_TIME_NAMES = ("time", "t", "valid_time", "frame")
_BAND_NAMES = ("band", "wave", "channel")


def migrated(kind: Any, options: dict[str, Any], path: str | None, is_pca: bool = False) -> dict[str, Any]:
    """Complete stored `options` so that they read `path` as their release did. Those of format 4 are complete."""
    if kind not in _UNSAID or "align" in options:
        return options
    if is_pca:
        return options | ({"bad_bands": True} if kind == "hyper" else {})
    unsaid: dict[str, Any] = dict(_UNSAID[kind])
    with contextlib.suppress(InputError):  # reading the data says what is wrong with it
        unsaid |= _array_and_axis(kind, options.get("variable"), path)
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
