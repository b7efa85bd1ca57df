"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from lsketch.formats.failures import MAX_DEFLATE_RATIO, check_shape, check_stored, reading
from lsketch.formats.variables import check_numeric, checked_csr, choose_variable
from lsketch.operators.missing import is_numeric, joined_parts


def read_npy(path: Path) -> np.ndarray:
    """The array, memory-mapped and read-only."""
    with reading(path, "a .npy file"):
        with open(path, "rb") as stream:
            shape, dtype = _header(stream)
            start = stream.tell()
        check_numeric(path, dtype)
        check_shape(path, shape, math.prod(shape[-2:]))
        check_stored(path, start + math.prod(shape) * dtype.itemsize, path.stat().st_size)
        return joined_parts(np.load(path, mmap_mode="r", allow_pickle=False))


def read_npz(path: Path, variable: str | None) -> tuple[Any, str | None]:
    """One array of the archive and its name, or the CSR matrix that `scipy.sparse.save_npz` wrote."""
    with reading(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
        headers = {}
        for name, info in members.items():
            with archive.open(info) as stream:
                headers[name] = _header(stream)

        def load(name: str) -> np.ndarray:
            shape, dtype = headers[name]
            room = members[name].file_size
            if members[name].compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others have no such bound
                room = min(room, path.stat().st_size * MAX_DEFLATE_RATIO)
            check_stored(path, math.prod(shape) * dtype.itemsize, room)
            with archive.open(members[name]) as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)

        if {"format", "shape", "data"} <= headers.keys():
            for name, (shape, dtype) in headers.items():
                check_stored(path, math.prod(shape) * dtype.itemsize, members[name].file_size)
            check_shape(path, load("shape").tolist(), math.prod(headers["data"][0]))
            return checked_csr(path, scipy.sparse.load_npz(path)), None

        shapes = {name: shape if is_numeric(dtype) else None for name, (shape, dtype) in headers.items()}
        chosen = choose_variable(path, shapes, variable)
        check_numeric(path, headers[chosen][1])
        check_shape(path, headers[chosen][0])
        return joined_parts(load(chosen)), chosen


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype
