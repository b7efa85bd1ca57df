"""What the names and coordinates of an array mean, and aligning two sets of them. xarray is never imported."""

from __future__ import annotations

import re
import sys
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from lsketch.errors import InputError
from lsketch.operators.foreign import attributes_of, time_axes

# A Series' or a data frame's labels by the axis' number; or a DataArray's by name, with its dimensions under None.
Order = dict[Hashable, Any]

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
    standard_name, units = (str(attributes_of(coordinate).get(key)).lower() for key in ("standard_name", "units"))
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


def order_of(sample: Any, without: Sequence[Hashable] = ()) -> Order:
    if not is_labelled(sample):
        return dict(enumerate(map(np.asarray, sample.axes))) if hasattr(sample, "reindex") else {}
    dims = tuple(dim for dim in sample.dims if dim not in without)
    return {None: dims, **{name: each.values for name, each in coordinates_along(sample, dims).items()}}


def is_reordered(ours: Order, theirs: Order) -> bool:
    """Tell whether they have the same labels in another order. Those under a key that `ours` lacks may be any."""
    for key, labels in theirs.items():
        pairs = [(np.asarray(own), np.asarray(labels)) for own in ([ours[key]] if key in ours else ours.values())]
        if not any(is_same(*pair) for pair in pairs) and any(_have_same_entries(*pair) for pair in pairs):
            return True
    return False


def _have_same_entries(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return ours.size == theirs.size and sorted(map(str, ours.flat)) == sorted(map(str, theirs.flat))


def _places(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Find each wanted label's index, or -1. Only their order tells labels that repeat apart."""
    if len(wanted) == len(among) == len(np.unique(wanted.astype(str))) and wanted.dtype.kind == among.dtype.kind == "f":
        by_rank = among.argsort()[wanted.argsort().argsort()]
        if is_same(among[by_rank], wanted):
            return by_rank
    shared = np.flatnonzero(np.isin(among.astype(str), wanted.astype(str)))
    if is_same(among[shared], wanted):
        return shared
    places = {str(label): at for at, label in enumerate(among)}
    return np.array([places.get(str(label), -1) for label in wanted])


class Alignment(NamedTuple):
    """How to put an array into the order of other labels.

    Attributes:
        dimensions: the array's own, in that order. Empty if they are not as many.
        indexers: what `isel` takes.
        difference: in words, what no reordering mends.
    """

    dimensions: tuple[Hashable, ...]
    indexers: dict[Hashable, Any]
    difference: str


@dataclass(frozen=True)
class Labels:
    """The labels of a sample's features. `samples` names the other dimension, or several."""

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

    def align(self, other: Labels, may_select: bool = False) -> Alignment:
        """Match `other`'s axes and labels with these. If it `may_select`, `other` can have further labels."""
        their_name = self._counterparts(other)
        index: dict[Hashable, Any] = {}
        differences = []
        for name, dim in their_name.items():
            pairs = [(name, dim), *((key, key) for key, each in self.coordinates.items() if each.dims == (name,))]
            pairs = [(own, key) for own, key in pairs if own in self.coordinates and key in other.coordinates]
            if not pairs or other.coordinates[pairs[0][1]].dims != (dim,):
                continue
            wanted, among = self.coordinates[pairs[0][0]].values, other.coordinates[pairs[0][1]].values
            if is_same(wanted, among):
                continue
            places = _places(wanted, among)
            matches = np.isin(among.astype(str), among[places].astype(str)).sum()
            if places.min() < 0:
                differences.append(f"other labels along {dim}: none is {str(wanted[places.argmin()])[:40]!r}")
            elif not len(wanted) == len({*places}) == matches:
                differences.append(f"labels along {dim} that repeat, in another order")
            elif may_select or len(wanted) == len(among):
                is_reversed = np.array_equal(places[::-1], np.arange(len(among)))  # a slice copies nothing
                index[dim] = slice(None, None, -1) if is_reversed else places
        differences += self._differences(other, their_name, index)
        return Alignment(tuple(their_name.values()), index, differences[0] if differences else "")

    def _counterparts(self, other: Labels) -> dict[Hashable, Hashable]:
        """Pair the dimensions by their names, or else by their meanings, or else in their order."""
        if {*other.dimensions} <= {*self.dimensions}:
            return {dim: dim for dim in self.dimensions if dim in other.dimensions}
        if len(self.dimensions) != len(other.dimensions):
            return {}
        ours, theirs = ({each._meaning(dim): dim for dim in each.dimensions} for each in (self, other))
        if ours.keys() == theirs.keys() and len(ours) == len(self.dimensions):
            return {dim: theirs[meaning] for meaning, dim in ours.items()}
        return dict(zip(self.dimensions, other.dimensions, strict=True))

    def _meaning(self, dim: Hashable) -> str:
        """Give one name to lat, Latitude, and any other axis in degrees north."""
        return geographic(dim, self.coordinates.get(dim)) or str(dim).lower()

    def _differences(self, other: Labels, their_name: dict[Any, Any], index: dict[Any, Any]) -> Iterator[str]:
        theirs = other.coordinates
        by_role = {(geographic(name, each), each.ndim): each for name, each in theirs.items() if geographic(name, each)}
        for name, own in self.coordinates.items():
            match = theirs.get(name, by_role.get((geographic(name, own), own.ndim)))
            if match is None:
                continue
            if not is_same_along([*map(their_name.get, own.dims)], own, match.isel(index, missing_dims="ignore")):
                yield f"other labels {name!r}"
            if len({str(each.attrs["crs"]) for each in (own, match) if "crs" in each.attrs}) > 1:
                yield f"the projection {match.attrs['crs']}, not {own.attrs['crs']}"
        if len({str(each.attributes["orientation"]) for each in (self, other) if "orientation" in each.attributes}) > 1:
            yield f"the orientation {other.attributes['orientation']}, not {self.attributes['orientation']}"

    def ordered(self, X: Any, what: str = "X") -> Any:
        """Put X's features into this order. Transposing an array that is still in its file takes memory."""
        dimensions, index, difference = self.align(Labels.of(X, [dim for dim in X.dims if dim not in self.dimensions]))
        if difference:
            raise InputError(f"Beside the fitted samples, {what} has {difference}. Put both on one grid.")
        X = X.isel(index) if index else X
        return X if tuple(dim for dim in X.dims if dim in dimensions) == dimensions else X.transpose(..., *dimensions)

    def require_same(self, other: Labels, what: str) -> None:
        """Refuse labels that would have to be aligned, where the values cannot be."""
        _, index, difference = self.align(other)
        if index or difference:
            found = difference or "its labels in another order"
            raise InputError(f"Beside the fitted samples, {what} has {found}. Put both on one grid.")

    def broadcast(self, weights: Any) -> np.ndarray:
        if not {*weights.dims} <= {*self.dimensions}:
            raise InputError(f"The weights have the dimensions {weights.dims}, and a sample has {self.dimensions}.")
        return self.ordered(weights, "weights").variable.set_dims(self.dimensions).values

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
