"""HDF5 files, through h5py. An array is read from any depth, and written with its coordinates as dimension scales."""

import contextlib
import math
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from lsketch.errors import InputError
from lsketch.formats.failures import Note, check_written, reading
from lsketch.formats.labelled import Labelled, SampleSource, store_mapped
from lsketch.formats.tree import StoredAxis, Tree
from lsketch.operators.foreign import as_text, declarations

NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable"
_SIGNAL_AXES = {"spectrum": 1, "image": 2}  # by NeXus's "interpretation"


@contextlib.contextmanager
def open_hdf5(
    path: Path,
) -> Iterator[Tree]:
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  (registers Blosc, LZ4 and other filters)
    with contextlib.ExitStack() as stack:
        with reading(path, "an HDF5 file"):
            file = stack.enter_context(h5py.File(path, "r", locking=False))
            items: dict[str, Any] = {"": file}
            file.visititems(items.__setitem__)  # follows no link, so nothing outside the file is opened
            arrays = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
            groups = {name: item.attrs for name, item in items.items() if isinstance(item, h5py.Group)}
            links: dict[str, Any] = {}
            file.visititems_links(links.__setitem__)
        yield _Hdf5Tree(path, arrays, groups, file=file, links=links)


@dataclass(kw_only=True)
class _Hdf5Tree(Tree):
    file: Any
    links: dict[str, Any]

    def names(self, item: Any) -> list[str]:
        """Each axis's label, or the name of its dimension scale."""
        return [axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "") for axis in item.dims]

    def axis(self, name: str, number: int) -> StoredAxis:
        item = self.arrays[name]
        scales = item.dims[number]
        called, labels = next(iter(scales.items()), ("", None))
        for group, attributes in self.groups.items():
            in_nexus = re.split("[:,]", ":".join(map(as_text, np.ravel(attributes.get("axes", "")))))
            if "axes" in attributes and len(in_nexus) == item.ndim and self._is_signal(name, group):
                called = in_nexus[number].strip(". ")
                labels = self.arrays.get(self._target(posixpath.join(group, called))[0], labels)
        scanned = item.ndim - _SIGNAL_AXES.get(as_text(item.attrs.get("interpretation")), item.ndim)
        return StoredAxis(called, labels, number < scanned)

    def _is_signal(self, name: str, group: str) -> bool:
        """A NeXus group describes the arrays in it, and the one that its signal links to."""
        signal = posixpath.join(group, as_text(self.groups[group].get("signal", "data")))
        return group == posixpath.dirname(name) or self._target(signal)[0] == name

    def _target(self, name: str) -> tuple[str, Any]:
        """Follow the links within the file. Give the name that they end at, and the last link."""
        links = self.links.copy()
        while isinstance(link := links.pop(name, None), h5py.SoftLink):
            name = posixpath.normpath(posixpath.join("/", posixpath.dirname(name), link.path)).strip("/")
        if isinstance(link, h5py.HardLink):
            name = next((other for other, item in self.arrays.items() if item == self.file[name]), name)
        return name, link

    def past_links(self, variable: str | None) -> str | None:
        """Refuse a link to another file, behind which the data may lie."""
        links = dict([self._target(variable.strip("/"))]) if variable else self.links
        for name, link in links.items():
            if isinstance(link, h5py.ExternalLink):
                raise InputError(
                    f"{self.path} keeps {name!r} in another file, {link.filename}. Set data.path to that, or "
                    "data.variable to an array in this one."
                )
        return variable and next(iter(links))

    def check(self, item: Any, notes: list[str]) -> None:
        path = self.path
        is_placeholder = as_text(item.attrs.get("NAME", "")).startswith(NO_COORDINATE)
        if item.external or item.is_virtual or is_placeholder:  # where those files are gone, HDF5 gives zeros
            raise InputError(f"{path} keeps the values of {item.name!r} in other files. Set data.path to those.")
        written, pieces = _written_chunks(item)
        check_written(path, item.nbytes, path.stat().st_size, lambda: written / pieces)
        layout = item.id.get_create_plist()
        if not all(h5py.h5z.filter_avail(layout.get_filter(at)[0]) for at in range(layout.get_nfilters())):
            raise InputError(f"{path} is compressed with a filter that h5py lacks. Run: pip install hdf5plugin")
        if written < pieces and "_FillValue" not in declarations(item):
            unwritten = f"{pieces - written:,} of the {pieces:,} chunk(s) of {path.name} were never written"
            notes.append(Note(f"{unwritten}, and read as {item.fillvalue}.", "absent chunks", pieces - written))


def written_share(path: Path, name: str) -> float:
    """Of the chunks of one array."""
    with h5py.File(path, "r", locking=False) as file:
        written, pieces = _written_chunks(file[name])
    return written / pieces


def _written_chunks(dataset: Any) -> tuple[int, int]:
    """How many were written, and how many there are."""
    if not dataset.chunks:
        return min(dataset.id.get_storage_size(), 1), 1
    pieces = math.prod(-(-side // step) for side, step in zip(dataset.shape, dataset.chunks, strict=True))
    return dataset.id.get_num_chunks(), pieces


def write_hdf5(path: Path, labels: Labelled, dtype: np.dtype, samples: SampleSource) -> None:
    """The values go in through a mapping, because h5py can crash the process after a write that failed."""
    shape = labels.array.shape
    with h5py.File(path, "w", locking=False) as file:
        _describe(file, labels.dataset)
        for name, coordinate in labels.dataset.coords.items():
            _describe(file.create_dataset(name, data=_storable(coordinate.values)), coordinate)
        array = file.create_dataset(labels.name, shape, dtype)
        _describe(array, labels.array)
        if labels.dataset.coords:
            _attach_scales(file, labels.dataset)
        array[(0,) * array.ndim] = 0  # gives it its place in the file
        offset = array.id.get_offset()
    store_mapped(path, np.memmap(path, dtype, "r+", offset, shape), labels, samples)


def _attach_scales(file: h5py.File, dataset: xr.Dataset) -> None:
    """An axis with no coordinate gets an empty scale, or netCDF would give it the name of any axis of its length."""
    for name, side in dataset.sizes.items():
        if name in dataset.coords:
            file[name].make_scale(name)
        else:
            file.create_dataset(name, (side,), np.float32).make_scale(f"{NO_COORDINATE}.{side:10}")
    for name in dataset.variables.keys() - dataset.sizes.keys():
        for axis, dim in zip(file[name].dims, dataset[name].dims, strict=True):
            axis.attach_scale(file[dim])


def _describe(item: Any, labelled: xr.Dataset | xr.DataArray) -> None:
    for axis, name in enumerate(labelled.dims if isinstance(labelled, xr.DataArray) else ()):
        item.dims[axis].label = name
    for key, value in labelled.attrs.items():
        item.attrs[key] = _storable(np.asarray(value))


def _storable(values: np.ndarray) -> np.ndarray:
    return values.astype(h5py.string_dtype()) if values.dtype.kind in "UO" else values
