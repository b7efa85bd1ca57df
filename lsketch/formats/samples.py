"""Which axes of an input are its samples, for PCA; and keeping all of them on one grid."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from lsketch.errors import InputError
from lsketch.formats.labelled import Dims, Labelled, is_named
from lsketch.pca.labels import Labels, axis_numbers, is_latitude, is_same, time_dimensions

_TIME_NAMES = ("time", "t", "valid_time", "frame")  # checkpoints rely on these very names
_PLACE_NAME = re.compile(r"[nr]?(x|y|lat|lon)c?|latitude|longitude|[ij]|south_north|west_east|height|width", re.I)


def named_time(part: Labelled) -> Dims:
    """The axis that counts matrices by default, if exactly one has such a name."""
    found = [dim for dim, name in zip(part.array.dims, part.declared, strict=False) if name.lower() in _TIME_NAMES]
    return tuple(found) if len(found) == 1 else ()


def dims_of(part: Labelled, given: Any, option: str) -> Dims:
    dims = part.array.dims
    try:
        return tuple(dims[axis] for axis in axis_numbers(given, dims, option))
    except InputError as error:
        raise InputError(f"{part.held}. {error}") from None


@dataclass
class SampleChoice:
    """A reader that has one gives samples in place of matrices.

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

    def __post_init__(self) -> None:
        self.is_fitted = self.shape is not None
        self._like = "the fitted PCA"

    def of_file(self, part: Labelled, stack_axis: Any, is_alone: bool) -> Labelled:
        """With the axes to read it along. Where those count matrices, `of_whole` picks the samples' among them."""
        along = self._said(part)
        if along is None and stack_axis is not None and not (part.along and stack_axis == 0):
            along = dims_of(part, stack_axis, "data.stack_axis")
            if part.array.ndim - len(along) == 2:
                part = replace(part, along=along)
                along = None
        if along is None and not part.along:
            along = part.samples or self._usual(part, is_alone)
        part = replace(part, samples=()) if along is None else replace(part, along=along, samples=along)
        return self._aligned(part)

    def of_whole(self, whole: Labelled) -> Dims:
        """The samples' axes, once the files are joined and the range is selected."""
        if whole.samples and (whole.count > 1 or self.is_fitted or self.axis is not None):
            return whole.samples
        if not whole.samples and whole.new_axis and self.axis is not None:
            return dims_of(whole, self.axis, "--sample_axis")
        long = tuple(dim for dim in whole.along if whole.array.sizes[dim] > 1)
        if long or self.is_fitted:
            return tuple(dim for dim in time_dimensions(whole.dated) if dim in long)[:1] or long[:1] or whole.along[:1]
        if whole.is_colour:
            raise InputError(f"{whole.file} is one picture, and PCA needs several. Give a video or a folder.")
        return self._usual(whole, is_alone=True)

    def check(self, labels: Labelled) -> None:
        if self.is_fitted and labels.shape != self.shape:
            raise InputError(f"{self._other_shape(labels)}. Put both on one grid, or set --sample_axis.")
        if labels.count < 2 and not self.is_fitted:
            raise InputError(f"{labels.held}: a single sample. PCA needs several; check --sample_axis and the range.")

    def _other_shape(self, part: Labelled) -> str:
        this, that = ("×".join(map(str, shape or ())) for shape in (part.shape, self.shape))
        return f"{part.file} has samples of {this}, but {self._like} has {that}"

    def _said(self, part: Labelled) -> Dims | None:
        dims = part.array.dims
        if self.axis is not None:
            return dims_of(part, self.axis, "--sample_axis")
        if not self.is_fitted:
            return None
        if self.grid and all(map(is_named, self.grid.dimensions)) and {*self.grid.dimensions} <= {*dims}:
            return tuple(dim for dim in dims if dim not in self.grid.dimensions)
        if part.array.shape == self.shape:
            return ()
        return None if self.fitted_axis is None else dims_of(part, self.fitted_axis, "The PCA's sample_axis")

    def _usual(self, part: Labelled, is_alone: bool) -> Dims:
        """Time; or nothing for a matrix among others; or else the first axis, unless that may well be wrong."""
        sizes = part.array.sizes
        long = [dim for dim in sizes if sizes[dim] > 1 or (self.is_fitted and len(sizes) == 2)]
        times = [dim for dim in named_time(part) or time_dimensions(part.dated) if dim in long or not is_alone]
        if len(times) == 1 and len(sizes) > 1:
            return tuple(times)
        if not is_alone and len(sizes) <= 2:
            return ()
        first = next((dim for dim in sizes if dim in long or not is_alone and len(sizes) == 3), part.array.dims[0])
        is_matlab_stack = len(long) > 2 and part.file.suffix.lower() == ".mat"
        is_place = bool(part.declared) and (_PLACE_NAME.fullmatch(str(first)) or is_latitude(first, part.array[first]))
        if len(sizes) < 2:
            raise InputError(f"{part.held}. Give a table with a sample in each row, or a folder of such files.")
        if times or len(long) > 3 or is_matlab_stack or is_place:
            example = list(sizes)[-1] if is_named(first) else '0 or "[0,1]"'
            raise InputError(
                f"{part.held}, and does not say along which axis the samples lie. Name it, or several, with "
                f"--sample_axis, as in --sample_axis {example}."
            )
        return (first,)

    def _aligned(self, part: Labelled) -> Labelled:
        """With its axes and their labels in the order of the grid's."""
        if self.shape is None:
            self.shape = part.shape
            self.grid = Labels.of(part.dated, part.along)
            self._like = str(part.file)
        if self.is_fitted and part.along and not part.samples:  # its samples may be volumes of these matrices
            return part
        if self.grid and {*part.features} == {*self.grid.dimensions}:
            part = replace(part, order=self.grid.dimensions)
        fix = "Put both on one grid" + ", or join the rows with --sample_axis 0" * (len(part.array.dims) == 2)
        if part.shape != self.shape:
            raise InputError(f"{self._other_shape(part)}. {fix}.")
        if not self.grid:
            return part
        units = {str(said["units"]) for said in (part.array.attrs, self.grid.attributes) if "units" in said}
        if len(units) > 1:
            raise InputError(f"{part.file} and {self._like} are in {' and '.join(sorted(units))}. Convert one of them.")
        names = dict(zip(part.features, self.grid.dimensions, strict=True))
        seen = part.dated.rename({own: name for own, name in names.items() if name not in part.dated.dims})
        order = {own: found for own, name in names.items() if (found := _order(seen, name, self.grid)) is not None}
        name = self.grid.difference(seen.isel({names[own]: found for own, found in order.items()}))
        if name is not None:
            raise InputError(f"The labels {name!r} of {part.file} differ from those of {self._like}. {fix}.")
        sparse = part.sparse
        for dim, found in order.items() if sparse is not None else ():
            sparse = sparse[found] if dim == part.array.dims[0] else sparse[:, found]
        return replace(part, dataset=part.dataset.isel(order), sparse=sparse) if order else part


def _order(array: Any, dim: Any, grid: Labels) -> Any:
    """The indices that put an axis into the grid's order, if its labels are in another."""
    shared = [name for name, each in grid.coordinates.items() if each.dims == (dim,) and name in array.coords]
    if not shared:
        return None
    name = dim if dim in shared else shared[0]
    wanted, own = grid.coordinates[name], array[name].variable
    if own.dims != (dim,) or is_same(wanted, own):
        return None
    return own.values.argsort()[wanted.values.argsort().argsort()]
