"""The paper's two worst-case guarantees, which pair the learned sketches with classical ones of the same sizes.

MixedSketch ("mixed") solves once with both stacked. ApproxCheck ("check") solves with each and keeps the better.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.linalg.factors import Factors
from lsketch.operators.matrix import Dense, Matrix
from lsketch.precision import widened
from lsketch.sketch.base import StackedSketch
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.sketches import Sketches

Guard = Literal["mixed", "check"]

# The paper's 1/β². Each side then distorts a squared error by at most about √(2/512) = 6 %, and both candidates alike.
_PROBE_SIZE = 512


@dataclass(frozen=True)
class Probe:
    """Classical sketches of both sides, which compare two solutions when A is no longer there."""

    left: CountSketch
    right: CountSketch

    @classmethod
    def draw(cls, shape: tuple[int, int], rng: np.random.Generator, size: int = _PROBE_SIZE) -> "Probe":
        return cls(*(CountSketch.embedding(size, width, rng) for width in shape))

    def measure(self, A: Matrix) -> Tensor:
        return self.right.apply(Dense(self.left.apply(A).T)).T

    def norm(self, factors: Factors, measured: Tensor) -> float:
        """An estimate of ‖A‖_F. X's own norm is known, so only the terms with A − X are noisy."""
        left, right = self._sketched(factors)
        sketched = left @ right.T
        residual = measured - sketched
        if 2 * residual.norm() > measured.norm():  # X is then of no help
            return float(measured.norm())
        overlap = float((sketched.conj() * residual).real.sum())
        return math.sqrt(max(factors.kept_energy() + 2 * overlap, 0) + float(residual.norm()) ** 2)

    def error(self, factors: Factors, measured: Tensor) -> float:
        """An estimate of ‖A − X‖_F."""
        left, right = self._sketched(factors)
        return float((measured - left @ right.T).norm())

    def errors(self, factors: Factors, measured: Tensor) -> Tensor:
        """`error` for the first r = 1 … k triplets, on the CPU."""
        left, right = self._sketched(factors)
        rest = widened(measured).clone()
        return torch.stack([rest.addr_(u, v, alpha=-1).norm() for u, v in zip(left.T, right.T, strict=True)]).cpu()

    def _sketched(self, factors: Factors) -> tuple[Tensor, Tensor]:
        left = widened(self.left.apply(Dense(factors.U))) * factors.s
        return left, widened(self.right.apply(Dense(factors.Vt.T)))


@dataclass(frozen=True)
class Plan:
    """The sketches to solve with, and for more than one the probe that chooses between their one-pass solutions."""

    candidates: tuple[Sketches, ...]
    probe: Probe | None = None


def plan(learned: Sketches, guard: Guard | None, seed: int) -> Plan:
    """What to solve with under `guard`. `seed` draws the classical sketches, which must be independent of A."""
    if guard is None:
        return Plan((learned,))
    if guard not in ("mixed", "check"):
        raise InputError(f"guard is {guard!r}; use None, 'mixed' or 'check'.")
    rng = np.random.default_rng([seed, *b"guard"])
    S, R, V, W = learned.S, learned.R, learned.V, learned.W
    classical = Sketches.classical(learned.shape, S.shape[0], V.shape[0], W.shape[0] if W else None, rng)
    if guard == "check":
        return Plan((learned, classical), Probe.draw(learned.shape, rng))
    W = StackedSketch(W, classical.W) if W and classical.W else None
    S, R, V = StackedSketch(S, classical.S), StackedSketch(R, classical.R), StackedSketch(V, classical.V)
    return Plan((Sketches(S, R, V, W),))
