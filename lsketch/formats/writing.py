"""The writer for a file's suffix, and a file that appears only when whole."""

import contextlib
import errno
import os
import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lsketch.errors import InputError
from lsketch.files import atomic_path
from lsketch.formats.folders import NETCDF_SUFFIXES, TIFF_SUFFIXES
from lsketch.formats.hdf5 import write_hdf5
from lsketch.formats.labelled import Labelled, SampleSource, axis_names, is_named, reserve, write_npy
from lsketch.formats.netcdf import write_netcdf
from lsketch.formats.tiff_stack import check_ome, write_tiff
from lsketch.formats.tree import with_sound_pointers
from lsketch.formats.video import check_frames, write_mp4

_HEADER_BYTES = 1 << 16
_WRITERS: dict[str, Callable[..., None]] = {
    ".npy": write_npy,
    ".mp4": write_mp4,
    **dict.fromkeys(TIFF_SUFFIXES, write_tiff),
    **dict.fromkeys(NETCDF_SUFFIXES - {".nc3"}, write_netcdf),
    **dict.fromkeys((".h5", ".hdf", ".hdf5"), write_hdf5),
}


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path} names no format that lsketch writes. End it in .npy, .tif, .nc, .h5 or .mp4.")


def _is_ome(path: Path) -> bool:
    return path.suffix.lower() in TIFF_SUFFIXES and path.stem.lower().endswith(".ome")


def check_samples(path: Path, labels: Labelled) -> None:
    if _WRITERS[path.suffix.lower()] is write_mp4:
        check_frames(labels)
    if _is_ome(path):
        check_ome(labels)


def write_array(path: Path, labels: Labelled, dtype: np.dtype, samples: SampleSource, when_whole: Callable) -> None:
    """The `samples`, as an array with these labels. `when_whole` is called just before it takes its name."""
    write = partial(write_tiff, is_ome=True) if _is_ome(path) else _WRITERS[path.suffix.lower()]
    with library_file(path) as unfinished:
        if write is not write_mp4:
            _require_room(unfinished, labels.array.size * dtype.itemsize + _HEADER_BYTES)
        write(unfinished, _with_usual_names(labels), dtype, samples)
        when_whole()


def _with_usual_names(labels: Labelled) -> Labelled:
    """Axes that have no name become sample, y and x."""
    dims = labels.array.dims
    usual = dict.fromkeys(labels.along, "sample")
    if len(labels.features) == 2:
        usual |= dict(zip(labels.features, "yx", strict=True))
    wanted = [dim if is_named(dim) or usual.get(dim) in (*dims, *labels.dataset) else usual.get(dim) for dim in dims]
    names = dict(zip(dims, axis_names(wanted), strict=True))
    dataset = with_sound_pointers(labels.dataset.rename({dim: name for dim, name in names.items() if dim != name}))
    along, order = (tuple(names[dim] for dim in dims) for dims in (labels.along, labels.order))
    return replace(labels, dataset=dataset, along=along, order=order)


def _require_room(path: Path, size: int) -> None:
    """Asking for the space finds a quota too, but would fill a disk that is too small."""
    free = shutil.disk_usage(path.parent).free
    if size > free:
        raise OSError(errno.ENOSPC, f"it takes {size / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free")
    reserve(path, 0, size)
    os.truncate(path, 0)


@contextlib.contextmanager
def library_file(path: Path) -> Iterator[Path]:
    """`atomic_path` for the libraries that report a failed write as something other than an OSError."""
    with atomic_path(path) as unfinished:
        try:
            yield unfinished
        except RuntimeError as error:
            raise OSError(str(error)) from error
