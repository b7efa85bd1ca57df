"""Volumes of raw values behind a header: ENVI cubes, whose header `spectral` parses, and NIfTI, which nibabel reads."""

import contextlib
import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from spectral.io import envi

from lsketch.errors import InputError, MissingFileError, ignoring_warnings
from lsketch.formats.failures import MAX_DEFLATE_RATIO, Note, check_shape, check_stored, optional, reading
from lsketch.formats.labelled import Labelled, axis_names, lazy
from lsketch.formats.text import read_lines
from lsketch.formats.variables import check_numeric
from lsketch.operators.missing import equal_to, without

_KEEP_BAD = "set data.bad_bands to true"
_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".cube", ".hyspex", ".envi")
# The order in which each interleave stores the axes (lines, samples, bands).
_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_CIFTI_INTENTS = range(3000, 3100)
_MOST_RATIOS = {".nii": 1, ".gz": MAX_DEFLATE_RATIO}  # bzip2 and zstd can shrink a mask almost without limit


def envi_files(path: Path) -> tuple[Path, Path]:
    """The header and the data file, given either."""
    with reading(path.parent, "a folder"):
        beside = sorted(file for file in path.parent.iterdir() if file.name.startswith(path.stem) and file.is_file())
    if path.suffix.lower() != ".hdr":
        for stem in (path.name, path.stem):
            for file in beside:
                if file.stem == stem and file.suffix.lower() == ".hdr":
                    return file, path
        raise InputError(
            f"{path} is not a .mat, .npy, .npz or TIFF file, and has no ENVI header {path.stem}.hdr beside it. "
            "Give one of those formats."
        )
    found = [file for file in beside if file.name == path.stem]
    found = found or [file for file in beside if file.name[len(path.stem) :].lower() in _DATA_SUFFIXES]
    if not found:
        raise MissingFileError(
            f"The ENVI header {path} has no data file, such as {path.stem}.img, beside it. Put the two in one folder, "
            "or set data.path to the data file."
        )
    if len(found) > 1:
        names = ", ".join(file.name for file in found)
        raise InputError(f"The ENVI header {path} could describe any of {names}. Set data.path to the data file.")
    return path, found[0]


def read_envi(path: Path, notes: list[str], bad_bands: bool = False) -> Labelled:
    """The cube over y, x and band, with NaN for its `data ignore value`. No scale factor is applied."""
    header_path, data_path = envi_files(path)
    with reading(header_path, "an ENVI header", "Check its samples, lines, bands, data type and interleave."):
        header = _parse(header_path)
        header.setdefault("byte order", "0")  # often left out by software that only runs on little-endian machines
        envi.check_compatibility(header)
        for key, known in (("interleave", _STORED_AXES), ("data type", envi.envi_to_dtype), ("byte order", ("0", "1"))):
            if header[key].lower() not in known:
                raise InputError(f"{header_path} has '{key} = {header[key]}'; ENVI allows {', '.join(known)}.")
        if header.get("file compression", "0") != "0":
            raise InputError(f"{data_path} is compressed. Unpack it and remove 'file compression' from its header.")
        layout = envi.gen_params(header)
        markers = [float(value) for value in np.ravel(header.get("data ignore value", []))]

    shape = (layout.nrows, layout.ncols, layout.nbands)
    dtype = np.dtype(layout.dtype)
    check_numeric(data_path, dtype)
    check_shape(header_path, shape, layout.nrows * layout.ncols)
    with reading(data_path, "ENVI data"):
        needed = layout.offset + math.prod(shape) * dtype.itemsize
        size = data_path.stat().st_size
        check_stored(data_path, needed, size)
        if size > needed:
            longer = f"{data_path.name} is {size - needed:,} bytes longer than its header says; check the header."
            notes.append(Note(longer, "longer"))
        axes = _STORED_AXES[header["interleave"].lower()]
        stored = np.memmap(data_path, dtype, "r", layout.offset, tuple(shape[axis] for axis in axes))
    cube = stored.transpose(np.argsort(axes))
    values = lazy(data_path, shape, dtype, lambda index: without(cube[index], equal_to(cube[index], markers)))
    found = Labelled.of(path, values, ("y", "x", "band"), _wavelengths(header, shape[2]), chunks={"band": 1})
    if bad_bands or "bbl" not in header:
        return found
    with reading(header_path, "a header with one entry of bbl for each band", f"Correct it, or {_KEEP_BAD}."):
        good = np.flatnonzero(np.array(header["bbl"], float).reshape(shape[2]))
    if not len(good):
        raise InputError(f"{header_path} marks every band as bad. Correct its bbl, or {_KEEP_BAD}.")
    if bad := shape[2] - len(good):
        text = f"Left out {bad:,} band(s) that {header_path.name} marks as bad (data.bad_bands)."
        notes.append(Note(text, "bad bands", bad))
    return replace(found, dataset=found.dataset.isel(band=good).assign_coords(band=good), tags={"bands": good})


def _wavelengths(header: dict[str, Any], bands: int) -> dict[str, Any]:
    """As a coordinate, if the header has a number for each band."""
    units = {"units": str(header["wavelength units"])} if "wavelength units" in header else {}
    try:
        return {"wavelength": ("band", np.array(header["wavelength"], float).reshape(bands), units)}
    except (KeyError, ValueError):
        return {}


def _parse(path: Path) -> dict[str, Any]:
    """`spectral` takes only a path and assumes the locale's encoding, so it gets an ASCII copy."""
    with tempfile.TemporaryDirectory() as folder, ignoring_warnings():
        copy = Path(folder, "header.hdr")
        copy.write_text("".join(read_lines(path)).lstrip(), encoding="ascii", errors="replace")
        return envi.read_envi_header(str(copy))


@contextlib.contextmanager
def open_nifti(path: Path, variable: str | None, notes: list[str]) -> Iterator[Labelled]:
    """Its matrices are the slices along the third axis, of one volume after another, in the file's own orientation."""
    nibabel = optional("nibabel", path)
    with reading(path, "a NIfTI file"):
        image = nibabel.load(path, mmap=False, keep_file_open=True)  # kept open, it is unpacked only once
        if int(getattr(image, "nifti_header", image.header)["intent_code"]) in _CIFTI_INTENTS:
            raise InputError(
                f"{path} is a CIFTI file, which holds grayordinates and no volume. Save its matrix, "
                f"nibabel.load({str(path)!r}).get_fdata().squeeze(), with numpy.save, or pass it to lsketch in Python."
            )
        voxels = image.dataobj
        is_oriented = image.header["qform_code"] or image.header["sform_code"]
        is_oriented = is_oriented and np.isfinite(image.affine).all()
        attributes = {"orientation": "".join(map(str, nibabel.aff2axcodes(image.affine)))} if is_oriented else {}
        check_numeric(path, voxels.dtype)
        if ratio := _MOST_RATIOS.get(path.suffix.lower()):
            needed = voxels.offset + math.prod(voxels.shape) * voxels.dtype.itemsize
            check_stored(path, needed, path.stat().st_size * ratio)
    dims = axis_names([*"ijk", "time", None, None, None][: len(voxels.shape)])
    values = lazy(path, voxels.shape, voxels.dtype, lambda index: np.asarray(voxels[index]))
    places = _places(image.affine, voxels.shape) if is_oriented else {}
    dataset = xr.Dataset({"data": (dims, values, attributes)}, places)
    yield Labelled(path, dataset, along=dims[:1:-1], chunks=dict.fromkeys(dims, 1))


def _places(affine: np.ndarray, shape: tuple[int, ...]) -> dict[str, xr.Variable]:
    """How far each slice lies from the scanner's origin, in the direction of its own axis."""
    return {
        dim: xr.Variable(dim, np.float32(step @ affine[:3, 3] / length + length * np.arange(side)))
        for dim, side, step in zip("ijk", shape, affine[:3].T, strict=False)
        if (length := np.linalg.norm(step))
    }
