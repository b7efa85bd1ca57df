"""A PCA's scores and loadings under the data's own labels, as rows for the report and for CSV files."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from lsketch.evaluation.results import as_csv
from lsketch.formats.labelled import Dims, is_named
from lsketch.operators.foreign import time_axes

_MOST_LOADINGS = 5


def own_labels(array: xr.DataArray, dim: Any) -> xr.DataArray | None:
    """The axis's own coordinate, or else another that lies along it: dates first."""
    along = [each for each in array.coords.values() if each.dims == (dim,)]
    return min(along, key=lambda each: (each.name != dim, not is_dated(each)), default=None)


def is_dated(labels: xr.DataArray) -> bool:
    return labels.dtype.kind == "M" or hasattr(labels.values.flat[0], "timetuple")


def is_text(labels: xr.DataArray | None) -> bool:
    return labels is not None and labels.dtype.kind in "OUT" and not is_dated(labels)


def is_time(array: xr.DataArray, dim: Any) -> bool:
    return array.get_axis_num(dim) in [axis.number for axis in time_axes(array)]


def title_of(array: xr.DataArray, dim: Any) -> str:
    labels = own_labels(array, dim)
    if labels is None:
        return str(dim) if is_named(dim) else f"index along axis {array.get_axis_num(dim)}"
    units = str(labels.attrs.get("units", "")).replace("degrees_north", "°N").replace("degrees_east", "°E")
    return f"{labels.attrs.get('long_name', labels.name)}{f' ({units})' if units else ''}"


def as_words(labels: Any) -> list[str]:
    """Dates lose the hours that none of them has."""
    values = np.ravel(labels)
    if values.dtype.kind == "M":
        exact = (unit for unit in ("D", "m", "s", "ms") if (values.astype(f"M8[{unit}]") == values).all())
        unit: Any = next(exact, "auto")
        return [word.replace("T", " ") for word in np.datetime_as_string(values, unit).tolist()]
    if values.dtype.kind == "f":
        return [f"{value:.{np.finfo(values.dtype).precision}g}" for value in values.tolist()]
    return [str(value).removesuffix(" 00:00:00") for value in values.tolist()]


def place(array: xr.DataArray, dims: Dims, index: int) -> str:
    """In words, where along these axes a sample or a feature is."""
    words = []
    for dim, at in zip(dims, np.unravel_index(index, [array.sizes[dim] for dim in dims]), strict=True):
        labels = own_labels(array, dim)
        if labels is None:
            words.append(f"{dim if is_named(dim) else 'index'} {at}")
        elif labels.dtype.kind in "iuf":
            value = labels.values[at]
            shown = value if labels.dtype.kind in "iu" else f"{value:.6g}"
            words.append(
                f"{labels.attrs.get('long_name', labels.name)} {shown} {labels.attrs.get('units', '')}".strip()
            )
        else:
            words += as_words(labels.values[at])
    return ", ".join(words)


def largest_loadings(array: xr.DataArray, features: Any, modes: np.ndarray) -> list[list[str]]:
    """A row for each mode."""
    labels = own_labels(array, features)
    names = np.arange(array.sizes[features]) if labels is None else labels.values
    is_measured = names.dtype.kind == "f"
    rows = []
    for number, mode in enumerate(np.nan_to_num(modes)):
        largest = np.argsort(-np.abs(mode), kind="stable")[:_MOST_LOADINGS]
        words = [f"{value:.6g}" for value in names[largest]] if is_measured else as_words(names[largest])
        rows.append([str(number), *(f"{word} ({mode[at]:+.2f})" for word, at in zip(words, largest, strict=True))])
    return rows


def as_labelled_csv(array: xr.DataArray, dims: Dims, values: np.ndarray) -> str:
    """A row for each index of these axes: all its labels, and a value for each mode."""
    sizes = {dim: array.sizes[dim] for dim in dims}
    columns = {dim: xr.Variable(dim, np.arange(sizes[dim])) for dim in dims if own_labels(array, dim) is None}
    columns |= {name: each.variable for name, each in array.coords.items() if each.dims and {*each.dims} <= {*dims}}
    columns = dict(sorted(columns.items(), key=lambda column: column[0] not in dims))
    titles = [str(each.attrs.get("long_name", name)) for name, each in columns.items()]
    labels = [_cells(each.set_dims(sizes).values) for each in columns.values()]
    rows = ([*own, *row] for *own, row in zip(*labels, values, strict=True))
    return as_csv([[*titles, *(f"mode {mode}" for mode in range(values.shape[1]))]]) + as_csv(rows)


def _cells(labels: np.ndarray) -> Sequence[Any]:
    """Numbers stay numbers, or a negative one would be taken for a formula."""
    return list(labels.ravel()) if labels.dtype.kind in "iuf" else as_words(labels)
