"""The one rule for which axes of a file's array count its matrices or samples, and for aligning files."""

import re
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from lsketch.errors import InputError
from lsketch.formats.failures import Note
from lsketch.formats.labelled import Dims, Labelled, is_named
from lsketch.pca.labels import Labels, as_tuple, axis_numbers, geographic, time_dimensions
from lsketch.pca.quantity import Quantity, other_units

_PLACE_NAME = re.compile(r"[nr]?(x|y|lat|lon)c?|latitude|longitude|[ij]|south_north|west_east|height|width", re.I)
_DEPTH_NAME = re.compile(r"[zk]|p?lev(el)?|depth\w?|altitude|pressure(_level)?|bottom_top", re.IGNORECASE)
_BAND_NAME = re.compile(r"band|wave|channel", re.IGNORECASE)
_SAMPLE_AXIS = "--sample_axis"
_ONE_GRID = "All need one grid, or the same columns."


def marked_axes(part: Labelled) -> Dims:
    """Find the axes that the file itself marks: those of its cells or scan points, or else its one time."""
    times = time_dimensions(part.dated)
    times = [dim for dim in times if dim in part.long] or times
    return part.samples or (tuple(times) if len(times) == 1 else ())


def _unmarked_axis(part: Labelled, dim: Any, option: str) -> Any:
    """Give `dim`, unless it may well be wrong."""
    is_place = part.variable and (_PLACE_NAME.fullmatch(str(dim)) or geographic(dim, part.array[dim]))
    has_times = {*time_dimensions(part.dated)} & {*part.long}
    if is_place or has_times or len(part.long) > 3:
        raise _question(part, option)
    return dim


def _question(part: Labelled, option: str, example: Any = None) -> InputError:
    example = part.called(part.array.dims[-1]) if example is None else example
    return InputError(f"{part.held}, and does not say which axis to count along. Name it, as in {option} {example}.")


def _dims_of(part: Labelled, given: Any, option: str) -> Dims:
    """Give no axis for "file" or a coordinate of one value, since the whole file is then a sample."""
    dims = part.array.dims
    scalars = [name for name, each in part.array.coords.items() if not each.dims]
    if given not in dims and given in ("file", *scalars):
        return ()
    try:
        return tuple(dims[axis] for axis in axis_numbers(given, dims, option))
    except InputError as error:
        raise InputError(f"{part.held}. {error}") from None


def _is_matlab_stack(part: Labelled) -> bool:
    """MATLAB users count along the last axis, and SciPy's along the first."""
    return part.file.suffix.lower() == ".mat" and part.array.ndim > 2


def as_matrices(part: Labelled, stack_axis: Any) -> Labelled:
    """Count along all axes but two. Of a larger array, those of length 1 need no naming."""
    sizes = part.array.sizes
    extra = len(sizes) - 2
    if "tiff" in part.tags and stack_axis not in (None, 0):
        raise InputError(f"The matrices of {part.file} are its pages, so data.stack_axis does not apply. Leave it out.")
    if extra < 0:
        raise InputError(f"{part.held}. Save a matrix, or a 3-D stack of them.")
    if extra == 0 or "tiff" in part.tags or (part.along and stack_axis is None):
        return part
    if stack_axis is None and _is_matlab_stack(part):
        raise _question(part, "data.stack_axis", "2 for MATLAB's A(:, :, i), or 0 for NumPy's A[i]")
    along = marked_axes(part) if stack_axis is None else _dims_of(part, stack_axis, "data.stack_axis")
    singles = [dim for dim in sizes if dim not in (*part.long, *along) and extra > 1]
    along = (*singles[: max(extra - len(along), 0)], *along)
    if stack_axis is None and len(along) == extra - 1 and {*along}.isdisjoint(part.long):
        along += (_unmarked_axis(part, next(dim for dim in sizes if dim not in along), "data.stack_axis"),)
    if len(along) != extra:
        fix = f"Set data.stack_axis to the {extra} axes that count matrices, such as {[*range(extra)]}."
        raise InputError(f"{part.held}. {fix}") if extra > 1 else _question(part, "data.stack_axis")
    called = [*map(part.called, along)]
    return replace(part, along=along, options={**part.options, "stack_axis": called if called[1:] else called[0]})


def as_bands(part: Labelled, band_axis: Any) -> Labelled:
    """Count a cube's matrices along the axis that is named for bands, or else its time, or else its last."""
    dims = part.array.dims
    if band_axis is None:
        named = [dim for dim in dims if _BAND_NAME.match(str(dim))] or marked_axes(replace(part, samples=()))
        band_axis = named[0] if named else _unmarked_axis(part, dims[-1], "data.band_axis")
    dim = dims[axis_numbers(band_axis, dims, "data.band_axis")[0]]
    return replace(part, along=(dim,), options={**part.options, "band_axis": part.called(dim)})


def as_samples(part: Labelled, is_alone: bool, is_fitted: bool = False) -> Labelled:
    """Count along the marked axes; or take one of many matrices or times whole; or else count along the first axis."""
    dims = part.array.dims
    long = dims if is_fitted and len(dims) == 2 else part.long
    marked = marked_axes(part) if dims[1:] else ()
    if marked and (part.samples or marked[0] in long or not is_alone or len(long) <= 1):
        return replace(part, along=marked, order=())
    scalars = (each.expand_dims(name) for name, each in part.dated.coords.items() if not each.dims)
    if not is_alone and (len(dims) <= 2 or any(map(time_dimensions, scalars))):
        return part
    if len(dims) < 2:
        raise InputError(f"{part.held}. Give a table with a sample in each row, or a folder of such files.")
    if _is_matlab_stack(part) and long[2:]:
        raise _question(part, _SAMPLE_AXIS)
    first = long[0] if long and (is_alone or dims[3:]) else dims[0]
    try:
        return replace(part, along=(_unmarked_axis(part, first, _SAMPLE_AXIS),), order=())
    except InputError:
        if not marked or long[2:]:
            raise
        return replace(part, along=marked, order=())  # a map at a single time


class Grid(NamedTuple):
    """What every matrix or sample must be like: the first file's, or a fitted PCA's."""

    name: str
    shape: tuple[int, ...]
    labels: Labels | None
    quantity: Quantity

    @classmethod
    def of(cls, part: Labelled) -> Self:
        """A level may count the files, if each is a single sample."""
        quantity = part.quantity if part.along else replace(part.quantity, levels={})
        return cls(str(part.file), part.shape, part.feature_labels, quantity)


@dataclass(kw_only=True)
class MatrixArrangement:
    """Arranges each file of an input as matrices, in the order of the first file's labels."""

    least_entries: ClassVar[int] = 0  # of a block. One gap makes floats of all the integers in its block.

    stack_axis: Any = None
    align: bool = True
    grid: Grid | None = None

    def of_file(self, part: Labelled, is_alone: bool, notes: list[str]) -> Labelled:
        """Each matrix is solved by itself, so it may have other labels or units than the first."""
        if part.array.ndim == 2 and self.stack_axis is not None:
            notes.append("data.stack_axis has no effect on a single matrix. Leave it out.")
        part = as_matrices(part, self.stack_axis)
        if is_alone:
            return part
        part, difference = self._aligned(part, notes)
        notes += [Note(f"{difference} It was read all the same.", "unlike")] * bool(difference)
        return part if part.along else replace(part, new_axis="sample")

    def _aligned(self, part: Labelled, notes: list[str], may_select: bool = False) -> tuple[Labelled, str]:
        """Put it into the grid's order, and say in what it still differs."""
        grid = self.grid = self.grid or Grid.of(part)
        difference = ""
        if self.align and grid.labels:
            order, index, unlike = grid.labels.align(part.feature_labels, may_select)
            if index or order not in ((), part.features):
                notes.append(Note(f"Put {part.file.name} into the order of {grid.name}, by its labels.", "aligned"))
            part = replace(part.taken(index), order=order if len(order) == len(part.features) else ())
            difference = grid.quantity.difference(part.quantity, str(part.file), grid.name, part.array.coords)
            difference = difference or (unlike and f"Beside {grid.name}, {part.file} has {unlike}.")
        if part.shape != grid.shape:
            raise self._mismatch(part, grid, difference)
        return part, difference

    def _mismatch(self, part: Labelled, grid: Grid, difference: str) -> InputError:
        this, that = ("×".join(map(str, shape)) for shape in (part.shape, grid.shape))
        shapes = f"{part.file} has the shape {this} where {grid.name} has {that}."
        return InputError(" ".join(filter(None, [shapes, difference, _ONE_GRID])))


@dataclass(kw_only=True)
class SampleArrangement(MatrixArrangement):
    """Arranges each file of an input as samples, which must all be alike.

    A stack of pictures is read along the axes that count those, since its range counts them. `of_whole` then picks
    the samples' axes.

    Attributes:
        axis: what --sample_axis says.
        fitted_axis: that of a fitted PCA, whose `grid` is given.
    """

    least_entries: ClassVar[int] = 1 << 20  # samples may be as small as rows

    axis: Any = None
    fitted_axis: Any = None
    has_range: bool = False

    def __post_init__(self) -> None:
        self._fitted = self.grid
        self._counts_pictures = True

    def of_file(self, part: Labelled, is_alone: bool, notes: list[str]) -> Labelled:
        said = self._said(part)
        is_stacked = self.stack_axis is not None and not (part.along and self.stack_axis == 0)
        self._counts_pictures = said is None and bool(part.along)
        if said is not None:
            part = replace(part, along=said)
        elif is_stacked:
            part = replace(part, along=_dims_of(part, self.stack_axis, "data.stack_axis"))
            self._counts_pictures = len(part.shape) == 2
        else:
            part = part if part.along else as_samples(part, is_alone, bool(self._fitted))
            if not is_alone and len(part.along) == 1 and _DEPTH_NAME.fullmatch(dim := part.along[0]):
                raise _question(part, _SAMPLE_AXIS, f"file for a volume in each, or {_SAMPLE_AXIS} {dim}")
        if not part.shape:
            raise InputError(f"{part.held}, whose samples would be single numbers. Leave {_SAMPLE_AXIS} out.")
        part = self._in_volumes(part, is_alone, notes) if self._counts_pictures else self._alike(part, notes)
        return part if part.along else replace(part, new_axis="sample")

    def _in_volumes(self, part: Labelled, is_alone: bool, notes: list[str]) -> Labelled:
        """Of the axes that count pictures, all but the slowest will lie within a sample."""
        slowest, *inner = _long_axes(part) or [None]
        if inner and not self.has_range:
            self._counts_pictures = False
            return self._alike(replace(part, along=(slowest,)), notes)
        if inner and not is_alone and slowest != part.along[0]:  # pictures are joined along the first
            raise _question(part, _SAMPLE_AXIS, part.called(slowest))
        if inner:
            notes.append(f"The range counts pictures. To count samples, add {_SAMPLE_AXIS} {part.called(slowest)}.")
        if self._fitted:
            return part
        volumes = self._alike(replace(part, along=tuple(dim for dim in part.along if dim not in inner)), notes)
        return replace(volumes, along=part.along, order=tuple(dim for dim in volumes.order if dim not in inner))

    def _said(self, part: Labelled) -> Dims | None:
        """Find the axes that the user names, or that leave a fitted PCA's features."""
        dims = part.array.dims
        if self.axis is not None:
            return _dims_of(part, self.axis, _SAMPLE_AXIS)
        if not (fitted := self._fitted):
            return None
        if (labels := fitted.labels) and all(is_named(dim) and dim in dims for dim in labels.dimensions):
            others = tuple(dim for dim in dims if dim not in labels.dimensions)
            return as_tuple(labels.samples) if {*others} == {*as_tuple(labels.samples)} else others
        if part.array.shape == fitted.shape:
            return ()
        along = tuple(dims[axis] for axis in as_tuple(self.fitted_axis) if -len(dims) <= axis < len(dims))
        is_marked = marked_axes(part) and replace(part, along=marked_axes(part)).shape == fitted.shape
        return along if replace(part, along=along).shape == fitted.shape and not is_marked else None

    def _alike(self, part: Labelled, notes: list[str]) -> Labelled:
        aligned, difference = self._aligned(part, notes, may_select=bool(self._fitted))
        if difference:
            raise InputError(f"{difference} {_ONE_GRID} To take them as they are stored, set data.align to false.")
        wanted = self.grid.labels.coordinates if self.grid and self.grid.labels else {}
        for name in wanted.keys() & part.dated.coords.keys():
            if units := other_units(wanted[name].attrs, part.dated[name].attrs):
                notes.append(Note(f"{part.file} and the samples before it give {name} in {units}.", f"{name}'s units"))
        fitted = self._fitted and self._fitted.labels
        labelled = {dim for each in part.feature_labels.coordinates.values() for dim in each.dims}
        for dim, name in zip(aligned.features, fitted.dimensions if fitted else (), strict=False):
            if name in wanted and dim not in labelled:
                notes.append(f"The input lacks the fitted labels along {name}, and is taken to have their order.")
        if further := np.prod(part.shape) - np.prod(aligned.shape):
            notes.append(Note(f"Left out {further:,} feature(s) of {part.file} that were not fitted.", "further"))
        return aligned

    def _mismatch(self, part: Labelled, grid: Grid, difference: str) -> InputError:
        error = super()._mismatch(part, grid, difference)
        uneven = [dim for dim, side in zip(part.features, grid.shape, strict=False) if part.array.sizes[dim] != side]
        if uneven and not self._fitted:
            error.add_note(f"Or join the files along an axis, as with {_SAMPLE_AXIS} {part.called(uneven[0])}.")
        return error

    def of_whole(self, whole: Labelled) -> Labelled:
        """Choose the samples' axes, once the files are joined and the range is selected."""
        long = _long_axes(whole)
        axis = self.axis
        if axis is None and self._fitted and whole.shape != self._fitted.shape:
            axis = self.fitted_axis
        if not self._counts_pictures and (long or self._fitted or axis is not None):
            along = whole.along
        elif whole.new_axis and axis not in (None, "file"):
            along = _dims_of(whole, axis, _SAMPLE_AXIS)
        elif long or self._fitted or whole.is_colour:
            along = tuple(long or whole.along)[:1]
        else:  # the rows of the only matrix
            along = as_samples(whole, is_alone=True).along
        whole = whole if along == whole.along else replace(whole, along=along, order=())
        if self._fitted and whole.shape != self._fitted.shape:
            raise self._mismatch(whole, self._fitted, "")
        if whole.count < 2 and not self._fitted:
            raise InputError(f"{whole.held}: a single sample. PCA needs several; check the range and {_SAMPLE_AXIS}.")
        return whole


def _long_axes(part: Labelled) -> list[Any]:
    """List those that count, with time first."""
    long = [dim for dim in part.along if dim in part.long]
    times = time_dimensions(part.dated) if long[1:] else []
    return sorted(long, key=lambda dim: dim not in times)
