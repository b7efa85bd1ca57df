"""Choosing among the arrays of a file that holds several, and checking the one chosen."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from lsketch.errors import InputError
from lsketch.operators.indices import check_indices
from lsketch.operators.packing import is_numeric


def choose_variable(path: Path, shapes: Mapping[str, tuple[int, ...] | None], variable: str | None) -> str:
    """The name of the array to read. `shapes` has None for what is not a numeric array.

    Scalars and vectors, such as a list of wavelengths, are no candidates. Two candidates are never guessed between.
    """
    held = listing(shapes)
    if variable is not None:
        if shapes.get(variable) is None:
            raise InputError(f"data.variable is {variable!r}, which is no numeric array of {path}. It holds {held}.")
        return variable
    candidates = [name for name, shape in shapes.items() if shape and sum(side > 1 for side in shape) >= 2]
    if not candidates:
        raise InputError(f"{path} has no numeric matrix that can be read: it holds {held}. Save a plain array.")
    if len(candidates) > 1:
        raise InputError(f"{path} holds several arrays: {held}. Choose one with data.variable.")
    return candidates[0]


def listing(shapes: Mapping[str, tuple[int, ...] | None]) -> str:
    described = [f"{name!r} ({'×'.join(map(str, shape)) if shape else 'no matrix'})" for name, shape in shapes.items()]
    return ", ".join(described[:20]) + (", ..." if len(described) > 20 else "") or "nothing"


def check_numeric(path: Path, dtype: np.dtype) -> None:
    if not is_numeric(dtype):
        raise InputError(f"{path} holds {dtype} values, not numbers (pickles are never loaded). Save a numeric array.")


def checked_csr(path: Path, matrix: Any) -> Any:
    """A file's sparse matrix as canonical CSR, or its 3-D stack as it is. SciPy trusts indices, so they are checked."""
    check_numeric(path, matrix.dtype)
    if matrix.ndim not in (2, 3):
        raise InputError(f"{path} holds a sparse array with {matrix.ndim} axes. Save a matrix or a 3-D stack.")
    check_indices(matrix, str(path))
    if matrix.ndim == 3:
        return matrix
    csr = scipy.sparse.csr_array(matrix)
    csr.sum_duplicates()
    return csr
