"""Finding the files that `data.path` stands for, and telling their formats from their suffixes or first bytes."""

import contextlib
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from lsketch.errors import InputError, MissingFileError
from lsketch.formats.failures import reading

_PACKED = (".gz", ".bz2", ".xz")
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers")
_PAPERS = ("readme", "license", "licence", "credits", "copying")
HDF5_SUFFIXES = frozenset({".h5", ".hdf", ".hdf5", ".he5", ".nxs"})
NETCDF_SUFFIXES = frozenset({".cdf", ".nc", ".nc3", ".nc4", ".netcdf"})
TIFF_SUFFIXES = frozenset({".tif", ".tiff", ".btf", ".tf2", ".tf8"})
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


def is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def _unpacked(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _PACKED else path


def suffix_of(path: Path) -> str:
    """The suffix that names the format: ".csv" for a.CSV.gz too, ".zarr" for any store, or one of `OTHER_NAMES`."""
    if path.is_dir() and is_zarr(path):
        return ".zarr"
    return container_under_another_name(path) or _unpacked(path).suffix.lower()


def existing_path(given: str) -> Path:
    """`data.path` as a file or folder that is there."""
    path = Path(os.path.expanduser(given))
    with reading(path, "a file or folder", "Check data.path."):
        if not given or not path.exists():
            raise MissingFileError(f"data.path is '{given}', which does not exist. Check its spelling and folder.")
        if not (path.is_file() or path.is_dir()):
            raise InputError(f"{path} is a pipe or a device, which cannot be read twice. Save it to a file first.")
        if path.is_file() and path.stat().st_size == 0:
            raise InputError(f"{path} is empty. Copy or save it again.")
    refuse_unread_format(path)
    return path


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort key that puts frame2 before frame10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def list_files(
    path: Path, suffixes: Collection[str], otherwise: Collection[str] = (), notes: list[str] | None = None
) -> list[Path]:
    """The file `path` itself, or the visible files directly in that folder with one of `suffixes`, in natural order.

    If there are none, those with a suffix in `otherwise`, and last those that only their signature shows to be wanted.
    `notes` gets a count of what else is there.
    """
    if not path.is_dir() or is_zarr(path):
        return [path]
    with reading(path, "a folder", "Check data.path."):
        # Names starting with "~" are the lock files of office programs.
        visible = [entry for entry in path.iterdir() if not entry.name.startswith((".", "~"))]
        others = [entry for entry in visible if not entry.name.lower().startswith(_PAPERS)]
        named = (
            _with_suffix(visible, suffixes)
            or _with_suffix(others, set(otherwise) - OTHER_NAMES)
            or _with_suffix(others, otherwise)
        )
        for file in named:
            if not file.exists():
                raise MissingFileError(f"{file} is a link to a file that does not exist. Repair or remove it.")
        found = {file for file in named if file.is_file() or is_zarr(file)}
    if not found:
        for file in sorted(others):
            refuse_unread_format(file)
        raise InputError(
            f"There are no {', '.join(sorted(suffixes))} files in {path}. Set data.path to the folder that holds them, "
            "or data.kind to their kind; subfolders are not searched."
        )
    files = {file for file in found if _unpacked(file) == file or _unpacked(file) not in found}  # not the same twice
    if notes is not None and (skipped := sorted(entry.name for entry in others if entry not in files)):
        notes.append(f"Skipped {len(skipped):,} other file(s) or subfolder(s) in {path}, such as {skipped[0]}.")
    return sorted(files, key=lambda file: (natural_key(_unpacked(file).stem), file.suffix))


def _with_suffix(files: Sequence[Path], suffixes: Collection[str]) -> list[Path]:
    return [file for file in files if suffix_of(file) in suffixes]


def short_names(files: Sequence[Path]) -> list[str]:
    """A unique name for each file of one folder: its stem, unless stems repeat."""
    stems = [_unpacked(file).stem for file in files]
    return stems if len(set(stems)) == len(stems) else [file.name for file in files]


def container_under_another_name(path: Path) -> str | None:
    """One of `OTHER_NAMES`, or None."""
    if path.suffix.lower() in _NAMED:
        return None
    head = _head(path)
    if head.startswith(_NETCDF_MARKS):
        return OTHER_NETCDF
    return OTHER_HDF5 if any(head.startswith(_HDF5_MARK, offset) for offset in _HDF5_OFFSETS) else None


def refuse_unread_format(path: Path) -> None:
    """Refuse a workbook, or a FITS, DICOM or MRC file, with the way to pass its numbers."""
    if path.suffix.lower() in _WORKBOOKS:
        raise InputError(f"{path} is a workbook, which lsketch does not read. Open it, and save it as CSV.")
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
