"""An array in a Zarr store of version 2 or 3 on disk, read by zarr."""

import contextlib
import posixpath
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import optional, reading
from lsketch.formats.limits import check_written
from lsketch.formats.stacks import StoredArray, choose_large, time_axis
from lsketch.formats.variables import check_numeric
from lsketch.operators.declared import axis_names, declarations, marked_time
from lsketch.operators.packing import is_numeric, unpacked


@contextlib.contextmanager
def open_zarr(path: Path, variable: str | None, notes: list[str]) -> Iterator[StoredArray]:
    zarr = optional("zarr", path)
    with reading(path, "a Zarr store"), ignoring_warnings():
        root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        members = [(path.stem, root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
        arrays = {name: item for name, item in sorted(members) if isinstance(item, zarr.Array)}
        shapes = {name: item.shape if is_numeric(item.dtype) else None for name, item in arrays.items()}
        name = choose_large(path, shapes, [item.attrs for item in arrays.values()], variable, notes)
        array = arrays[name]
        attributes = declarations(arrays[name])
        check_numeric(path, array.dtype)
        if "pickle" in repr((array.filters, array.compressors, array.serializer)).lower():
            raise InputError(f"{path} is encoded with pickle, which is never loaded. Save it with another codec.")
        absent = array.nchunks - array.nchunks_initialized
        check_written(path, array.nbytes, array.nbytes_stored(), lambda: 1 - absent / array.nchunks)
        blank = array.fill_value or 0
        if absent > 0 and "_FillValue" not in attributes:
            notes.append(
                f"{absent:,} of the {array.nchunks:,} chunk(s) of {path.name} are not stored, and read as {blank}."
            )
        names = axis_names(array)
        group = posixpath.dirname(name)
        beside = {posixpath.basename(key): item for key, item in arrays.items() if posixpath.dirname(key) == group}
        time = marked_time(array, beside)

    def read(index: tuple[object, ...]) -> np.ndarray:
        return unpacked(np.asarray(array[index]), attributes)

    yield StoredArray(path, name, array.shape, read, array.chunks, time_axis(names), names, time)
