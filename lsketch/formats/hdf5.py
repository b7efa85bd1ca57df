"""An array in an HDF5 file, at any depth, read by h5py."""

import contextlib
import math
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from lsketch.errors import InputError
from lsketch.formats.failures import reading
from lsketch.formats.limits import check_written
from lsketch.formats.signatures import HDF5_SUFFIXES
from lsketch.formats.stacks import StoredArray, choose_large, time_axis
from lsketch.formats.variables import check_numeric
from lsketch.operators.declared import declarations, marked_time
from lsketch.operators.packing import is_numeric, unpacked

SUFFIXES = HDF5_SUFFIXES


@contextlib.contextmanager
def open_hdf5(path: Path, variable: str | None, notes: list[str]) -> Iterator[StoredArray]:
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  (registers Blosc, LZ4 and other filters)

    with contextlib.ExitStack() as stack:
        with reading(path, "an HDF5 file"):
            file = stack.enter_context(h5py.File(path, "r", locking=False))
            arrays: dict[str, Any] = {}
            # This follows no link, so nothing outside the file is opened.
            file.visititems(lambda name, item: arrays.update({name: item} if isinstance(item, h5py.Dataset) else {}))
            variable = _past_links(path, file, arrays, variable)
            shapes = {name: item.shape if is_numeric(item.dtype) else None for name, item in arrays.items()}
            name = choose_large(path, shapes, [item.attrs for item in arrays.values()], variable, notes)
            dataset = arrays[name]
            _check(path, name, dataset, notes)
            attributes = declarations(dataset)
            names = [_axis_name(axis) for axis in dataset.dims]
            time = marked_time(dataset)

        def read(index: tuple[Any, ...]) -> Any:
            return unpacked(dataset[index], attributes)

        yield StoredArray(
            path, name, dataset.shape, read, dataset.chunks, time_axis(names), names if any(names) else (), time
        )


def _axis_name(axis: Any) -> str:
    """Its label, or the name of its dimension scale."""
    return axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")


def _past_links(path: Path, file: Any, arrays: dict[str, Any], variable: str | None) -> str | None:
    """The name in `arrays` for a `variable` that may be a link. The data may lie behind a link to another file."""
    links: dict[str, Any] = {}
    file.visititems_links(lambda name, link: links.update({name: link}))
    wanted = None if variable is None else variable.strip("/")
    while isinstance(link := links.pop(wanted or "", None), h5py.SoftLink):
        wanted = posixpath.normpath(posixpath.join("/", posixpath.dirname(wanted or ""), link.path)).strip("/")
    if isinstance(link, h5py.HardLink):
        return next((name for name, item in arrays.items() if item == file[wanted]), wanted)
    for name, outside in [(wanted, link)] if variable else links.items():
        if isinstance(outside, h5py.ExternalLink):
            raise InputError(
                f"{path} keeps {name!r} in another file, {outside.filename}. Set data.path to that, or data.variable "
                "to an array in this one."
            )
    return wanted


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


def _check(path: Path, name: str, dataset: Any, notes: list[str]) -> None:
    if dataset.external or dataset.is_virtual:  # where those files are gone, HDF5 gives zeros
        raise InputError(f"{path} keeps the values of {name!r} in other files. Set data.path to those.")
    check_numeric(path, dataset.dtype)
    written, pieces = _written_chunks(dataset)
    check_written(path, dataset.nbytes, path.stat().st_size, lambda: written / pieces)
    layout = dataset.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(layout.get_filter(at)[0]) for at in range(layout.get_nfilters())):
        raise InputError(f"{path} is compressed with a filter that h5py lacks. Run: pip install hdf5plugin")
    blank = dataset.fillvalue
    if written < pieces and "_FillValue" not in declarations(dataset):
        notes.append(
            f"{pieces - written:,} of the {pieces:,} chunk(s) of {path.name} were never written, and read as {blank}."
        )
