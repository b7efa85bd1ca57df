"""What an xarray DataArray's names and coordinates mean for PCA. xarray is never imported."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from lsketch.errors import InputError
from lsketch.operators.declared import time_axes

MODE = "mode"
_DEGREES_NORTH = ("degrees_north", "degree_north", "degrees_n", "degree_n")


def is_labelled(X: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(X, xarray.DataArray)


def as_tuple(axes: Any) -> tuple[Any, ...]:
    return tuple(axes) if isinstance(axes, list | tuple | range) else (axes,)


def axis_numbers(given: Any, names: Sequence[Hashable], option: str = "sample_axis") -> tuple[int, ...]:
    """Of one axis or several, each given by its number or its name."""
    count = len(names)

    def number(axis: Any) -> int | None:
        if isinstance(axis, Integral) and -count <= int(axis) < count:
            return int(axis) % count
        return names.index(axis) if isinstance(axis, Hashable) and axis in names else None

    numbers = [number(axis) for axis in as_tuple(given)]
    known = tuple(dict.fromkeys(number for number in numbers if number is not None))
    if not 0 < len(known) == len(numbers) < max(count, 2):
        raise InputError(
            f"{option} is {given!r}, but the axes are {', '.join(map(str, names))}. Give one or several of them, each "
            "once, by name or by number from 0, and leave one for the features."
        )
    return known


def time_dimensions(X: Any) -> list[Hashable]:
    """Those that are called time or hold dates; or else those that anything else marks as time."""
    plain = [name for name in X.dims if str(name).lower() == "time" or X[name].dtype.kind == "M"]
    return plain or [X.dims[axis.number] for axis in time_axes(X)]


def sample_dimensions(X: Any, sample_axis: Any) -> tuple[Hashable, ...]:
    if sample_axis is not None:
        return tuple(X.dims[axis] for axis in axis_numbers(sample_axis, X.dims))
    if len(times := time_dimensions(X)) != 1:
        raise InputError(f"X has the dimensions {X.dims}, and no single one is time. Name one as sample_axis.")
    return tuple(times)


def is_latitude(name: Hashable, coordinate: Any) -> bool:
    return (
        str(name).lower() in ("lat", "latitude")
        or str(coordinate.attrs.get("standard_name")) in ("latitude", "grid_latitude")
        or str(coordinate.attrs.get("units")).lower() in _DEGREES_NORTH
    )


def is_same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two coordinates agree, although one may have been stored in single precision."""
    if ours.shape != theirs.shape:
        return False
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if "f" in kinds and kinds <= {*"iuf"}:
        rounding = max(np.finfo(values.dtype).eps for values in (ours, theirs) if values.dtype.kind == "f")
        return np.allclose(ours, theirs, 0, 2 * rounding * np.nan_to_num(np.abs(ours)).max(), equal_nan=True)
    return np.array_equal(ours, theirs) or [*map(str, ours.flat)] == [*map(str, theirs.flat)]


def _coordinates(X: Any, dimensions: Sequence[Hashable]) -> dict[Hashable, Any]:
    """Those that vary along these dimensions and no others."""
    own = {name: each.variable for name, each in X.coords.items() if each.dims and {*each.dims} <= {*dimensions}}
    return {name: each.compute() for name, each in own.items()}


@dataclass(frozen=True)
class Labels:
    """Of the fitted features. `samples` names the other dimension, or several."""

    samples: Any
    dimensions: tuple[Hashable, ...]
    coordinates: dict[Hashable, Any]
    name: Hashable | None
    attributes: dict[str, Any]

    @classmethod
    def of(cls, X: Any, samples: Sequence[Hashable]) -> Labels:
        dimensions = tuple(name for name in X.dims if name not in samples)
        attributes = {key: X.attrs[key] for key in ("units", "long_name", "standard_name") if key in X.attrs}
        return cls(tuple(samples), dimensions, _coordinates(X, dimensions), X.name, attributes)

    def other_dimensions(self, X: Any) -> tuple[Hashable, ...]:
        others = tuple(name for name in X.dims if name not in self.dimensions)
        if not others or not {*self.dimensions} <= {*X.dims}:
            raise InputError(f"X has the dimensions {X.dims}. It needs {self.dimensions}, and one for its samples.")
        return as_tuple(self.samples) if {*others} == {*as_tuple(self.samples)} else others

    def ordered(self, X: Any) -> Any:
        """X with its features in the fitted order. Transposing an array that is still in its file takes memory."""
        self._require_same_grid(X, "X")
        is_in_order = tuple(name for name in X.dims if name in self.dimensions) == self.dimensions
        return X if is_in_order else X.transpose(..., *self.dimensions)

    def broadcast(self, weights: Any) -> np.ndarray:
        if not {*weights.dims} <= {*self.dimensions}:
            raise InputError(f"The weights have the dimensions {weights.dims}, and a sample has {self.dimensions}.")
        self._require_same_grid(weights, "weights")
        return weights.variable.set_dims(self.dimensions).values

    def areas(self) -> np.ndarray | None:
        """The cosine of the latitude, if there is one. On a rotated grid, cells shrink with the grid's own."""
        latitudes = [each for name, each in self.coordinates.items() if is_latitude(name, each)]
        if not latitudes:
            return None
        latitude = min(latitudes, key=lambda each: each.ndim)
        angles = latitude.set_dims(self.dimensions).values.astype(np.float64)
        return np.cos(angles if str(latitude.attrs.get("units")).startswith("rad") else np.deg2rad(angles)).clip(0)

    def difference(self, X: Any) -> Hashable | None:
        """The name of a coordinate in which X's features differ."""
        theirs = _coordinates(X, self.dimensions)
        for name, own in self.coordinates.items():
            other = theirs.get(name, own)
            if {*other.dims} != {*own.dims} or not is_same(own.values, other.transpose(*own.dims).values):
                return name
        return None

    def _require_same_grid(self, X: Any, what: str) -> None:
        if (name := self.difference(X)) is not None:
            raise InputError(f"The coordinate {name!r} of {what} differs from the fitted one. Put both on one grid.")

    def modes(self, values: np.ndarray) -> Any:
        return _array(values, (MODE, *self.dimensions), {MODE: np.arange(len(values)), **self.coordinates}, "modes")

    def fields(self, values: np.ndarray, scores: Any) -> Any:
        count = values.ndim - len(self.dimensions)
        along = scores.dims[:-1] if is_labelled(scores) else as_tuple(self.samples)
        along = along if len(along) == count else tuple(f"sample_{axis}" for axis in range(count))
        coordinates = _coordinates(scores, along) if is_labelled(scores) else {}
        return _array(values, (*along, *self.dimensions), coordinates | self.coordinates, self.name, self.attributes)


def labelled_scores(values: np.ndarray, X: Any, along: Sequence[Hashable]) -> Any:
    coordinates = {**_coordinates(X, along), MODE: np.arange(values.shape[1])}
    return _array(values.reshape(*(X.sizes[name] for name in along), -1), (*along, MODE), coordinates, "scores")


def with_modes_last(scores: Any) -> tuple[Any, list[Any] | None]:
    """And the numbers of those modes, where a DataArray has them."""
    if not is_labelled(scores) or MODE not in (*scores.coords, *scores.dims):
        return scores, None
    scores = scores.transpose(..., MODE) if MODE in scores.dims else scores.expand_dims(MODE, -1)
    return scores, scores[MODE].values.tolist()


def _array(values: np.ndarray, dimensions: Any, coordinates: Any, name: Any, attributes: Any = None) -> Any:
    return sys.modules["xarray"].DataArray(values, coordinates, dimensions, name, attributes)
