"""An array in a Zarr store of version 2 or 3 on disk, read by zarr."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import check_written, optional, reading
from lsketch.formats.notes import Note
from lsketch.formats.tree import Tree
from lsketch.operators.foreign import declarations, zarr_axis_names

_LEAST_STORED_SHARE = 1e-3  # zarr stores no chunk that holds only the fill value, as most of a mask's do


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
