"""A stand-in to train on, for a matrix whose first singular value dwarfs the rest, as a large offset makes it.

As σ₁ grows, a sketch's loss tends to a limit, while float32 keeps ever fewer of its digits. So a matrix with the same
singular vectors and a smaller σ₁ ranks sketches alike, and float32 can tell them apart there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lsketch.linalg.factors import Factors
from lsketch.linalg.residual import rounding_share, squared_error
from lsketch.operators.matrix import Dense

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
