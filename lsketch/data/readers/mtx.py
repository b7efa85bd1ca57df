"""Matrix Market files, parsed by SciPy."""

import io
import re
from pathlib import Path
from typing import Any

from lsketch.data.readers.failures import quoted, reading
from lsketch.data.readers.limits import check_shape, check_stored
from lsketch.data.readers.text import read_lines
from lsketch.data.readers.variables import check_real, checked_csr
from lsketch.errors import InputError

# SciPy reads a number up to the first character that does not fit, so "1,5" would silently become 1.
_INTEGERS = re.compile(r"[-+0-9\s]*")
_REALS = re.compile(r"(?:[-+0-9.e\s]|nan|inf(?:inity)?)*+", re.IGNORECASE)


def read_mtx(path: Path, encoding: str | None) -> Any:
    """A CSR matrix from the coordinate format, a dense one from the array format."""
    import scipy.io

    content = io.BytesIO()
    allowed = _REALS
    for number, line in enumerate(map(str.strip, read_lines(path, encoding)), 1):
        if line and not content.tell():
            allowed = _INTEGERS if "integer" in line.lower() else _REALS
        elif not line or line.startswith(("%", "#")):
            continue
        elif not allowed.fullmatch(line):
            raise InputError(
                f"{path}, line {number}: {quoted(line)} is not Matrix Market data of the declared type. "
                "Separate numbers with spaces, and write decimals with a point."
            )
        content.write(line.encode() + b"\n")

    data = content.getvalue()
    with reading(path, "a Matrix Market file"):
        rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(data))
        check_shape(path, (rows, columns), entries)
        check_stored(path, entries, len(data))  # at least two bytes a value, of which a symmetric file stores half
        matrix = scipy.io.mmread(io.BytesIO(data), spmatrix=False)
        if scipy.sparse.issparse(matrix):
            return checked_csr(path, matrix)
    check_real(path, matrix.dtype)
    return matrix
