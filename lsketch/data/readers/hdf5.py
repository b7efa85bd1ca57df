"""An array in an HDF5 file, at any depth, read by h5py."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lsketch.data.readers.failures import reading
from lsketch.data.readers.limits import check_compressed
from lsketch.data.readers.stacks import StoredArray, choose_large, time_axis
from lsketch.data.readers.variables import check_real
from lsketch.errors import InputError
from lsketch.sketch.foreign import declarations
from lsketch.sketch.missing import unpacked

SUFFIXES = frozenset({".h5", ".hdf", ".hdf5", ".he5", ".nxs"})


@contextlib.contextmanager
def open_hdf5(path: Path, variable: str | None, notes: list[str]) -> Iterator[StoredArray]:
    import h5py

    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  (registers Blosc, LZ4 and other filters)

    with contextlib.ExitStack() as stack:
        with reading(path, "an HDF5 file"):
            file, arrays = stack.enter_context(h5py.File(path, "r", locking=False)), dict[str, Any]()
            # This follows no link, so nothing outside the file is opened.
            file.visititems(lambda name, item: arrays.update({name: item} if isinstance(item, h5py.Dataset) else {}))
            shapes = {name: item.shape if item.dtype.kind in "biufc" else None for name, item in arrays.items()}
            name = choose_large(path, shapes, [item.attrs for item in arrays.values()], variable, notes)
            dataset = arrays[name]
            _check(path, name, dataset, notes)
            attributes, labels = declarations(dataset), [dimension.label for dimension in dataset.dims]
        yield StoredArray(
            path, name, dataset.shape, lambda at: unpacked(dataset[at], attributes), dataset.chunks, time_axis(labels)
        )


def _check(path: Path, name: str, dataset: Any, notes: list[str]) -> None:
    from h5py import h5z

    if dataset.external or dataset.is_virtual:  # where those files are gone, HDF5 gives zeros
        raise InputError(f"{path} keeps the values of {name!r} in other files. Set data.path to those.")
    check_real(path, dataset.dtype)
    check_compressed(path, dataset.nbytes, path.stat().st_size)
    layout = dataset.id.get_create_plist()
    if not all(h5z.filter_avail(layout.get_filter(at)[0]) for at in range(layout.get_nfilters())):
        raise InputError(f"{path} is compressed with a filter that h5py lacks. Run: pip install hdf5plugin")
    pieces = math.prod(-(-side // step) for side, step in zip(dataset.shape, dataset.chunks or (), strict=False))
    written = dataset.id.get_num_chunks() if dataset.chunks else min(dataset.id.get_storage_size(), 1)
    if written < pieces and dataset.fillvalue == 0:
        notes.append(
            f"{pieces - written:,} of the {pieces:,} chunk(s) of {path.name} were never written, and read as 0."
        )
