"""Files of named arrays in groups, as HDF5, NetCDF and Zarr are: the one array that is meant, with its labels."""

import math
import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import xarray as xr

from lsketch.errors import InputError
from lsketch.formats import cf
from lsketch.formats.failures import check_chunks, check_shape, reading
from lsketch.formats.labelled import Dims, Labelled, axis_names, blank, lazy
from lsketch.formats.variables import checked_csr, choose_large, choose_variable, is_matrix
from lsketch.operators.foreign import as_text, attributes_of, declarations
from lsketch.operators.missing import is_numeric, unpacked

_MOST_LABELS = 1 << 26  # entries of a coordinate
_SPARSE_PARTS = ("data", "indices", "indptr")
_PACKING = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")


class StoredAxis(NamedTuple):
    """What a file says of an axis beside the array itself. `labels` are a stored array, or a coordinate."""

    name: str = ""
    labels: Any = None
    counts_samples: bool = False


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

    def axes(self, name: str) -> list[StoredAxis]:
        return [StoredAxis()] * self.arrays[name].ndim

    def labelled(self, variable: str | None, notes: list[str], for_samples: bool) -> Labelled:
        with reading(self.path, "a file of arrays"):
            sparse = {name: shape for name in self.groups if (shape := self._sparse_shape(name))}
            numeric = {name: item.shape for name, item in self.arrays.items() if is_numeric(np.dtype(item.dtype))}
            shapes: dict[str, Any] = dict.fromkeys(self.arrays) | numeric
            usual = self._table()[0] if for_samples else None
            name = self._choose(shapes, sparse, variable or usual, notes, for_samples)
            table, table_axes = self._table("raw/" * (name == "raw/X"))
            shapes |= sparse
            shape = tuple(shapes[name] or ())
            item = None if name in sparse else self.arrays[name]
            is_like_table = table and (name == table or name.startswith("layers/")) and shape == shapes.get(table)
            axes = table_axes if is_like_table else [StoredAxis()] * 2 if item is None else self.axes(name)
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
            dataset = xr.Dataset(own, coordinates, cf.lasting(self.groups.get("", {})))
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

    def _choose(
        self, dense: dict[str, Any], sparse: dict[str, Any], variable: str | None, notes: list[str], for_samples: bool
    ) -> str:
        """As matrices, a dense array goes before a sparse one, since checkpoints rely on that."""
        pointers = [attributes_of(item) for item in self.arrays.values()]
        coordinates = {name for each in pointers for name in cf.pointed_at(each, ("coordinates", "bounds"))}
        if for_samples and not variable:
            dense = {name: shape for name, shape in dense.items() if posixpath.basename(name) not in coordinates}
            if not sparse and not any(map(is_matrix, dense.values())):  # a vector can be one of a folder's samples
                vectors = {name: shape for name, shape in dense.items() if shape and not self._labels_an_axis(name)}
                return choose_variable(self.path, vectors or dense, None, suits=bool)
        if variable or for_samples or not sparse or not any(map(is_matrix, dense.values())):
            return choose_large(self.path, dense | sparse, coordinates, variable, notes)
        name = choose_large(self.path, dense, coordinates, None, notes)
        largest = max(sparse, key=lambda other: math.prod(sparse[other]))
        notes.append(f"Read {name!r} of {self.path.name}. For its sparse array, set data.variable to {largest}.")
        return name

    def _labels_an_axis(self, name: str) -> bool:
        return any(posixpath.basename(name) in self.names(item) for item in self.arrays.values())

    def _table(self, within: str = "") -> tuple[str | None, list[StoredAxis]]:
        """The matrix of an AnnData, 10x Genomics or Loom file, and its axes."""
        present = {*self.arrays, *self.groups}

        def axis(name: str, labels: str, counts_samples: bool = False) -> StoredAxis:
            return StoredAxis(name, self.arrays.get(labels, self.arrays.get(f"{labels}/values")), counts_samples)

        if "X" in present and present & {"obs", "var", "obsm"}:
            groups = {"obs": "obs", "var": f"{within}var"}
            index = {
                name: as_text(self.groups.get(group, {}).get("_index", "_index")) for name, group in groups.items()
            }
            return f"{within}X", [axis(name, f"{groups[name]}/{index[name]}", name == "obs") for name in groups]
        if "matrix/barcodes" in present:
            return "matrix", [axis("feature", "matrix/features/name"), axis("barcode", "matrix/barcodes", True)]
        if {"matrix", "col_attrs"} <= present:
            return "matrix", [axis("gene", "row_attrs/Gene"), axis("cell", "col_attrs/CellID", True)]
        return None, []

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
        parts = cf.storable(self._whole(data)), self._whole(indices), self._whole(starts)
        return checked_csr(self.path, kind(parts, shape))

    def _whole(self, item: Any) -> np.ndarray:
        self.check(item, [])
        return np.asarray(item[...])

    def _variable(self, item: Any, dims: Dims, packing: Mapping[str, Any]) -> xr.Variable:
        def read(index: Any) -> np.ndarray:
            return unpacked(np.asarray(item[index]), packing)

        dtype = unpacked(np.zeros(0, item.dtype), packing).dtype
        return xr.Variable(dims, lazy(self.path, item.shape, dtype, read), cf.lasting(attributes_of(item)))

    def _coordinates(self, name: str, array: xr.Variable, axes: dict[Any, StoredAxis]) -> dict[str, xr.Variable]:
        """Those of the axes, and whatever the attributes point at. Terms that are as large as fields are left."""
        found: dict[str, xr.Variable] = {}
        wanted = [*axes, *cf.pointed_at(array.attrs, cf.POINTERS + cf.TERMS)]
        terms = cf.pointed_at(array.attrs, cf.TERMS)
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
                wanted += cf.pointed_at(coordinate.attrs, cf.POINTERS + cf.TERMS)
                terms += cf.pointed_at(coordinate.attrs, cf.TERMS)
        return found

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
            return numbers if len(dims) > 1 else xr.Variable(dims, cf.storable(numbers.values), numbers.attrs)
        values = np.asarray(item[...])
        if values.dtype == "S1" and dims and dims[-1] not in array.dims:  # NetCDF 3 has only characters
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        text = np.array([as_text(value) for value in values.ravel().tolist()], object).reshape(values.shape)
        return xr.Variable(dims[: text.ndim], text, cf.lasting(attributes))
