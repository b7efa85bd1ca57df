"""Subspace iteration that stops when its estimate of the remaining excess is small enough.

Each half step multiplies by A or Aᵀ. A Ritz value λ that gained g in the last one has about g·θ/(λ − θ) still to gain,
where θ is the largest eigenvalue outside the basis. That is an estimate, not a bound: random columns in the start are
what shows energy that the rest of it misses.
"""

import math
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
_ROUNDINGS = 256  # of the energy, by which the sum of Ritz values can be off where entries are alike
_RISE = 1.5  # allowances, by which the residual may exceed the usual one without a further look
_CUT = 2.5  # residuals, above which the first step's gain shows that the start belongs to another matrix
_WIDEN_AT = (10, 20)  # the steps after which the basis doubles, because the spectrum is flat across its edge


class Goal(NamedTuple):
    """‖A − X‖² is to exceed its least value at this rank by at most the share `excess`.

    `energy` is ‖A‖²_F, and `usual` the share of it that was left of the previous matrix.
    """

    rank: int
    energy: float
    excess: float
    usual: float = math.inf

    def residual(self, values: np.ndarray, dtype: torch.dtype) -> float:
        """‖A − X‖² from Ritz values; less where rounding makes that difference uncertain."""
        whole = (1 - _ROUNDINGS * torch.finfo(dtype).eps) * self.energy
        return max(whole - values[: self.rank].sum(), values[self.rank :].sum())

    def allowance(self, values: np.ndarray, dtype: torch.dtype) -> float:
        """The energy that may be missed; never less than the rounding of A's entries."""
        return self.excess * self.residual(values, dtype) + (8 * torch.finfo(dtype).eps) ** 2 * self.energy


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

    Y, facing, widen_at, least = A.thin_times(Q) if Y is None else Y, A, set(_WIDEN_AT), 0
    for step in range(_MAX_STEPS):
        if step in widen_at:
            extra = np.random.default_rng(step).standard_normal((len(Y), min(Y.shape[1], min(A.shape) - Y.shape[1])))
            Y = torch.cat([Y, torch.from_numpy(extra).to(Y)], dim=1)
        P, facing = orthonormal(Y), facing.T
        image = Image(facing.thin_times(P), P)
        gains, allowance = image.energies_outside(Q), goal.allowance(image.values, A.dtype)
        if step == age == 0:
            residual = goal.residual(image.values, A.dtype)
            if gains[: goal.rank].sum() > _CUT * residual + allowance:  # more may be new than the probes can show
                widen_at, least = widen_at | {1}, 3
            elif residual > goal.usual * goal.energy + _RISE * allowance:  # they may have passed over a new direction
                least = 1
        if step >= least and remaining_gain(image.values, gains, goal.rank, PROBES, age + step) <= allowance:
            break
        Q, Y = P, image.Y
    else:
        warnings.warn(
            f"A matrix did not reach the accuracy in {_MAX_STEPS} passes, and got the best so far. Ask for less.",
            LsketchWarning,
            stacklevel=2,
        )
    return Converged(image, step % 2 == 0, step + 2)
