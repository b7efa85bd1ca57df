"""Subspace iteration that stops when its estimate of the remaining excess is small enough.

Each half step multiplies by A or Aᵀ. A Ritz value λ that gained g in the last one has about g·θ/(λ − θ) still to gain,
where θ is the largest eigenvalue outside the basis. That is an estimate, not a bound: random columns in the start are
what shows energy that the rest of it misses.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import LsketchWarning
from lsketch.sketch.matrix import Matrix
from lsketch.solvers.factors import Factors
from lsketch.solvers.subspace import Image, orthonormal

PROBES = 4  # the last columns of a start, which are random
_MAX_STEPS = 200
_WIDEN_AT = (10, 20)  # the steps after which the basis doubles, because the spectrum is flat across its edge


class Goal(NamedTuple):
    """‖A − X‖² is to exceed its least value at this rank by at most the share `excess`. `energy` is ‖A‖²_F."""

    rank: int
    energy: float
    excess: float

    def allowance(self, values: np.ndarray, dtype: torch.dtype) -> float:
        """The energy that may be missed, given Ritz values; never less than rounding makes uncertain."""
        noise = 8 * torch.finfo(dtype).eps
        residual = max((1 - noise) * self.energy - values[: self.rank].sum(), values[self.rank :].sum())
        return self.excess * residual + noise**2 * self.energy


class Converged(NamedTuple):
    """The last product, whether it was with Aᵀ, and the number of products."""

    image: Image
    transposed: bool
    passes: int

    def factors(self, rank: int) -> Factors:
        factors = self.image.factors(rank)
        return factors.transposed() if self.transposed else factors

    def right(self, count: int) -> Tensor:
        """Roughly orthonormal estimates of the top right singular vectors, as columns."""
        return self.image.left(count) if self.transposed else self.image.right(count)


def converge(A: Matrix, Q: Tensor, goal: Goal, Y: Tensor | None = None, age: int = 0) -> Converged:
    """Iterate from orthonormal columns Q (d, w), at least twice.

    Y has the span of A Q, if that is at hand. `age` counts the half steps that Q has had on this matrix already.
    """
    from lsketch.solvers.gain import remaining_gain

    Y, facing = A.thin_times(Q) if Y is None else Y, A
    for step in range(_MAX_STEPS):
        if step in _WIDEN_AT:
            extra = np.random.default_rng(step).standard_normal((len(Y), min(Y.shape[1], min(A.shape) - Y.shape[1])))
            Y = torch.cat([Y, torch.from_numpy(extra).to(Y)], dim=1)
        P, facing = orthonormal(Y), facing.T
        image = Image(facing.thin_times(P), P)
        remaining = remaining_gain(image.values, image.energies_outside(Q), goal.rank, PROBES, age + step)
        if remaining <= goal.allowance(image.values, A.dtype):
            break
        Q, Y = P, image.Y
    else:
        warnings.warn(
            f"A matrix did not reach the accuracy in {_MAX_STEPS} passes, and got the best so far. Ask for less.",
            LsketchWarning,
            stacklevel=2,
        )
    return Converged(image, step % 2 == 0, step + 2)
