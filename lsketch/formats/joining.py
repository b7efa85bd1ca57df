"""The labels of all that was read, as those of one array: the files are joined, and then the range is selected."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import cftime
import numpy as np
import xarray as xr

from lsketch.errors import warn_caller
from lsketch.formats.kinds.base import Block
from lsketch.formats.labelled import Labelled, blank
from lsketch.pca.labels import is_same_along
from lsketch.pca.quantity import other_units


class Join:
    """Notes where blocks come from as they pass, while their files are open. It keeps none of their values."""

    def __init__(self) -> None:
        self.parts: list[Labelled] = []
        self._origin: Labelled | None = None
        self._kept: list[np.ndarray] = []
        self._count = 0
        self._stamps: list[Any] = []

    def watch(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            first = block.values[0] if block.origin is None else None
            origin = block.origin or self._origin or Labelled.of(block.file, first, new_axis="sample")
            if origin is not self._origin or origin.new_axis:
                self.parts.append(self.parts[-1] if origin is self._origin else self._labels(origin, block.start))
                self._origin = origin
                self._count += origin.count
            if origin.new_axis:
                self._stamps.append(block.name(0) if block.time is None else block.time)
            self._kept.append(np.asarray(block.indices) + self._count - origin.count)
            yield block

    def _labels(self, origin: Labelled, start: int) -> Labelled:
        """A grid that the files share is held once. Even steps go on from those of the files before."""
        known = self.parts[0].dataset.variables if self.parts else {}
        coordinates = {}
        for name, stored in origin.dataset.coords.variables.items():
            own = stored.compute()
            if "step" in own.encoding and own.dims == origin.along[:1]:
                shift = own.encoding["step"] * (start // math.prod(origin.counts[1:]))
                own = xr.Variable(own.dims, own.values + shift, own.attrs, own.encoding)
            coordinates[name] = known[name] if own.ndim > 1 and name in known and own.identical(known[name]) else own
        return origin.holding(blank(origin.array.shape, origin.array.dtype), origin.array.dims, coordinates)

    def labelled(self) -> Labelled:
        """Its values are blank."""
        return _selected(self._whole(), np.concatenate(self._kept))

    def _whole(self) -> Labelled:
        head, *others = self.parts
        if not others and not head.new_axis:
            return head
        is_regular = all((part.along, part.counts[1:]) == (head.along, head.counts[1:]) for part in others)
        along = head.along if head.along and is_regular else (head.unused(head.new_axis or "sample"),)
        dims = head.array.dims if along == head.along else along + head.features
        sizes = {**head.array.sizes, along[0]: self._count // math.prod(head.array.sizes[dim] for dim in along[1:])}
        joined = {name: _joined(name, self.parts, along[0], is_regular) for name in head.dataset.coords}
        coordinates = {name: found for name, found in joined.items() if found is not None}
        lost = [str(name) for name in joined if name not in coordinates]
        attributes = dict(head.array.attrs)
        if units := other_units(*(part.array.attrs for part in self.parts)):
            lost.append(f"their units ({units})")
            attributes.pop("units", None)
        if any(part.features != head.features and {*part.features} == {*head.features} for part in others):
            lost.append("the order of their axes")
            coordinates = {name: each for name, each in coordinates.items() if {*each.dims}.isdisjoint(head.features)}
        if lost:
            warn_caller(f"The files do not agree on {', '.join(lost)}, which the results therefore lack.")
        times = (each.values for each in coordinates.values() if each.dims == along[:1] and _is_time(each))
        if others and any((np.diff(each) < 0).any() for each in times):
            warn_caller("The files are read in the order of their names, which is not that of their times.")
        if len(self._stamps) == self._count and not any(along[0] in each.dims for each in coordinates.values()):
            if any(isinstance(stamp, str) for stamp in self._stamps):
                coordinates[head.unused("name")] = xr.Variable(along, np.array([*map(str, self._stamps)], object))
            else:
                coordinates["time"] = xr.Variable(along, self._stamps, {"units": "s"})
        values = blank([sizes[dim] for dim in dims], head.array.dtype)
        whole = head.holding(values, dims, coordinates)
        whole.dataset[head.name].attrs = attributes
        has_stale_tags = lost and "tiff" in head.tags  # they give the first file's scales and place
        return replace(whole, along=along, tags={"tiff": {}} if has_stale_tags else head.tags)


def _is_time(coordinate: xr.Variable) -> bool:
    return " since " in str(coordinate.attrs.get("units"))


def _joined(name: Any, parts: list[Labelled], dim: Any, is_regular: bool) -> xr.Variable | None:
    """None if the files disagree. What is a single value in each, such as its time, comes to lie along `dim`."""
    head = parts[0].dataset.variables[name]
    each = [found for part in parts if (found := _in_units_of(parts[0], part, name)) is not None]
    if len(each) < len(parts) or not (is_regular or {*head.dims}.isdisjoint(parts[0].along)):
        return None
    if len({part.dataset.variables[name].encoding.get("step") for part in parts}) > 1:
        return None
    may_be_shared = dim not in head.dims and len({str(found.attrs.get("crs")) for found in each}) == 1
    if may_be_shared and all(found is head or is_same_along(head.dims, head, found) for found in each):
        return head
    if not is_regular or (dim not in head.dims and {*head.dims} & {*parts[0].array.dims}):
        return None
    dims = head.dims if dim in head.dims else (dim, *head.dims)
    sizes = ({dim: part.array.sizes.get(dim, 1), **one.sizes} for part, one in zip(parts, each, strict=True))
    lifted = [one.to_base_variable().set_dims(own).transpose(*dims) for one, own in zip(each, sizes, strict=True)]
    return xr.Variable.concat(lifted, dim)


def _in_units_of(head: Labelled, part: Labelled, name: Any) -> xr.Variable | None:
    """A part's coordinate. Times since another date are converted, and bounds have the units of what they bound."""
    variables = head.dataset.variables
    owner = next((other for other, each in variables.items() if str(each.attrs.get("bounds")) == name), name)
    own = part.dataset.variables.get(name)
    if own is None or owner not in part.dataset.variables or {*own.dims} != {*variables[name].dims}:
        return None
    (wanted, calendar), (units, own_calendar) = (
        (str(attributes.get("units")), str(attributes.get("calendar", "standard")))
        for attributes in (variables[owner].attrs, part.dataset.variables[owner].attrs)
    )
    if (units, own_calendar) == (wanted, calendar):
        return own
    try:
        dates = cftime.num2date(own.values, units, own_calendar)
        return xr.Variable(own.dims, cftime.date2num(dates, wanted, calendar), variables[name].attrs)
    except (ValueError, OverflowError):
        return None


def _selected(whole: Labelled, kept: np.ndarray) -> Labelled:
    """The axes stay if the range is a block of them, such as some times at every depth, or one channel."""
    if len(kept) == whole.count:
        return whole
    places = dict(zip(whole.along, np.unravel_index(kept, whole.counts), strict=True))
    index: dict[Any, Any] = {dim: np.unique(place) for dim, place in places.items()}
    sizes = {**whole.array.sizes, **{dim: len(taken) for dim, taken in index.items()}}
    dims = whole.array.dims
    if math.prod(map(len, index.values())) != len(kept):
        new = whole.unused("sample")
        warn_caller(f"The range is no whole block of {' × '.join(places)}, so it lies along one axis, {new!r}.")
        index = {dim: xr.Variable(new, place) for dim, place in places.items()}
        sizes[new] = len(kept)
        dims = (new, *whole.features)
    labels = whole.dataset.coords.to_dataset().isel(index, missing_dims="ignore")
    along = whole.along if dims == whole.array.dims else dims[:1]
    selected = whole.holding(blank([sizes[dim] for dim in dims], whole.array.dtype), dims, labels.coords)
    return replace(selected, along=along)
