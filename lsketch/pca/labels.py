"""What an xarray DataArray's names and coordinates mean for PCA. xarray is never imported."""

from __future__ import annotations

import re
import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from lsketch.errors import InputError
from lsketch.operators.foreign import time_axes

MODE = "mode"
_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", "orientation")
_GEOGRAPHIC = {"latitude": "degrees?_n(orth)?", "longitude": "degrees?_e(ast)?"}  # with their units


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


def sample_dims(X: Any, sample_axis: Any) -> tuple[Hashable, ...]:
    if sample_axis is not None:
        return tuple(X.dims[axis] for axis in axis_numbers(sample_axis, X.dims))
    if len(times := time_dimensions(X)) != 1:
        raise InputError(f"X has the dimensions {X.dims}, and no single one is time. Name one as sample_axis.")
    return tuple(times)


def geographic(name: Hashable, coordinate: Any) -> str | None:
    """Whether it is a "latitude" or a "longitude"."""
    standard_name, units = (str(coordinate.attrs.get(key)).lower() for key in ("standard_name", "units"))
    for role, degrees in _GEOGRAPHIC.items():
        is_called_so = str(name).lower() in (role, role[:3]) or standard_name in (role, f"grid_{role}")
        if is_called_so or re.fullmatch(degrees, units):
            return role
    return None


def is_same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two coordinates agree, although one may have been stored in single precision."""
    if ours.shape != theirs.shape:
        return False
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if "f" in kinds and kinds <= {*"iuf"}:
        rounding = max(np.finfo(values.dtype).eps for values in (ours, theirs) if values.dtype.kind == "f")
        return np.allclose(ours, theirs, 0, 2 * rounding * np.nan_to_num(np.abs(ours)).max(), equal_nan=True)
    return np.array_equal(ours, theirs) or [*map(str, ours.flat)] == [*map(str, theirs.flat)]


def is_same_along(dims: Sequence[Hashable], ours: Any, theirs: Any) -> bool:
    """`is_same` for xarray's variables, of which the second must lie along `dims`, in any order."""
    return {*theirs.dims} == {*dims} and is_same(ours.values, theirs.transpose(*dims).values)


def coordinates_along(X: Any, dimensions: Sequence[Hashable]) -> dict[Hashable, Any]:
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
        attributes = {key: X.attrs[key] for key in _KEPT_ATTRIBUTES if key in X.attrs}
        return cls(tuple(samples), dimensions, coordinates_along(X, dimensions), X.name, attributes)

    def other_dimensions(self, X: Any) -> tuple[Hashable, ...]:
        others = tuple(name for name in X.dims if name not in self.dimensions)
        if not others or not {*self.dimensions} <= {*X.dims}:
            raise InputError(f"X has the dimensions {X.dims}. It needs {self.dimensions}, and one for its samples.")
        return as_tuple(self.samples) if {*others} == {*as_tuple(self.samples)} else others

    def ordered(self, X: Any) -> Any:
        """X with its features in the fitted order. Transposing an array that is still in its file takes memory."""
        self.require_same_grid(X, "X")
        is_in_order = tuple(name for name in X.dims if name in self.dimensions) == self.dimensions
        return X if is_in_order else X.transpose(..., *self.dimensions)

    def broadcast(self, weights: Any) -> np.ndarray:
        if not {*weights.dims} <= {*self.dimensions}:
            raise InputError(f"The weights have the dimensions {weights.dims}, and a sample has {self.dimensions}.")
        self.require_same_grid(weights, "weights")
        return weights.variable.set_dims(self.dimensions).values

    def areas(self) -> np.ndarray | None:
        """The cosine of the latitude, if there is one. On a rotated grid, cells shrink with the grid's own."""
        latitudes = [each for name, each in self.coordinates.items() if geographic(name, each) == "latitude"]
        if not latitudes:
            return None
        latitude = min(latitudes, key=lambda each: each.ndim)
        angles = latitude.set_dims(self.dimensions).values.astype(np.float64)
        degrees = np.rad2deg(angles) if str(latitude.attrs.get("units")).startswith("rad") else angles
        if (np.abs(degrees).round() > 90).any():
            raise InputError(
                "Area weights need latitudes from -90° to 90°. Convert them, or give the weights as numbers."
            )
        return np.cos(np.deg2rad(degrees)).clip(0)

    def difference(self, X: Any, dimensions: Sequence[Hashable] = ()) -> Hashable | None:
        """The name of a coordinate in which X's features differ. They may lie along `dimensions` of other names."""
        their_name = dict(zip(self.dimensions, dimensions or self.dimensions, strict=True))
        theirs = coordinates_along(X, dimensions or self.dimensions)
        by_role = {(geographic(name, each), each.ndim): each for name, each in theirs.items() if geographic(name, each)}
        for name, own in self.coordinates.items():
            other = theirs.get(name, by_role.get((geographic(name, own), own.ndim)))
            dims = [their_name[dim] for dim in own.dims]
            if other is not None and not is_same_along(dims, own, other):
                return name
        return None

    def require_same_grid(self, X: Any, what: str) -> None:
        if (name := self.difference(X)) is not None:
            raise InputError(f"The coordinate {name!r} of {what} differs from the fitted one. Put both on one grid.")

    def require_grid_of(self, other: Labels) -> None:
        shared = self.coordinates.keys() & other.coordinates.keys()
        pairs = [(self.coordinates[name], other.coordinates[name]) for name in shared]
        if self.dimensions != other.dimensions or not all(
            is_same_along(ours.dims, ours, theirs) for ours, theirs in pairs
        ):
            raise InputError("The PCAs' samples have other dimensions or coordinates. Put both on one grid.")

    def modes(self, values: np.ndarray) -> Any:
        mode = f"pca_{MODE}" if MODE in self.dimensions else MODE  # only the command fits such features
        return _array(values, (mode, *self.dimensions), {mode: np.arange(len(values)), **self.coordinates}, "modes")

    def fields(self, values: np.ndarray, scores: Any) -> Any:
        count = values.ndim - len(self.dimensions)
        along = scores.dims[:-1] if is_labelled(scores) else as_tuple(self.samples)
        along = along if len(along) == count else tuple(f"sample_{axis}" for axis in range(count))
        coordinates = coordinates_along(scores, along) if is_labelled(scores) else {}
        return _array(values, (*along, *self.dimensions), coordinates | self.coordinates, self.name, self.attributes)


def labelled_scores(values: np.ndarray, X: Any, along: Sequence[Hashable]) -> Any:
    coordinates = {**coordinates_along(X, along), MODE: np.arange(values.shape[1])}
    return _array(values.reshape(*(X.sizes[name] for name in along), -1), (*along, MODE), coordinates, "scores")


def with_modes_last(scores: Any) -> tuple[Any, list[Any] | None]:
    """And the numbers of those modes, where a DataArray or the columns' names have them."""
    names = [re.fullmatch(r"pca(\d+)", str(name)) for name in getattr(scores, "columns", ())]
    if names and all(names):
        return scores, [int(name[1]) for name in names if name]
    if not is_labelled(scores) or MODE not in (*scores.coords, *scores.dims):
        return scores, None
    scores = scores.transpose(..., MODE) if MODE in scores.dims else scores.expand_dims(MODE, -1)
    return scores, scores[MODE].values.tolist()


def _array(values: np.ndarray, dimensions: Any, coordinates: Any, name: Any, attributes: Any = None) -> Any:
    return sys.modules["xarray"].DataArray(values, coordinates, dimensions, name, attributes)
