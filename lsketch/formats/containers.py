"""The formats whose arrays stay on disk while they are read."""

import contextlib
from pathlib import Path
from typing import Any

from lsketch.errors import InputError
from lsketch.formats import hdf5, netcdf, signatures
from lsketch.formats.failures import reading
from lsketch.formats.folders import suffix_of
from lsketch.formats.nifti import open_nifti
from lsketch.formats.packed import opener_of
from lsketch.formats.stacks import StoredArray
from lsketch.formats.zarr_store import open_zarr

_OPENERS: dict[str, Any] = {".nii": open_nifti, ".zarr": open_zarr}
_OPENERS |= dict.fromkeys([*hdf5.SUFFIXES, signatures.OTHER_HDF5], hdf5.open_hdf5)
_OPENERS |= dict.fromkeys([*netcdf.SUFFIXES, signatures.OTHER_NETCDF], netcdf.open_netcdf)
SUFFIXES = frozenset(_OPENERS) - signatures.OTHER_NAMES


def is_container(path: Path) -> bool:
    return suffix_of(path) in _OPENERS


def open_container(
    path: Path, variable: str | None, notes: list[str]
) -> contextlib.AbstractContextManager[StoredArray]:
    if suffix_of(path) not in (".nii", ".zarr"):
        with reading(path, "a file"):
            if opener_of(path):
                raise InputError(f"{path} is compressed as a whole, so it cannot be read in parts. Unpack it.")
    return _OPENERS[suffix_of(path)](path, variable, notes)
