"""A NIfTI volume or series, read by nibabel, which applies its slope and intercept."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from lsketch.errors import InputError
from lsketch.formats.failures import MAX_DEFLATE_RATIO, check_stored, optional, reading
from lsketch.formats.labelled import Labelled, axis_names, lazy
from lsketch.formats.variables import check_numeric

_CIFTI_INTENTS = range(3000, 3100)
_MOST_RATIOS = {".nii": 1, ".gz": MAX_DEFLATE_RATIO}  # bzip2 and zstd can shrink a mask almost without limit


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
