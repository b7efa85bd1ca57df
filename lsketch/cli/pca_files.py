"""The files of a PCA's commands: the input as samples and weights, and the arrays and tables of results."""

import math
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse
import xarray as xr

from lsketch.cli.runner import Runner
from lsketch.data.cache import spooled
from lsketch.errors import InputError
from lsketch.evaluation.pca_tables import as_labelled_csv
from lsketch.files import atomic_writer, write_atomically
from lsketch.formats.failures import condensed
from lsketch.formats.labelled import Labelled, is_named
from lsketch.formats.netcdf import write_dataset
from lsketch.formats.rule import Grid, SampleArrangement
from lsketch.formats.saved_arrays import read_npy
from lsketch.formats.tree import with_sound_pointers
from lsketch.formats.writing import library_file
from lsketch.pca.estimator import PCA
from lsketch.pca.layout import Layout
from lsketch.progress import warn

_MOST_SPARSE_FEATURES = 1 << 27  # each mode is dense


class PcaInput(NamedTuple):
    """`values` have a sample at each index of their first axis: a mapped array, or sparse rows."""

    labels: Labelled
    values: Any
    description: list[str]
    notes: list[str]

    @property
    def layout(self) -> Layout:
        """As if the labelled array itself were fitted."""
        labels = self.labels
        names = labels.feature_labels.coordinates.get(labels.features[0]) if len(labels.features) == 1 else None
        counts = labels.counts if labels.along[1:] else ()
        axes = labels.array.get_axis_num(labels.along)
        names = None if names is None else names.values
        return Layout(labels.shape, axes, labels.feature_labels, counts, names, quantity=labels.quantity)

    def dense(self, part: slice) -> np.ndarray:
        block = self.values[part]
        return (block.toarray() if scipy.sparse.issparse(block) else block).reshape(-1, *self.labels.shape)


def read_input(runner: Runner, fitted: Grid | None = None, fitted_axis: Any = None) -> PcaInput:
    """Read it once, and print what was taken and what a sample is."""
    options = runner.config["data"]
    choice = SampleArrangement(
        stack_axis=options.get("stack_axis"),
        align=options.get("align", True),
        grid=fitted,
        axis=runner.config["sample_axis"],
        fitted_axis=fitted_axis,
        has_range=any(options[name] != value for name, value in runner.reader.selects_all.items()),
    )
    overruled = ["layout"] if choice.axis is None else ["layout", "stack_axis"]
    for name in (name for name in overruled if name in options.keys() - runner.reader.inherited):
        if options[name] != getattr(type(runner.reader), name):
            raise InputError(f"data.{name} has no effect on these samples. Leave it out.")
    notes: list[str] = []
    values = spooled(block.values for block in runner.blocks(notes, choice))
    whole = runner.join.labelled()
    if isinstance(values, list):
        values = _sparse_rows(values, whole)
    labels = choice.of_whole(whole)
    if labels.along != whole.along:
        values = _along_other_axes(whole, values, labels)
    data = PcaInput(labels, values, _description(labels, scipy.sparse.issparse(values)), condensed(notes))
    print(*(f"      {line}" for line in data.description), sep="\n")
    warn(*data.notes)
    runner.write_back.check(labels)
    return data


def _sparse_rows(blocks: list[Any], whole: Labelled) -> Any:
    if math.prod(whole.shape) > _MOST_SPARSE_FEATURES and whole.count > 1:
        raise InputError(f"Each sample of {whole.file} is a whole sparse matrix, and too large. Use lsketch stream.")
    pieces = (piece for block in blocks for piece in (block if isinstance(block, list) else [block]))
    rows = [scipy.sparse.csr_array(piece.reshape(-1, math.prod(whole.shape))) for piece in pieces]
    return scipy.sparse.vstack(rows, format="csr") if rows[1:] else rows[0]


def _along_other_axes(whole: Labelled, values: Any, labels: Labelled) -> Any:
    read_as = whole.along + whole.features
    order = [read_as.index(dim) for dim in labels.along + labels.features]
    if scipy.sparse.issparse(values):
        entries = values.tocoo().reshape(whole.counts + whole.shape).transpose(order)
        return entries.reshape(labels.count, -1).tocsr()
    ordered = values.reshape(whole.counts + whole.shape).transpose(order)
    in_order = labels.holding(ordered, labels.along + labels.features)
    return spooled(read() for _, read in in_order.blocks(least_entries=1 << 20))


def _description(labels: Labelled, is_sparse: bool) -> list[str]:
    sizes = labels.array.sizes
    array = f"the {'sparse ' * is_sparse}array" + (f" {labels.variable!r}" if labels.variable else "")
    sides = " × ".join(f"{side:,} ({dim})" if is_named(dim) else f"{side:,}" for dim, side in sizes.items())
    long = labels.long
    along = [str(dim) if is_named(dim) else f"axis {labels.array.get_axis_num(dim)}" for dim in labels.along]
    each = f"one at each index of {' and '.join(along)}"
    if labels.new_axis and along == ["sample"]:
        each = "one for each file or matrix"
    elif len(long) == 2 and labels.along == (long[0],) and (long[0] == "row" or not is_named(long[0])):
        each = "its rows"
    counted = f"{labels.count:,} sample{'s' * (labels.count > 1)} of {'×'.join(map(str, labels.shape))}"
    return [f"{array} of {sides}", f"{counted}: {each} (--sample_axis)"]


def read_weights(given: str | None, data: PcaInput) -> np.ndarray | None:
    """In a sample's shape. For colour frames, a file may hold one weight for each pixel."""
    if given is None:
        return None
    shape = data.labels.shape
    values = data.labels.feature_labels.areas() if given == "area" else np.asarray(read_npy(Path(given).expanduser()))
    if values is None:
        raise InputError("--weights area needs a latitude among the features' coordinates. Give a .npy file instead.")
    if data.labels.is_colour and values.shape == shape[:2]:
        values = values[..., None]
    return data.layout.per_feature(values)


def write_results(
    folder: Path, stem: Literal["pca", "scores"], labels: Labelled, scores: np.ndarray, pca: PCA, weights: Any = None
) -> list[str]:
    """The scores alone, or with all that `pca` has found. Returns the files' names."""

    def unused(name: str) -> str:
        return unused(f"pca_{name}") if name in (*labels.dataset.dims, *labels.dataset.coords) else name

    mode = unused("mode")
    features = labels.features
    results = {"scores": xr.Variable((*labels.along, mode), scores.reshape(*labels.counts, -1))}
    if stem == "pca":
        results["modes"] = xr.Variable((mode, *features), pca.modes_.reshape(-1, *labels.shape))
        for name, values in {"mean": pca.mean_, "scale": pca.scale_, "weights": weights}.items():
            if values is not None:
                results[name] = xr.Variable(features, np.reshape(values, labels.shape))
        for name in ("singular_values", "explained_variance", "explained_variance_ratio"):
            results[name] = xr.Variable(mode, getattr(pca, f"{name}_"))
    with atomic_writer(folder / f"{stem}.npz") as stream:
        arrays: dict[str, Any] = {name: result.values for name, result in results.items()} | {"scores": scores}
        np.savez(stream, **arrays)
    written = [f"{stem}.npz"]

    if labels.dataset.coords and not labels.is_colour:
        said = labels.array.attrs
        in_units = ["mean", "scale", *["scores", "singular_values"] * (not (pca.standardize or pca.whiten))]
        for name, result in results.items():
            keys = ["units"] * (name in in_units) + ["grid_mapping"] * ({*features} <= {*result.dims})
            result.attrs = {key: said[key] for key in keys if key in said}
        coordinates = {**labels.dataset.coords.variables, mode: np.arange(scores.shape[1])}
        dataset = xr.Dataset({unused(name): each for name, each in results.items()}, coordinates, labels.dataset.attrs)
        with library_file(folder / f"{stem}.nc") as unfinished:
            write_dataset(unfinished, with_sound_pointers(dataset))
        written.append(f"{stem}.nc")

    tables = {"pca-scores.csv" if stem == "pca" else "scores.csv": (labels.along, scores)}
    if stem == "pca" and len(features) == 1:
        tables["pca-loadings.csv"] = features, pca.modes_.T
    for name, (dims, values) in tables.items() if labels.dataset.coords else ():
        write_atomically(folder / name, as_labelled_csv(labels.dated, dims, values))
        written.append(name)
    return written
