"""What training sees in place of a matrix that is complex, or whose first singular value dwarfs the rest.

Sketches are real, so S [Re A, Im A] holds the same numbers as SA. A rank-k approximation in the real row space of the
former is also one in the complex row space of the latter. So the real matrix's loss bounds the complex one's.

As σ₁ grows, as under a large offset, a sketch's loss tends to a limit, while float32 keeps ever fewer of its digits. So
a matrix with the same singular vectors and a smaller σ₁ ranks sketches alike, and float32 can tell them apart there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lsketch.linalg.factors import Factors
from lsketch.linalg.residual import rounding_share, squared_error
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.precision import as_reals

# σ₁ over the norm of the rest: above the first a matrix is damped, and the second is what it is damped to.
DOMINANCE = 50.0
_DAMPED_DOMINANCE = 10.0


class Damping(NamedTuple):
    """The stand-in is `scale` · (A − `left` `right`ᴴ), and `energy` is its squared norm. The vectors are doubles."""

    left: Tensor
    right: Tensor
    scale: float
    energy: float

    def apply(self, A: Dense) -> Dense:
        damped = torch.addr(A.double().tensor(), self.left.to(A.device), self.right.to(A.device).conj(), alpha=-1)
        return Dense(damped.mul_(self.scale).to(A.dtype).contiguous())


def find_damping(A: Dense, direction: Tensor, top: float) -> Damping | None:
    """For a stand-in with σ₁ = `top`, from A's rough first right vector (d, 1). None if the rest is only rounding."""
    right = A.T.times_exactly(A.times_exactly(direction))
    right /= right.norm()
    image = A.times_exactly(right)
    first = image.norm()
    energy = A.double().squared_norm()
    rest = squared_error(A, energy, Factors(image / first, first[None], right.mH))
    if rest <= rounding_share(A.dtype) * energy:
        return None
    reduced = _DAMPED_DOMINANCE * math.sqrt(rest)
    removed = image[:, 0] * (1 - reduced / first)
    return Damping(removed, right[:, 0], top / reduced, top**2 * (1 + _DAMPED_DOMINANCE**-2))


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
