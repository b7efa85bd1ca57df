"""Files of named arrays in groups, as HDF5, NetCDF and Zarr are: the array that is meant, with its CF labels."""

import contextlib
import math
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import xarray as xr

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import Note, check_chunks, check_shape, check_written, optional, reading
from lsketch.formats.labelled import Dims, Labelled, axis_names, blank, lazy
from lsketch.formats.variables import checked_csr, choose_large, choose_variable, is_matrix
from lsketch.operators.foreign import as_text, attributes_of, declarations, zarr_axis_names
from lsketch.operators.missing import is_numeric, unpacked

POINTERS = ("coordinates", "bounds", "climatology", "grid_mapping")
TERMS = ("cell_measures", "formula_terms")  # pointers of the form "term: variable"
# In any case, and without "_". These describe the stored values, HDF5's scales, or that very file and its other arrays.
_NOT_FOR_COPIES = re.compile(
    "fillvalue|missingvalue|nodata(value)?|dataignorevalue|scalefactor|addoffset|valid(range|min|max)|actualrange"
    "|dimension(list|labels)|referencelist|trackingid|(uu)?id|ancillaryvariables|externalvariables|geometry"
)
_MOST_LABELS = 1 << 26  # entries of a coordinate
_SPARSE_PARTS = ("data", "indices", "indptr")
_PACKING = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")
_LEAST_STORED_SHARE = 1e-3  # zarr stores no chunk that holds only the fill value, as most of a mask's do


def lasting(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The text and the lists of numbers, which every format can hold. Names that start with _ are the libraries'."""
    kept: dict[str, Any] = {}
    for key in attributes:
        is_stale = _NOT_FOR_COPIES.fullmatch(key.lower().replace("_", ""))
        if is_stale or key.startswith("_") or "/" in key or key in ("CLASS", "NAME"):
            continue
        value = attributes[key]
        if isinstance(value, str | bytes):
            kept[key] = as_text(value)
        elif not isinstance(value, list) or all(type(entry) in (int, float) for entry in value):
            numbers = np.asarray(value)
            if numbers.ndim <= 1 and numbers.size and numbers.dtype.kind in "iuf":
                kept[key] = storable(numbers)[()]
    return kept


def storable(numbers: np.ndarray) -> np.ndarray:
    """In a type that NetCDF has."""
    if numbers.dtype.kind == "f":
        return numbers.astype(np.float32 if numbers.itemsize <= 4 else np.float64, copy=False)
    return numbers.astype(numbers.dtype.newbyteorder("="), copy=False)


def pointed_at(attributes: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    words = ((key, word) for key in keys for word in as_text(attributes.get(key, "")).split())
    return [word.rstrip(":") for key, word in words if not (key in TERMS and word.endswith(":"))]


def with_sound_pointers(dataset: xr.Dataset) -> xr.Dataset:
    """No attribute names what is not there, and each array names its further coordinates."""
    dataset = dataset.copy()
    others = POINTERS[1:] + TERMS
    in_other_roles = {name for each in dataset.variables.values() for name in pointed_at(each.attrs, others)}
    for name, variable in dataset.variables.items():
        listed = pointed_at(variable.attrs, ["coordinates"])
        broken = [key for key in others if not {*pointed_at(variable.attrs, [key])} <= dataset.variables.keys()]
        variable.attrs = {key: value for key, value in variable.attrs.items() if key not in ("coordinates", *broken)}
        fitting = [other for other in dataset[name].coords if other not in dataset.dims]
        further = [str(other) for other in fitting if other in listed or other not in in_other_roles]
        if further and name in dataset.data_vars:
            variable.attrs["coordinates"] = " ".join(further)
    return dataset


class StoredAxis(NamedTuple):
    """What a file says of an axis beside the array itself. `labels` are a stored array, or a coordinate.

    `titles` are second labels, such as the names of genes beside their ids.
    """

    name: str = ""
    labels: Any = None
    counts_samples: bool = False
    titles: Any = None


@dataclass
class Tree:
    """`arrays` are the library's own objects, and `groups` have their attributes. The root is called ""."""

    path: Path
    arrays: dict[str, Any]
    groups: dict[str, Mapping[str, Any]]
    unlimited: Sequence[str] = ()

    def names(self, item: Any) -> Sequence[str]:
        """Those that an array gives its axes; "" for none."""
        raise NotImplementedError

    def check(self, item: Any, notes: list[str]) -> None:
        """Refuse an array that is unsafe to read."""

    def chunks(self, item: Any) -> Sequence[int]:
        return item.chunks or ()

    def axis(self, name: str, number: int) -> StoredAxis:
        return StoredAxis()

    def past_links(self, variable: str | None) -> str | None:
        """Give the name that `arrays` has for it."""
        return variable

    @cached_property
    def dense(self) -> dict[str, Any]:
        """The shape of each array, or None if it holds no numbers."""
        return {name: item.shape if is_numeric(np.dtype(item.dtype)) else None for name, item in self.arrays.items()}

    @cached_property
    def sparse(self) -> dict[str, Any]:
        return {name: shape for name in self.groups if (shape := self._sparse_shape(name))}

    @cached_property
    def table(self) -> str | None:
        """The main matrix of an AnnData, 10x Genomics or Loom file."""
        present = {*self.arrays, *self.groups}
        if "X" in present and present & {"obs", "var", "obsm"}:
            return "X"
        return "matrix" if "matrix" in present and present & {"matrix/barcodes", "col_attrs"} else None

    def labelled(self, variable: str | None, notes: list[str]) -> Labelled:
        with reading(self.path, "a file of arrays"):
            name = self._choose(self.past_links(variable) or self.table, notes)
            item = self.arrays.get(name)
            shape = self.sparse[name] if item is None else item.shape
            axes = self._table_axes(name, shape) or [self._stored_axis(name, at) for at in range(len(shape))]
            declared = ["", ""] if item is None else self.names(item)
            dims = axis_names([own or axis.name for own, axis in zip(declared, axes, strict=True)])
            if item is None:
                matrix = self._sparse(name, shape)
                array = xr.Variable(dims, blank(shape, matrix.dtype))
            else:
                self.check(item, notes)
                check_chunks(self.path, self.chunks(item), np.dtype(item.dtype).itemsize)
                array = self._variable(item, dims, declarations(item))
            coordinates = self._coordinates(name, array, dict(zip(dims, axes, strict=True)))
            short = posixpath.basename(name)
            own = {"data" if not short or short in (*dims, *coordinates) else short: array}
            dataset = xr.Dataset(own, coordinates, lasting(self.groups.get("", {})))
        dataset.encoding["unlimited_dims"] = set(self.unlimited)
        return Labelled(
            self.path,
            dataset,
            samples=tuple(dim for dim, axis in zip(dims, axes, strict=True) if axis.counts_samples),
            variable=name,
            declared=declared,
            chunks=dict(zip(dims, () if item is None else self.chunks(item), strict=False)),
            sparse=matrix if item is None else None,
        )

    def without_coordinates(self, shapes: dict[str, Any]) -> dict[str, Any]:
        pointers = map(attributes_of, self.arrays.values())
        coordinates = {name for each in pointers for name in pointed_at(each, ("coordinates", "bounds"))}
        return {name: shape for name, shape in shapes.items() if posixpath.basename(name) not in coordinates}

    def _choose(self, variable: str | None, notes: list[str]) -> str:
        shapes = self.dense | self.sparse if variable else self.without_coordinates(self.dense | self.sparse)
        if variable or any(map(is_matrix, shapes.values())):
            return choose_large(self.path, shapes, variable, notes)
        axes = {dim for item in self.arrays.values() for dim in self.names(item)}
        vectors = {name: shape for name, shape in shapes.items() if shape and posixpath.basename(name) not in axes}
        return choose_variable(self.path, vectors or shapes, None, suits=bool)  # it can be one of a folder's samples

    def _labels(self, *places: str) -> Any:
        """Find the first of these arrays. AnnData may keep one in a group."""
        found = (self.arrays.get(place, self.arrays.get(f"{place}/values")) for place in places)
        return next((item for item in found if item is not None), None)

    def _table_axes(self, name: str, shape: tuple[int, ...]) -> list[StoredAxis]:
        """Describe those of 10x Genomics, AnnData and Loom, where the cells are the samples."""
        if name in self.sparse and (barcodes := self._labels(f"{name}/barcodes")) is not None:
            titles = self._labels(f"{name}/features/name", f"{name}/gene_names")
            ids = self._labels(f"{name}/features/id", f"{name}/genes", f"{name}/features/name")
            return [StoredAxis("feature", ids, titles=titles), StoredAxis("barcode", barcodes, True)]
        is_layer = name.startswith("layers/") and shape == (self.dense | self.sparse).get(self.table or "")
        if self.table is None or not (is_layer or name in (self.table, "raw/X")):
            return []
        if self.table == "matrix":
            genes, cells = self._labels("row_attrs/Gene"), self._labels("col_attrs/CellID")
            return [StoredAxis("gene", genes), StoredAxis("cell", cells, True)]
        axes = []
        for dim, group in {"obs": "obs", "var": "raw/var" if name == "raw/X" else "var"}.items():
            index = as_text(self.groups.get(group, {}).get("_index", "_index"))
            axes.append(StoredAxis(dim, self._labels(f"{group}/{index}"), dim == "obs"))
        return axes

    def _stored_axis(self, name: str, number: int) -> StoredAxis:
        """HyperSpy describes each axis in a group beside the array."""
        group = posixpath.join(posixpath.dirname(name), f"axis-{number}")
        if name in self.sparse or group not in self.groups:
            return StoredAxis() if name in self.sparse else self.axis(name, number)
        said = {key: value for key, value in self.groups[group].items() if as_text(value) not in ("_None_", "None")}
        dim = as_text(said.get("name", "")).replace("/", "_")
        labels = self.arrays.get(f"{group}/axis")
        if dim and {"offset", "scale"} <= said.keys():
            places = said["offset"] + said["scale"] * np.arange(self.arrays[name].shape[number])
            labels = xr.Variable(dim, places, {"units": as_text(said.get("units", "")), "positive": "down"})
        return StoredAxis(dim, labels, bool(said.get("navigate")))

    def _sparse_shape(self, group: str) -> tuple[int, ...] | None:
        if not all(posixpath.join(group, part) in self.arrays for part in _SPARSE_PARTS):
            return None
        shape = self.groups[group].get("shape", self.groups[group].get("h5sparse_shape"))
        if shape is None and (stored := self.arrays.get(posixpath.join(group, "shape"))) is not None:
            shape = self._whole(stored)
        return None if np.size(shape) != 2 else tuple(map(int, shape))

    def _sparse(self, group: str, shape: tuple[int, ...]) -> Any:
        data, indices, starts = (self.arrays[posixpath.join(group, part)] for part in _SPARSE_PARTS)
        check_shape(self.path, shape, max(math.prod(part.shape) for part in (data, indices, starts)))
        said = " ".join(map(as_text, self.groups[group].values()))
        by_rows = "csr" in said or ("csc" not in said and starts.shape[0] != shape[1] + 1)
        kind = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
        parts = storable(self._whole(data)), self._whole(indices), self._whole(starts)
        return checked_csr(self.path, kind(parts, shape))

    def _whole(self, item: Any) -> np.ndarray:
        self.check(item, [])
        return np.asarray(item[...])

    def _variable(self, item: Any, dims: Dims, packing: Mapping[str, Any]) -> xr.Variable:
        def read(index: Any) -> np.ndarray:
            return unpacked(np.asarray(item[index]), packing)

        dtype = unpacked(np.zeros(0, item.dtype), packing).dtype
        return xr.Variable(dims, lazy(self.path, item.shape, dtype, read), lasting(attributes_of(item)))

    def _coordinates(self, name: str, array: xr.Variable, axes: dict[Any, StoredAxis]) -> dict[str, xr.Variable]:
        """Those of the axes, and whatever the attributes point at. Terms that are as large as fields are left."""
        found: dict[str, Any] = {}
        wanted = [*axes, *pointed_at(array.attrs, POINTERS + TERMS)]
        terms = pointed_at(array.attrs, TERMS)
        for other in wanted:  # it grows
            places = (posixpath.normpath(group / other) for group in PurePosixPath(name).parents)
            beside = next((self.arrays[place] for place in places if place in self.arrays and place != name), None)
            item = beside if other not in axes or axes[other].labels is None else axes[other].labels
            if item is None or other in found or "/" in other or (other in terms and len(item.shape) > 2):
                continue
            coordinate = item if isinstance(item, xr.Variable) else self._coordinate(other, item, array)
            if coordinate is not None and all(array.sizes.get(dim, n) == n for dim, n in coordinate.sizes.items()):
                found[other] = coordinate
                if other in axes and axes[other].name not in ("", other):
                    coordinate.attrs.setdefault("long_name", axes[other].name)
                wanted += pointed_at(coordinate.attrs, POINTERS + TERMS)
                terms += pointed_at(coordinate.attrs, TERMS)
        for dim, axis in axes.items():
            if axis.titles is not None and axis.titles.shape == (array.sizes[dim],):
                found["name"] = self._coordinate(dim, axis.titles, array)
        return {name: coordinate for name, coordinate in found.items() if coordinate is not None}

    def _coordinate(self, name: str, item: Any, array: xr.Variable) -> xr.Variable | None:
        dims = (name,) if name in array.dims and item.ndim == 1 else tuple(self.names(item))
        kind = np.dtype(item.dtype).kind
        if not all(dims) or len({*dims}) < len(dims) or kind not in "iufSUOT" or math.prod(item.shape) > _MOST_LABELS:
            return None
        try:
            self.check(item, [])
        except InputError:
            return None
        attributes = attributes_of(item)
        if kind in "iuf":
            numbers = self._variable(item, dims, {key: attributes[key] for key in _PACKING if key in attributes})
            return numbers if len(dims) > 1 else xr.Variable(dims, storable(numbers.values), numbers.attrs)
        values = np.asarray(item[...])
        if values.dtype == "S1" and dims and dims[-1] not in array.dims:  # NetCDF 3 has only characters
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        text = np.array([as_text(value) for value in values.ravel().tolist()], object).reshape(values.shape)
        return xr.Variable(dims[: text.ndim], text, lasting(attributes))


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[Tree]:
    zarr = optional("zarr", path)
    with reading(path, "a Zarr store"), ignoring_warnings():
        root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        members = [(path.stem, root)] if isinstance(root, zarr.Array) else [("", root), *root.members(max_depth=None)]
        arrays = {name: item for name, item in sorted(members) if isinstance(item, zarr.Array)}
        groups = {name: item.attrs for name, item in members if name not in arrays}
    yield _ZarrTree(path, arrays, groups)


class _ZarrTree(Tree):
    def names(self, item: Any) -> list[str]:
        return [name or "" for name in zarr_axis_names(item) or [""] * item.ndim]

    def check(self, item: Any, notes: list[str]) -> None:
        if "pickle" in repr((item.filters, item.compressors, item.serializer)).lower():
            raise InputError(f"{self.path} is encoded with pickle, which is never loaded. Save it with another codec.")
        absent = item.nchunks - item.nchunks_initialized
        check_written(
            self.path, item.nbytes, item.nbytes_stored(), lambda: 1 - absent / item.nchunks, _LEAST_STORED_SHARE
        )
        if absent > 0 and "_FillValue" not in declarations(item):
            unstored = f"{absent:,} of the {item.nchunks:,} chunk(s) of {self.path.name} are not stored"
            notes.append(Note(f"{unstored}, and read as {item.fill_value or 0}.", "absent chunks", absent))
