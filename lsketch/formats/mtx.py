"""Matrix Market files, parsed by SciPy."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from lsketch.errors import InputError
from lsketch.formats.failures import check_shape, check_stored, quoted, reading
from lsketch.formats.labelled import Labelled
from lsketch.formats.notes import Note
from lsketch.formats.text import read_lines
from lsketch.formats.variables import checked_csr

# SciPy reads a number up to the first character that does not fit, so "1,5" would silently become 1.
_WHOLE = r"[-+]?\d+"
_REAL = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_VALUES = {"integer": [_WHOLE], "pattern": [], "real": [_REAL], "complex": [_REAL, _REAL]}
_PLUS = re.compile(r"(?<![eE])\+")  # which SciPy refuses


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
