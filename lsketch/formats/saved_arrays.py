"""Arrays as NumPy, SciPy, MATLAB, torch and Matrix Market save them. No code in a file is ever run."""

import io
import math
import pickle
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import MAX_DEFLATE_RATIO, Note, check_shape, check_stored, quoted, reading
from lsketch.formats.labelled import Labelled
from lsketch.formats.text import read_lines
from lsketch.formats.variables import check_numeric, checked_csr, choose_variable
from lsketch.operators.foreign import refuse_unreadable
from lsketch.operators.indices import check_indices, coalesced
from lsketch.operators.missing import is_numeric, joined_parts

_MATLAB_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_MATLAB_NUMBERS = {"double", "single", "logical", "sparse", *_MATLAB_INTEGERS}
# SciPy reads a number up to the first character that does not fit, so "1,5" would silently become 1.
_WHOLE = r"[-+]?\d+"
_REAL = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_VALUES = {"integer": [_WHOLE], "pattern": [], "real": [_REAL], "complex": [_REAL, _REAL]}
_PLUS = re.compile(r"(?<![eE])\+")  # which SciPy refuses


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


def read_mat(path: Path, variable: str | None) -> tuple[Any, str]:
    """One array with its axes in MATLAB's order, or a CSR matrix; and its name."""
    with reading(path, "a MATLAB file"), ignoring_warnings():
        if not h5py.is_hdf5(path):
            return _read_classic(path, variable)
        with h5py.File(path, "r", locking=False) as file:
            # Links can lead to other files, and names starting with "#" are MATLAB's own bookkeeping.
            names = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
            shapes = {name: _hdf5_shape(file[name]) for name in names if not name.startswith("#")}
            chosen = choose_variable(path, shapes, variable)
            item = file[chosen]
            shape = shapes[chosen] or ()
            if isinstance(item, h5py.Dataset):
                check_shape(path, shape)
                return _hdf5_values(path, item).T, chosen
            check_shape(path, shape, item["data"].size if "data" in item else 0)
            if "data" not in item:
                return scipy.sparse.csr_array(shape), chosen
            parts = tuple(_hdf5_values(path, item[part]) for part in ("data", "ir", "jc"))
            return checked_csr(path, scipy.sparse.csc_array(parts, shape=shape)), chosen


def _read_classic(path: Path, variable: str | None) -> tuple[Any, str]:
    with open(path, "rb") as stream:
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
        shapes = {name: shape if kind in _MATLAB_NUMBERS else None for name, (shape, kind) in listed.items()}
        chosen = choose_variable(path, shapes, variable)
        shape, kind = listed[chosen]
        # A sparse matrix of booleans is listed as "logical", so that kind may be sparse too.
        entries = 0 if kind in ("sparse", "logical") else math.prod(shape)
        check_shape(path, shape, entries)
        check_stored(path, entries, path.stat().st_size * MAX_DEFLATE_RATIO)
        array = scipy.io.loadmat(stream, variable_names=[chosen], spmatrix=False)[chosen]
    if scipy.sparse.issparse(array):
        return checked_csr(path, array), chosen
    check_numeric(path, array.dtype)
    return array, chosen


def _hdf5_shape(item: Any) -> tuple[int, ...] | None:
    """The shape that MATLAB shows, which is HDF5's reversed; None for text, cells and structs."""
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
    kind = item.attrs.get("MATLAB_class", "double")
    numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _MATLAB_NUMBERS
    return item.shape[::-1] if numeric and getattr(item, "shape", None) else None


def _hdf5_values(path: Path, dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{path} keeps its values in other files. Save the array itself in it.")
    check_numeric(path, dataset.dtype)
    check_stored(path, dataset.nbytes, path.stat().st_size * MAX_DEFLATE_RATIO)
    return joined_parts(dataset[()])


def read_pt(path: Path, variable: str | None) -> tuple[Any, str | None]:
    """The file's tensor, or one from its dict of tensors and its name, as a NumPy array or a CSR matrix."""
    chosen = None
    fix = "Save one tensor (torch.stack joins a list), or a dict of tensors."
    with reading(path, "a torch file"), ignoring_warnings():
        try:
            with torch.sparse.check_sparse_tensor_invariants():
                saved = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise InputError(f"{path} is damaged or holds Python objects, which are never loaded. {fix}") from error
        if isinstance(saved, dict):
            saved = {str(name): value for name, value in saved.items()}
            shapes = {name: tuple(value.shape) if torch.is_tensor(value) else None for name, value in saved.items()}
            saved = saved[chosen := choose_variable(path, shapes, variable)]
        if not torch.is_tensor(saved):
            raise InputError(f"{path} holds a {type(saved).__name__}, not a tensor. {fix}")

        refuse_unreadable(saved, str(path))
        tensor = saved.detach()
        if tensor.layout == torch.strided:
            check_shape(path, tensor.shape)
            array = _to_numpy(tensor)
            check_numeric(path, array.dtype)
            return array, chosen
        check_shape(path, tensor.shape, 0)
        check_indices(tensor, str(path))
        tensor = coalesced(tensor)
        entries = (_to_numpy(tensor.values()), tuple(tensor.indices().numpy()))
        return checked_csr(path, scipy.sparse.coo_array(entries, shape=tuple(tensor.shape))), chosen


def _to_numpy(tensor: torch.Tensor) -> Any:
    """NumPy lacks bfloat16 and SciPy's sparse matrices lack float16, so short floats become float32."""
    if tensor.dtype == torch.complex32:
        tensor = tensor.to(torch.complex64)
    return (tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor).numpy(force=True)


def read_mtx(path: Path, encoding: str | None, notes: list[str] | None = None) -> Any:
    """Read a CSR matrix from the coordinate format, a dense one from the array format."""
    lines = ((number, line.strip()) for number, line in enumerate(read_lines(path, encoding, notes), 1) if line.strip())
    banner = next(lines, (0, ""))[1]
    lines = ((number, line) for number, line in lines if not line.startswith(("%", "#")))
    content = io.BytesIO()
    content.write(f"{banner}\n{next(lines, (0, ''))[1]}\n".encode())
    with reading(path, "a Matrix Market file"):
        rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(content.getvalue()))
    check_shape(path, (rows, columns), entries)
    parts = [_WHOLE] * (2 if layout == "coordinate" else 0) + _VALUES.get(field, _VALUES["real"])
    entry = re.compile(r"\s+".join(parts), re.IGNORECASE | re.ASCII)
    for count, (number, line) in enumerate(lines, 1):
        if count > entries:
            raise InputError(f"{path}, line {number}: the header declares only {entries:,} entries. Correct it.")
        if not entry.fullmatch(line):
            raise InputError(
                f"{path}, line {number}: {quoted(line)} is not Matrix Market data of the declared type, with "
                f"{len(parts)} number(s) to a line. Separate them with spaces, and write decimals with a point."
            )
        content.write((_PLUS.sub("", line) if "+" in line else line).encode() + b"\n")

    check_stored(path, entries, content.tell())  # at least two bytes a value, of which a symmetric file stores half
    content.seek(0)
    with reading(path, "a Matrix Market file"):
        matrix = scipy.io.mmread(content, spmatrix=False)
        if not scipy.sparse.issparse(matrix):
            return matrix
        listed = matrix.nnz
        matrix = checked_csr(path, matrix)
    if listed > matrix.nnz and notes is not None:
        both = "" if symmetry == "general" else " A symmetric file should list one triangle only."
        notes.append(Note(f"Summed {listed - matrix.nnz:,} repeated entries of {path.name}.{both}", "sums"))
    return matrix


def barcodes_beside(matrix: Path) -> Path | None:
    """Find the barcodes that 10x Genomics writes beside a matrix.mtx."""
    return _beside(matrix, "barcodes") if "matrix.mtx" in matrix.name else None


def _beside(matrix: Path, what: str) -> Path | None:
    files = (matrix.with_name(f"{matrix.name.partition('matrix.mtx')[0]}{what}.tsv{end}") for end in ("", ".gz"))
    return next(filter(Path.is_file, files), None)


def labelled_mtx(path: Path, encoding: str | None, notes: list[str]) -> Labelled:
    values = read_mtx(path, encoding, notes)
    if not barcodes_beside(path):
        return Labelled.of(path, values)
    files = {"feature": _beside(path, "features") or _beside(path, "genes"), "barcode": barcodes_beside(path)}
    coordinates = {}
    for (dim, file), size in zip(files.items(), values.shape, strict=True):
        rows = [line.strip().split("\t") for line in read_lines(file)] if file else []
        names = ["feature", "name"] if dim == "feature" else [dim]
        if len(rows) == size:
            for name, column in zip(names, zip(*rows, strict=False), strict=False):
                coordinates[name] = (dim, np.array(column, object))
    return Labelled.of(path, values, tuple(files), coordinates, samples=("barcode",) * ("barcode" in coordinates))
