"""Telling a file's format from its first bytes, where its suffix does not tell it."""

import contextlib
from pathlib import Path

from lsketch.errors import InputError

HDF5_SUFFIXES = frozenset({".h5", ".hdf", ".hdf5", ".he5", ".nxs"})
NETCDF_SUFFIXES = frozenset({".cdf", ".nc", ".nc3", ".nc4", ".netcdf"})
TIFF_SUFFIXES = frozenset({".tif", ".tiff"})
READ_IN_PARTS = HDF5_SUFFIXES | NETCDF_SUFFIXES | TIFF_SUFFIXES | {".nii", ".zarr"}
# These stand for the suffix of such a file under any other name, such as .nwb, .hspy or .grd.
OTHER_HDF5 = "HDF5"
OTHER_NETCDF = "NetCDF"
OTHER_NAMES = frozenset({OTHER_HDF5, OTHER_NETCDF})

_NAMED = HDF5_SUFFIXES | NETCDF_SUFFIXES | {".mat"}
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096, 8192)  # a block of the writer's own may come first

# Formats that only their own libraries read: a mark with its offset, the usual suffixes, and the line that reads it.
_UNREAD = {
    "FITS": (0, b"SIMPLE  =", (".fits", ".fit", ".fts", ".fz"), "astropy.io.fits.getdata({!r})"),
    "DICOM": (128, b"DICM", (".dcm", ".dicom", ".ima"), "pydicom.dcmread({!r}).pixel_array"),
    "MRC": (208, b"MAP ", (".mrc", ".mrcs", ".ccp4"), "mrcfile.read({!r})"),
}


def container_under_another_name(path: Path) -> str | None:
    """One of `OTHER_NAMES`, or None."""
    if path.suffix.lower() in _NAMED:
        return None
    head = _head(path)
    if head.startswith(_NETCDF_MARKS):
        return OTHER_NETCDF
    return OTHER_HDF5 if any(head.startswith(_HDF5_MARK, offset) for offset in _HDF5_OFFSETS) else None


def refuse_unread_format(path: Path) -> None:
    """If the file is FITS, DICOM or MRC, raise the error that shows how to pass its array."""
    headers = (path.with_name(f"{stem}.hdr") for stem in (path.stem, path.name))
    if not path.is_file() or any(map(Path.exists, headers)):  # ENVI can describe any file
        return
    name = path.name.lower().removesuffix(".gz").removesuffix(".bz2")
    for kind, (offset, mark, suffixes, line) in _UNREAD.items():
        if name.endswith(suffixes) or _head(path).startswith(mark, offset):
            raise InputError(
                f"{path} is not a kind of matrix file that lsketch reads. For {kind}, pass its array in Python: "
                f"lsketch.svd({line.format(str(path))}, rank=20). Or save that array with numpy.save."
            )


def _head(path: Path) -> bytes:
    """Nothing for what cannot be read: its reader will say why."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with open(path, "rb") as stream:
                return stream.read(_HDF5_OFFSETS[-1] + len(_HDF5_MARK))
    return b""
