"""An xarray DataArray's names and coordinates, kept while its values are worked on. xarray is never imported."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from lsketch.errors import InputError

MODE = "mode"


def is_labelled(X: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(X, xarray.DataArray)


def sample_dimension(X: Any, sample_axis: Hashable | None) -> Hashable:
    if isinstance(sample_axis, Integral) and -X.ndim <= int(sample_axis) < X.ndim:
        return X.dims[int(sample_axis)]
    if sample_axis is not None:
        if sample_axis not in X.dims:
            raise InputError(f"sample_axis is {sample_axis!r}, but X has the dimensions {X.dims}. Name one of them.")
        return sample_axis
    times = [name for name in X.dims if str(name).lower() == "time" or X[name].dtype.kind == "M"]
    if len(times) != 1:
        raise InputError(f"X has the dimensions {X.dims}, and no single one is time. Name one as sample_axis.")
    return times[0]


def _coordinates(X: Any, dimensions: set[Hashable]) -> dict[Hashable, Any]:
    """Those that vary along these dimensions and no others."""
    return {
        name: each.variable.compute() for name, each in X.coords.items() if each.dims and {*each.dims} <= dimensions
    }


@dataclass(frozen=True)
class Labels:
    """Of the fitted features."""

    samples: Hashable
    dimensions: tuple[Hashable, ...]
    coordinates: dict[Hashable, Any]
    name: Hashable | None
    attributes: dict[str, Any]

    @classmethod
    def of(cls, X: Any, samples: Hashable) -> Labels:
        dimensions = tuple(name for name in X.dims if name != samples)
        if MODE in X.dims:
            raise InputError(f"X has a dimension named {MODE!r}, as the results have. Rename it.")
        attributes = {key: X.attrs[key] for key in ("units", "long_name", "standard_name") if key in X.attrs}
        return cls(samples, dimensions, _coordinates(X, {*dimensions}), X.name, attributes)

    def other_dimension(self, X: Any) -> Hashable:
        others = [name for name in X.dims if name not in self.dimensions]
        if len(others) != 1 or X.ndim != len(self.dimensions) + 1:
            raise InputError(f"X has the dimensions {X.dims}. It needs {self.dimensions}, and one for its samples.")
        return others[0]

    def ordered(self, X: Any, along: Hashable) -> Any:
        """X with its features in the fitted order. Transposing an array that is still in its file takes memory."""
        self._require_same_grid(X, "X")
        is_in_order = tuple(name for name in X.dims if name != along) == self.dimensions
        return X if is_in_order else X.transpose(along, *self.dimensions)

    def broadcast(self, weights: Any) -> np.ndarray:
        if not {*weights.dims} <= {*self.dimensions}:
            raise InputError(f"The weights have the dimensions {weights.dims}, and a sample has {self.dimensions}.")
        self._require_same_grid(weights, "weights")
        missing = [name for name in self.dimensions if name not in weights.dims]
        return np.asarray(weights.expand_dims(missing).transpose(*self.dimensions))

    def _require_same_grid(self, X: Any, what: str) -> None:
        for name in X.dims:
            if name in self.coordinates and name in X.coords and not X[name].variable.equals(self.coordinates[name]):
                raise InputError(
                    f"The coordinate {name!r} of {what} differs from the fitted one. Put both on one grid."
                )

    def modes(self, values: np.ndarray) -> Any:
        return _array(values, (MODE, *self.dimensions), {MODE: np.arange(len(values)), **self.coordinates}, "modes")

    def fields(self, values: np.ndarray, scores: Any) -> Any:
        first = scores.dims[0] if is_labelled(scores) else self.samples
        along = _coordinates(scores, {first}) if is_labelled(scores) else {}
        return _array(values, (first, *self.dimensions), along | self.coordinates, self.name, self.attributes)


def labelled_scores(values: np.ndarray, X: Any, along: Hashable) -> Any:
    return _array(values, (along, MODE), {**_coordinates(X, {along}), MODE: np.arange(values.shape[1])}, "scores")


def in_mode_order(scores: Any) -> Any:
    if not is_labelled(scores) or MODE not in scores.dims:
        return scores
    scores = scores.transpose(..., MODE)
    if MODE not in scores.coords:
        return scores
    if sorted(scores[MODE].values.tolist()) != list(range(scores.sizes[MODE])):
        raise InputError("The scores need every mode from 0 on. To leave one out, set its scores to zero.")
    return scores.sortby(MODE)


def _array(values: np.ndarray, dimensions: Any, coordinates: Any, name: Any, attributes: Any = None) -> Any:
    return sys.modules["xarray"].DataArray(values, coordinates, dimensions, name, attributes)
