"""A fitted PCA as the tensors and plain values of a checkpoint. The names of its parts' fields are the file format."""

import dataclasses
import importlib
import io
from typing import Any

import numpy as np
import torch

from lsketch import checkpoint
from lsketch.checkpoint import FilePath
from lsketch.errors import CheckpointError, InputError
from lsketch.operators.missing import Fill
from lsketch.pca.centring import Centring, Options
from lsketch.pca.fitted import Fitted
from lsketch.pca.fitting import Modes
from lsketch.pca.labels import Labels
from lsketch.pca.layout import Layout
from lsketch.pca.moments import Moments
from lsketch.pca.quantity import Quantity
from lsketch.pca.summary import Summary
from lsketch.solvers.base import Bounds

_TYPES = (Bounds, Centring, Fitted, Labels, Layout, Modes, Moments, Options, Quantity, Summary)
_PARTS = {part.__name__: part for part in _TYPES}
_TICKS = "microseconds since 2000-01-01"
_STATE = ("_found", "_layout", "n_features_in_", "feature_names_in_")


def save(pca: Any, path: FilePath, layout: Layout | None = None, **more: Any) -> None:
    """`layout` describes values that were fitted bare. `more` are further plain entries."""
    pca._found.settled()
    state = {name: getattr(pca, name) for name in _STATE if hasattr(pca, name)}
    state["_layout"] = layout = layout or pca._layout
    parameters = pca.get_params() | ({} if layout is pca._layout else {"sample_axis": layout.axis})
    if labels := layout.labels:  # a stacked dimension's tuples only repeat its levels
        plain = {name: each for name, each in labels.coordinates.items() if not isinstance(each.values.flat[0], tuple)}
        state["_layout"] = dataclasses.replace(layout, labels=dataclasses.replace(labels, coordinates=plain))
    if not isinstance(pca.weights, str | None):
        parameters["weights"] = pca._found.centring.options.scales.square().reshape(layout.shape).numpy()
    if isinstance(pca.random_state, np.random.RandomState):
        parameters["random_state"] = None
    entry = {"format_version": checkpoint.FORMAT_VERSION, "pca": _encoded([parameters, state]), **more}
    checkpoint.write(path, {"lsketch": entry})


def restore(kind: Any, content: dict[str, Any], path: FilePath) -> Any:
    if "pca" not in content["lsketch"]:
        raise CheckpointError(f"{path} holds no PCA. Open it with lsketch.load, or give a file from PCA.save.")
    try:
        parameters, state = _decoded(content["lsketch"]["pca"])
        pca = kind(**parameters)
        vars(pca).update({name: state[name] for name in _STATE if name in state})
        pca.mean_.reshape(pca._layout.shape)
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise CheckpointError(f"{path} is damaged ({error}). Restore it from a copy, or fit again.") from error
    return pca


def for_bare_samples(pca: Any, fill: Fill) -> Layout:
    """Make it take plain samples along the first axis, with `fill` for gaps. Returns what the samples must be like."""
    layout, centring = pca._layout, pca._found.centring
    if centring.options.fill not in (None, fill):
        raise InputError(f"The PCA fills gaps with {pca.fill}, which cannot change. Leave data.fill out.")
    pca._found.centring = dataclasses.replace(centring, options=centring.options._replace(fill=fill))
    pca._layout = Layout(layout.shape, None, None)
    names = vars(pca).pop("feature_names_in_", layout.names)
    if names is None or layout.labels:
        return layout
    samples, features = ("column", "row") if layout.axes[0] % 2 else ("row", "column")
    named: dict[Any, Any] = {features: importlib.import_module("xarray").Variable(features, names)}
    return dataclasses.replace(layout, labels=Labels(samples, (features,), named, None, {}))


def _encoded(value: Any) -> Any:
    """Whatever has parts becomes a list: the name of its type, and then those."""
    name = type(value).__name__
    if type(value) in _PARTS.values():
        fields = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return [name, {field: _encoded(getattr(value, field)) for field in fields}]
    if isinstance(value, dict):
        return ["dict", *map(_encoded, value.items())]
    if isinstance(value, list | tuple | range):
        return ["list" if isinstance(value, list) else "tuple", *map(_encoded, value)]
    if hasattr(value, "set_dims"):
        if calendar := getattr(value.values.flat[0], "calendar", None):
            dates = importlib.import_module("cftime").date2num(value.values, _TICKS, calendar)
            return ["dates", calendar, *map(_encoded, (value.dims, np.asarray(dates), value.attrs))]
        return ["coordinate", *map(_encoded, (value.dims, value.values, value.attrs))]
    if isinstance(value, np.ndarray):
        stream = io.BytesIO()
        np.save(stream, np.vectorize(str)(value) if value.dtype.hasobject else value, allow_pickle=False)
        content = torch.frombuffer(stream.getbuffer(), dtype=torch.uint8)
        return ["objects" if value.dtype.hasobject else "array", content]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, torch.Tensor | torch.dtype | int | float | None) else str(value)


def _decoded(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    name, *parts = value
    if name in _PARTS:
        return _PARTS[name](**{field: _decoded(part) for field, part in parts[0].items()})
    if name in ("array", "objects"):
        array = np.load(io.BytesIO(parts[0].numpy()), allow_pickle=False)
        return array.astype(object) if name == "objects" else array
    if name == "dates":
        calendar, dims, ticks, attributes = map(_decoded, parts)
        dates = importlib.import_module("cftime").num2date(ticks, _TICKS, calendar)
        return importlib.import_module("xarray").Variable(dims, dates, attributes)
    if name == "coordinate":
        return importlib.import_module("xarray").Variable(*map(_decoded, parts))
    return {"dict": dict, "list": list, "tuple": tuple}[name](map(_decoded, parts))
