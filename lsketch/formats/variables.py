"""Choosing among the arrays of a file that holds several, and checking the one chosen."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from lsketch.errors import InputError
from lsketch.formats.failures import Note, check_occupied
from lsketch.operators.indices import canonical, check_indices
from lsketch.operators.missing import is_numeric

Shapes = Mapping[str, tuple[int, ...] | None]
_DWARFED = 100  # an array this many times smaller than another is no rival to it


def is_matrix(shape: tuple[int, ...] | None) -> bool:
    return _long_sides(shape) >= 2


def _long_sides(shape: tuple[int, ...] | None) -> int:
    return sum(side > 1 for side in shape or ())


def choose_variable(path: Path, shapes: Shapes, variable: str | None, suits: Callable[[Any], bool] = is_matrix) -> str:
    """The name of the array to read. `shapes` has None for what is not a numeric array.

    The candidates are those whose shape `suits`. Two of them are never guessed between.
    """
    held = listing(shapes)
    if variable is not None:
        if shapes.get(variable) is None:
            raise InputError(f"data.variable is {variable!r}, which is no numeric array of {path}. It holds {held}.")
        return variable
    candidates = [name for name, shape in shapes.items() if suits(shape)]
    if not candidates:
        raise InputError(f"{path} has no numeric matrix that can be read: it holds {held}. Save a plain array.")
    if len(candidates) > 1:
        raise InputError(f"{path} holds several arrays: {held}. Choose one with data.variable.")
    return candidates[0]


def choose_large(path: Path, shapes: Shapes, variable: str | None, notes: list[str]) -> str:
    """Choose as `choose_variable` does, among the arrays that no other dwarfs. A name may leave out its groups."""
    if variable is not None:
        wanted = variable.strip("/")
        matches = {name: shape for name, shape in shapes.items() if shape is not None and name.endswith(f"/{wanted}")}
        if wanted in shapes or len(matches) <= 1:
            return choose_variable(path, shapes, wanted if wanted in shapes else next(iter(matches), wanted))
        raise InputError(
            f"data.variable is {variable!r}, and {path} has {len(matches)} arrays of that name: "
            f"{listing(matches)}. Give the whole name of one."
        )
    matrices = {name: shape for name, shape in shapes.items() if shape and is_matrix(shape)}
    largest = max(matrices.values(), key=math.prod, default=())

    def is_rival(shape: tuple[int, ...]) -> bool:
        is_mask = _long_sides(largest) > 2 == _long_sides(shape) and 2 * math.prod(shape) <= math.prod(largest)
        return _DWARFED * math.prod(shape) > math.prod(largest) and not is_mask

    chosen = choose_variable(path, {name: shape for name, shape in matrices.items() if is_rival(shape)} or shapes, None)
    if others := len(matrices) - 1:
        text = f"Read {chosen!r} of {path.name}, and not its {others} smaller array(s) (data.variable)."
        notes.append(Note(text, "smaller arrays"))
    return chosen


def listing(shapes: Shapes) -> str:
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
    check_occupied(path, matrix.shape, matrix.nnz)
    check_indices(matrix, str(path))
    if matrix.ndim == 3:
        return matrix
    return scipy.sparse.csr_array(canonical(matrix))
