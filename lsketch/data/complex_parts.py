"""The real matrix that training sees in a complex one's place.

Sketches are real, so S [Re A, Im A] holds the same numbers as SA. A rank-k approximation in the real row space of the
former is also one in the complex row space of the latter. So the real matrix's loss bounds the complex one's.
"""

import torch

from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.precision import as_reals


def parts_side_by_side(A: Matrix) -> Matrix:
    """A real matrix itself. For a complex (n, d), the (n, 2d) matrix with each column's real and imaginary part."""
    if not A.dtype.is_complex:
        return A
    if isinstance(A, Dense):
        return Dense(as_reals(A.source), A.factor, A.dtype.to_real())
    columns = 2 * A.columns.long()
    paired = torch.stack([columns, columns + 1], dim=1).flatten()
    return Sparse(2 * A.starts.long(), paired, as_reals(A.data[None])[0], 2 * A.shape[1])


def as_complex(A: Matrix) -> Matrix:
    if A.dtype.is_complex:
        return A
    dtype = A.dtype.to_complex()
    if isinstance(A, Dense):
        return Dense(A.tensor().to(dtype))
    return Sparse(A.starts, A.columns, A.data.to(dtype), A.shape[1])
