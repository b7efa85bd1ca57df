"""Choosing among the arrays of a file that holds several, and checking the one chosen."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from lsketch.errors import InputError
from lsketch.matrices.indices import check_indices


def choose_variable(path: Path, shapes: Mapping[str, tuple[int, ...] | None], variable: str | None) -> str:
    """The name of the array to read. `shapes` has None for what is not a numeric array.

    Scalars and vectors, such as a list of wavelengths, are no candidates. Two candidates are never guessed between.
    """
    described = [f"{name!r} ({'×'.join(map(str, shape)) if shape else 'no matrix'})" for name, shape in shapes.items()]
    held = ", ".join(described[:20]) + (", ..." if len(described) > 20 else "") or "nothing"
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


def check_real(path: Path, dtype: np.dtype) -> None:
    """Refuse anything but booleans, integers and floats."""
    if dtype.kind == "c" or dtype.names == ("real", "imag"):
        raise InputError(f"{path} holds complex values. Save the real part or the magnitude instead.")
    if dtype.kind not in "biuf":
        raise InputError(f"{path} holds {dtype} values, not numbers (pickles are never loaded). Save a numeric array.")


def checked_csr(path: Path, matrix: Any) -> scipy.sparse.csr_array:
    """A sparse matrix from a file as canonical CSR. SciPy's kernels trust their indices, so those are checked first."""
    check_real(path, matrix.dtype)
    if matrix.ndim != 2:
        raise InputError(f"{path} holds a sparse array with {matrix.ndim} axes. Save each matrix to a file of its own.")
    check_indices(matrix, str(path))
    csr = scipy.sparse.csr_array(matrix)
    csr.sum_duplicates()
    return csr
