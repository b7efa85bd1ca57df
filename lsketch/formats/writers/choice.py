"""The writer for a file's suffix, and a file that appears only when whole."""

import contextlib
import errno
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import av
import numpy as np

from lsketch.errors import InputError
from lsketch.files import atomic_path, remove_partials
from lsketch.formats import tiff
from lsketch.formats.signatures import NETCDF_SUFFIXES
from lsketch.formats.writers.blocks import Samples, reserve
from lsketch.formats.writers.hdf5 import write_hdf5
from lsketch.formats.writers.layout import Layout
from lsketch.formats.writers.mp4 import check_frames, write_mp4
from lsketch.formats.writers.netcdf import write_netcdf
from lsketch.formats.writers.npy import write_npy
from lsketch.formats.writers.tiff import write_tiff

_HEADER_BYTES = 1 << 16
_WRITERS = {
    ".npy": write_npy,
    ".mp4": write_mp4,
    **dict.fromkeys(tiff.SUFFIXES, write_tiff),
    **dict.fromkeys(NETCDF_SUFFIXES - {".nc3"}, write_netcdf),
    **dict.fromkeys((".h5", ".hdf", ".hdf5"), write_hdf5),
}


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path} names no format that lsketch writes. End it in .npy, .tif, .nc, .h5 or .mp4.")


def check_layout(path: Path, layout: Layout) -> None:
    if _WRITERS[path.suffix.lower()] is write_mp4:
        check_frames(layout)


def write_array(
    path: Path, layout: Layout, dtype: np.dtype, samples: Samples, before_it_appears: Callable[[], None] = lambda: None
) -> None:
    write = _WRITERS[path.suffix.lower()]
    remove_partials(path)
    with library_file(path) as partial:
        if write is not write_mp4:
            _require_room(partial, math.prod(layout.shape) * dtype.itemsize + _HEADER_BYTES)
        write(partial, layout, dtype, samples)
        before_it_appears()


def _require_room(path: Path, size: int) -> None:
    """Asking for the space finds a quota too, but would fill a disk that is too small."""
    free = shutil.disk_usage(path.parent).free
    if size > free:
        raise OSError(errno.ENOSPC, f"it takes {size / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free")
    path.touch()
    reserve(path, 0, size)
    path.unlink()


@contextlib.contextmanager
def library_file(path: Path) -> Iterator[Path]:
    """`atomic_path` for the libraries that report a failed write as something other than an OSError."""
    with atomic_path(path) as partial:
        try:
            yield partial
        except (RuntimeError, av.FFmpegError) as error:
            raise OSError(str(error)) from error
