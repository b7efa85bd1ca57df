"""An input as the samples and weights of a PCA."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lsketch.cli.runner import Runner
from lsketch.data.cache import spooled
from lsketch.errors import InputError
from lsketch.formats.collection import condensed
from lsketch.formats.labelled import Labelled, is_named
from lsketch.formats.npy import read_npy
from lsketch.formats.samples import SampleChoice
from lsketch.pca.labels import Labels
from lsketch.pca.layout import Layout
from lsketch.pca.quantity import Quantity
from lsketch.progress import warn

_MOST_SPARSE_FEATURES = 1 << 27  # each mode is dense


class Input(NamedTuple):
    """`values` have a sample at each index of their first axis: a mapped array, or sparse rows."""

    labels: Labelled
    values: Any
    description: list[str]
    notes: list[str]

    @property
    def layout(self) -> Layout:
        """As if the labelled array itself were fitted."""
        labels = self.labels
        grid = Labels.of(labels.dated, labels.along)
        names = grid.coordinates.get(labels.features[0]) if len(labels.features) == 1 else None
        counts = labels.counts if labels.along[1:] else ()
        axes = labels.array.get_axis_num(labels.along)
        return Layout(
            labels.shape,
            axes,
            grid,
            counts,
            None if names is None else names.values,
            quantity=Quantity.of(self.measured),
        )

    @property
    def measured(self) -> Any:
        """The labelled array, with its name only if the file's axes are declared too, as a variable's are."""
        return self.labels.dated if any(self.labels.declared) else self.labels.dated.rename(None)

    def dense(self, part: slice) -> np.ndarray:
        block = self.values[part]
        return (block.toarray() if scipy.sparse.issparse(block) else block).reshape(-1, *self.labels.shape)


def read_input(runner: Runner, choice: SampleChoice) -> Input:
    """It is read once. What was taken, and what a sample is, are printed."""
    runner.reader.sample_choice = choice
    choice.has_range = any(getattr(runner.reader, name) != value for name, value in runner.reader.selects_all.items())
    notes: list[str] = []
    values = spooled(block.values for block in runner.blocks(notes))
    whole = runner.join.labelled()
    if isinstance(values, list):
        values = _sparse_rows(values, whole)
    labels = choice.of_whole(whole)
    if labels.along != whole.along:
        values = _along_other_axes(whole, values, labels)
    data = Input(labels, values, _description(labels, scipy.sparse.issparse(values)), condensed(notes))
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
    long = [dim for dim in sizes if sizes[dim] > 1]
    along = [str(dim) if is_named(dim) else f"axis {labels.array.get_axis_num(dim)}" for dim in labels.along]
    each = f"one at each index of {' and '.join(along)}"
    if labels.new_axis and along == ["sample"]:
        each = "one for each file or matrix"
    elif len(long) == 2 and labels.along == (long[0],) and (long[0] == "row" or not is_named(long[0])):
        each = "its rows"
    counted = f"{labels.count:,} sample{'s' * (labels.count > 1)} of {'×'.join(map(str, labels.shape))}"
    return [f"{array} of {sides}", f"{counted}: {each} (--sample_axis)"]


def read_weights(given: str | None, data: Input) -> np.ndarray | None:
    """In a sample's shape. For colour frames, a file may hold one weight for each pixel."""
    if given is None:
        return None
    shape = data.labels.shape
    grid = Labels.of(data.labels.array, data.labels.along)
    values = grid.areas() if given == "area" else np.asarray(read_npy(Path(given).expanduser()))
    if values is None:
        raise InputError("--weights area needs a latitude among the features' coordinates. Give a .npy file instead.")
    if data.labels.is_colour and values.shape == shape[:2]:
        values = values[..., None]
    return data.layout.per_feature(values)
