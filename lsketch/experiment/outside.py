"""A CountSketch that was made elsewhere, read from a file to be scored beside the others."""

from pathlib import Path

import numpy as np
import scipy.sparse

from lsketch.errors import InputError, MissingFileError
from lsketch.formats.failures import reading
from lsketch.model import load
from lsketch.operators.foreign import checked
from lsketch.sketch.base import Sketch
from lsketch.sketch.countsketch import CountSketch

_FORMS = "Give an lsketch checkpoint, or a .npz file from scipy.sparse.save_npz or with `positions` and `values`."


def read_sketches(path: Path, shape: tuple[int, int], size: int) -> dict[str, Sketch]:
    """S, and from a checkpoint R too, for matrices of this shape."""
    if not path.is_file():
        raise MissingFileError(f"The sketch {path} does not exist. {_FORMS}")
    if path.suffix == ".npz":
        sketches: dict[str, Sketch] = {"S": _read_npz(path)}
    else:
        model = load(path)
        model.check_shape(shape, f"For {path}, the data")
        sketches = {"S": model.left, "R": model.right}
    if sketches["S"].shape != (size, shape[0]):
        raise InputError(
            f"The sketch in {path} has shape {sketches['S'].shape}, and this run compares sketches of shape "
            f"{(size, shape[0])}. Make it for these matrices, and set model.sketch_size to its rows."
        )
    return sketches


def _read_npz(path: Path) -> CountSketch:
    with reading(path, "a sketch", _FORMS), np.load(path) as stored:
        if "positions" in stored:
            positions = stored["positions"]
            sketch = CountSketch(positions, stored["values"], int(stored.get("size", positions.max() + 1)))
        else:
            sketch = _from_scipy(checked(scipy.sparse.load_npz(path), str(path)), path)
    if not sketch.values.float().isfinite().all():
        raise InputError(f"The sketch in {path} has values that are not finite. Replace them.")
    return CountSketch(sketch.positions, sketch.values.float(), sketch.shape[0])


def _from_scipy(S: scipy.sparse.sparray, path: Path) -> CountSketch:
    bins, columns, entries = scipy.sparse.find(S)
    if len(np.unique(columns)) < len(columns):
        raise InputError(f"{path} is no CountSketch: a column has several non-zeros. If it is transposed, save S.T.")
    positions = np.zeros(S.shape[1], np.int64)
    values = np.zeros(S.shape[1], entries.dtype)
    positions[columns] = bins
    values[columns] = entries
    return CountSketch(positions, values, S.shape[0])
