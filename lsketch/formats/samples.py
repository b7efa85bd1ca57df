"""Which axes of an input are its samples, for PCA; and keeping all of them on one grid."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from lsketch.errors import InputError, warn_caller
from lsketch.formats.failures import quoted
from lsketch.formats.labelled import Dims, Labelled, is_named
from lsketch.pca.labels import Labels, as_tuple, axis_numbers, geographic, is_same, time_dimensions
from lsketch.pca.quantity import are_other_variables, other_units

_TIME_NAMES = ("time", "t", "valid_time", "frame")  # checkpoints rely on these very names
_PLACE_NAME = re.compile(r"[nr]?(x|y|lat|lon)c?|latitude|longitude|[ij]|south_north|west_east|height|width", re.I)
_DEPTH_NAME = re.compile(r"[zk]|p?lev(el)?|depth\w?|altitude|pressure(_level)?|bottom_top", re.IGNORECASE)


def named_time(part: Labelled) -> Dims:
    """The axis that counts matrices by default, if exactly one has such a name."""
    found = [dim for dim, name in zip(part.array.dims, part.declared, strict=False) if name.lower() in _TIME_NAMES]
    return tuple(found) if len(found) == 1 else ()


@dataclass
class SampleChoice:
    """A reader that has one gives samples in place of matrices.

    Each file is read along the axes that `of_file` chooses. A stack of pictures is read along the axes that count
    those, since its range counts them, and `of_whole` then picks the samples' axes.

    Attributes:
        axis: what --sample_axis says.
        flags: the data options that the user gave, which must have an effect.
        shape, grid: what every sample must be like: a fitted PCA's, or else the first file's.
        fitted_axis: the axis to take for a fitted PCA, unless names say more.
    """

    axis: Any = None
    flags: Collection[str] = ()
    shape: tuple[int, ...] | None = None
    grid: Labels | None = None
    fitted_axis: Any = None
    has_range: bool = False

    def __post_init__(self) -> None:
        self._is_fitted = self.shape is not None
        self._like = "the fitted PCA"
        self._has_chosen = False
        self._inner_labels: dict[Any, xr.Variable] = {}

    def of_file(self, part: Labelled, stack_axis: Any, is_alone: bool) -> Labelled:
        along = self._said(part)
        if along is None and stack_axis is not None and not (part.along and stack_axis == 0):
            part = replace(part, along=_dims_of(part, stack_axis, "data.stack_axis"))
            along = None if len(part.shape) == 2 else part.along
        elif along is None:
            along = None if part.along else part.samples or _usual(part, is_alone, self._is_fitted)
            counted = part.along if along is None else along
            if not is_alone and len(counted) == 1 and _DEPTH_NAME.fullmatch(counted[0]):
                raise _question(part, f"--sample_axis file for a volume in each, or --sample_axis {counted[0]}")
        long = _long_axes(part)
        if along is None and not is_alone and long[1:] and long[0] != part.along[0]:  # pictures join along the slowest
            if self.has_range:
                raise _question(part, f"--sample_axis {_option(part, long[0])}")
            along = (long[0],)
        self._has_chosen = along is not None
        return self._of_pictures(part) if along is None else self._aligned(replace(part, along=along))

    def _of_pictures(self, part: Labelled) -> Labelled:
        """Of the axes that count them, all but one will lie within a sample. Those get the first file's order."""
        axis, *inner = _long_axes(part) or [None]
        if inner and self.has_range:
            warn_caller(f"The range counts pictures. To count samples, add --sample_axis {_option(part, axis)}.")
        for dim in (dim for dim in inner if dim in part.dated.coords):
            first = self._inner_labels.setdefault(dim, part.dated[dim].variable.compute())
            if first.size == part.array.sizes[dim]:
                part = self._in_order(part, dim, {dim: first}, dim)
        return part if self._is_fitted else self._aligned(part)

    def of_whole(self, whole: Labelled) -> Labelled:
        """Along the samples' axes, once the files are joined and the range is selected."""
        axis = self.fitted_axis if self.axis is None else self.axis
        long = _long_axes(whole)
        if self._has_chosen and (long or self._is_fitted or axis is not None):
            along = whole.along
        elif whole.new_axis and axis not in (None, "file"):
            along = _dims_of(whole, axis, "--sample_axis")
        elif long or self._is_fitted or whole.is_colour:
            along = tuple(long or whole.along)[:1]
        else:  # the rows of the only matrix
            along = _usual(whole, is_alone=True, is_fitted=False)
        whole = whole if along == whole.along else replace(whole, along=along, order=())
        if self._is_fitted and whole.shape != self.shape:
            raise self._mismatch(whole)
        if whole.count < 2 and not self._is_fitted:
            raise InputError(f"{whole.held}: a single sample. PCA needs several; check the range and --sample_axis.")
        return whole

    def _said(self, part: Labelled) -> Dims | None:
        """By the user, or by the fitted PCA."""
        dims = part.array.dims
        if self.axis is not None:
            return _dims_of(part, self.axis, "--sample_axis")
        if not self._is_fitted:
            return None
        if self.grid and all(map(is_named, self.grid.dimensions)) and {*self.grid.dimensions} <= {*dims}:
            others = tuple(dim for dim in dims if dim not in self.grid.dimensions)
            return as_tuple(self.grid.samples) if {*others} == {*as_tuple(self.grid.samples)} else others
        if part.array.shape == self.shape:
            return ()
        return None if self.fitted_axis is None else _dims_of(part, self.fitted_axis, "The PCA's sample_axis")

    def _aligned(self, part: Labelled) -> Labelled:
        """With its axes and their labels in the order of the grid's."""
        if not part.shape:
            raise InputError(f"{part.held}, whose samples would be single numbers. Leave --sample_axis out.")
        if self.shape is None:
            self.shape = part.shape
            self.grid = Labels.of(part.dated, part.along)
            self._like = str(part.file)
        if self.grid and (order := _axes_like(self.grid, part)):
            part = replace(part, order=order)
        if self.grid and len(part.features) == len(self.shape):
            self._require_same_quantity(part, self.grid)
            for dim, name in zip(part.features, self.grid.dimensions, strict=True):
                part = self._in_order(part, dim, self.grid.coordinates, name)
        if part.shape != self.shape:
            raise self._mismatch(part)
        if self.grid and (name := self.grid.difference(part.dated, part.features)) is not None:
            raise self._mismatch(part, f"other labels {name!r} than {self._like}")
        return part

    def _in_order(self, part: Labelled, dim: Any, coordinates: dict[Any, Any], name: Any) -> Labelled:
        """Along `dim`, which the grid calls `name`. A fitted PCA takes its own features from among more."""
        pairs = [(dim, name), *((other, other) for other, each in coordinates.items() if each.dims == (name,))]
        pair = next((pair for pair in pairs if pair[0] in part.dated.coords and pair[1] in coordinates), None)
        if pair is None or part.dated[pair[0]].dims != (dim,):
            if self._is_fitted and name in coordinates:
                warn_caller(f"The input lacks the fitted labels along {name}, so it is taken to have their order.")
            return part
        own, wanted = part.dated[pair[0]].values, coordinates[pair[1]].values
        if is_same(own, wanted):
            return part
        places = {str(label): at for at, label in enumerate(own)}
        order: Any = [places.get(str(label)) for label in wanted]
        if len(own) == len(wanted) and is_same(own[by_rank := own.argsort()[wanted.argsort().argsort()]], wanted):
            order = by_rank.tolist()
        elif None in order:
            absent = str(wanted[order.index(None)])
            raise self._mismatch(part, f"other labels along {dim} than {self._like}: none is {quoted(absent)}")
        elif self._is_fitted:
            warn_caller(f"Left out the {len(own) - len(wanted):,} {dim}(s) of {part.file} that were not fitted.")
        else:
            return part
        names = np.unique(wanted.astype(str))
        among = np.flatnonzero(np.isin(own.astype(str), names))
        if len(names) < max(len(wanted), len(among)):  # only their order tells labels that repeat apart
            if not is_same(own[among], wanted):
                raise self._mismatch(part, f"labels along {dim} that repeat, and not in the order of {self._like}")
            order = among.tolist()
        if self._is_fitted and order != sorted(order):
            warn_caller(f"The input has another order along {dim}. What is written back has the fitted one.")
        sparse = None if part.sparse is None else part.sparse[(slice(None),) * part.array.get_axis_num(dim) + (order,)]
        tags = {"tiff": {}} if "tiff" in part.tags else part.tags  # they give the place of the whole picture
        return replace(part, dataset=part.dataset.isel({dim: order}), sparse=sparse, tags=tags)

    def _require_same_quantity(self, part: Labelled, grid: Labels) -> None:
        if units := other_units(grid.attributes, part.array.attrs):
            raise InputError(f"{self._like} and {part.file} are in {units}. Convert one of them.")
        for name in grid.coordinates.keys() & part.dated.coords.keys():
            ours, theirs = grid.coordinates[name].attrs, part.dated[name].attrs
            if units := other_units(ours, theirs):
                warn_caller(f"{self._like} and {part.file} give {name} in {units}.")
            if len({str(each["crs"]) for each in (ours, theirs) if "crs" in each}) > 1:
                raise self._mismatch(part, f"the projection {theirs['crs']}, and {self._like} {ours['crs']}")
        orientations = [each.get("orientation") for each in (part.array.attrs, grid.attributes)]
        if all(orientations) and len({*map(str, orientations)}) > 1:
            raise self._mismatch(part, f"the orientation {orientations[0]}, and {self._like} {orientations[1]}")
        if not self._is_fitted and any(part.declared) and are_other_variables(grid.name, part.name):
            raise InputError(
                f"{part.file} holds {part.name!r}, and {self._like} {grid.name!r}. Give a file or a folder with one of "
                "them, or set data.variable."
            )

    def _mismatch(self, part: Labelled, what: str = "") -> InputError:
        this, that = ("×".join(map(str, shape or ())) for shape in (part.shape, self.shape))
        fix = "Put both on one grid, or give them the same columns."
        uneven = [
            dim for dim, side in zip(part.features, self.shape or (), strict=False) if part.array.sizes[dim] != side
        ]
        if uneven and not self._is_fitted:
            fix += f" Or join the files along an axis, as with --sample_axis {_option(part, uneven[0])}."
        return InputError(f"{part.file} has {what or f'samples of {this}, and {self._like} of {that}'}. {fix}")


def _axes_like(grid: Labels, part: Labelled) -> Dims:
    """The features' axes in the grid's order, by their names or else their meanings. Empty if they are others."""
    if {*part.features} == {*grid.dimensions}:
        return grid.dimensions
    own = {_meaning(dim, part.array.coords): dim for dim in part.features}
    wanted = [_meaning(dim, grid.coordinates) for dim in grid.dimensions]
    is_like = len(own) == len(part.features) and sorted(own) == sorted(wanted)
    return tuple(own[meaning] for meaning in wanted) if is_like else ()


def _meaning(dim: Any, coordinates: Any) -> str:
    """One name for lat, Latitude, and any other axis in degrees north."""
    return geographic(dim, coordinates.get(dim, xr.Variable((), 0))) or str(dim).lower()


def _long_axes(part: Labelled) -> list[Any]:
    """Of those that count, with time first."""
    long = [dim for dim in part.along if part.array.sizes[dim] > 1]
    times = time_dimensions(part.dated) if long[1:] else []
    return sorted(long, key=lambda dim: dim not in times)


def _option(part: Labelled, dim: Any) -> Any:
    return dim if is_named(dim) else part.array.get_axis_num(dim)


def _dims_of(part: Labelled, given: Any, option: str) -> Dims:
    """No axis for "file" or a coordinate of one value, since the whole file is then a sample."""
    dims = part.array.dims
    scalars = [name for name, each in part.array.coords.items() if not each.dims]
    if given not in dims and given in ("file", *scalars):
        return ()
    try:
        return tuple(dims[axis] for axis in axis_numbers(given, dims, option))
    except InputError as error:
        raise InputError(f"{part.held}. {error}") from None


def _usual(part: Labelled, is_alone: bool, is_fitted: bool) -> Dims:
    """Time; or nothing for one of many matrices or times; or else the first axis, unless that may well be wrong."""
    sizes = part.array.sizes
    long = [dim for dim in sizes if sizes[dim] > 1 or (is_fitted and len(sizes) == 2)]
    all_times = list(named_time(part) or time_dimensions(part.dated))
    times = [dim for dim in all_times if dim in long or not is_alone]
    if len(times) == 1 and len(sizes) > 1:
        return tuple(times)
    scalars = (each.expand_dims(name) for name, each in part.dated.coords.items() if not each.dims)
    if not is_alone and (len(sizes) <= 2 or any(map(time_dimensions, scalars))):
        return ()
    if len(sizes) < 2:
        raise InputError(f"{part.held}. Give a table with a sample in each row, or a folder of such files.")
    first = long[0] if long and (is_alone or len(sizes) > 3) else part.array.dims[0]
    is_place = any(part.declared) and (_PLACE_NAME.fullmatch(str(first)) or geographic(first, part.array[first]))
    if is_place and len(all_times) == 1 and len(long) <= 2:
        return tuple(all_times)
    if times or is_place or len(long) > 3 or (len(long) > 2 and part.file.suffix.lower() == ".mat"):
        raise _question(part, f"--sample_axis {list(sizes)[-1]}" if is_named(first) else '--sample_axis 0 or "[0,1]"')
    return (first,)


def _question(part: Labelled, example: str) -> InputError:
    return InputError(f"{part.held}, and does not say along which axis the samples lie. Name it, as in {example}.")
