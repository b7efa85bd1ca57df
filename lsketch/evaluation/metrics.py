"""The errors and times that lsketch reports, and their summary over matrices."""

import math
from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np
import torch

from lsketch import threads
from lsketch.data.examples import TOP_SINGULAR_VALUE, Example, Optimum
from lsketch.eager import seeded_torch
from lsketch.placement.workers import Workers
from lsketch.sketch.loss import Objective, checked_loss
from lsketch.sketch.sparse import Pattern

# An optimum below this share of the matrix's energy counts as zero, unless its own rounding is known.
NEGLIGIBLE = 1e-12
# ‖A − A_k‖_F at σ₁ = 100, from which on a margin between two errors keeps its usual size.
_USUAL_RESIDUAL = 2.0


class ErrorRange(NamedTuple):
    """Over the matrices of all processes. NaN if there were none."""

    mean: float
    low: float
    high: float


class Tally:
    """The mean and range of one number per matrix, over the processes of `workers`. A NaN is never dropped."""

    def __init__(self, workers: Workers) -> None:
        self.workers = workers
        self.values: list[float] = []

    def update(self, values: Sequence[float]) -> None:
        self.values += values

    def summarise(self) -> ErrorRange:
        """Every process must call it, also one that saw no matrix."""
        low = np.min(self.values, initial=math.inf)
        high = np.max(self.values, initial=-math.inf)
        mine = [sum(self.values), len(self.values), low, high]
        everyone = self.workers.collect(torch.tensor(mine, dtype=torch.float64, device=self.workers.device))
        totals, counts, lows, highs = everyone.T
        if not counts.any():
            return ErrorRange(math.nan, math.nan, math.nan)
        return ErrorRange(float(totals.sum() / counts.sum()), float(lows.min()), float(highs.max()))


def excess_error(squared_error: float, optimum: Optimum) -> float:
    """‖A − X‖_F − ‖A − A_k‖_F, for A scaled to a top singular value of 100."""
    if optimum.top == 0:
        return 0.0
    excess = math.sqrt(max(squared_error, optimum.residual)) - math.sqrt(optimum.residual)
    return excess * TOP_SINGULAR_VALUE / optimum.top


def one_pass_errors(squared_error: float, optimum: Optimum) -> tuple[float, float, float]:
    """Give the paper's error, the relative one, and the excess, which is 0 where the optimum is only rounding."""
    ratio = cost_ratio(squared_error, optimum.residual, optimum.energy, optimum.rounding) or [1.0]
    return (
        excess_error(squared_error, optimum),
        math.sqrt(squared_error / (optimum.energy or 1)),
        max(ratio[0] - 1, 0.0),
    )


def loss_on(example: Example, objective: Objective, S: Pattern, seed: int | None = None) -> torch.Tensor:
    """Without a `seed`, an objective that draws random numbers draws the same for every sketch on this matrix."""
    with threads.together(), seeded_torch(example.index if seed is None else seed, example.matrix.device):
        return checked_loss(objective, S, example.original(), example.name)


def error_margin(usual: float, optimum: Optimum) -> float:
    """A difference of errors too small to matter: `usual`, or less in proportion where the optimum itself is small."""
    if optimum.residual <= optimum.rounding:
        return usual
    residual = math.sqrt(optimum.residual) * TOP_SINGULAR_VALUE / optimum.top
    from_rounding = excess_error(optimum.residual + optimum.rounding, optimum)
    return min(usual, usual * residual / _USUAL_RESIDUAL + from_rounding)


def cost_ratio(cost: float, best: float, energy: float, rounding: float | None = None) -> list[float]:
    """[cost / best], or nothing where the best cost is zero but for `rounding`, by default a share of `energy`."""
    return [cost / best] if best > (NEGLIGIBLE * energy if rounding is None else rounding) else []


class Stopwatch:
    def __init__(self) -> None:
        self._start = perf_counter()

    def lap(self) -> float:
        """The seconds since the last lap, or since the stopwatch was made."""
        start = self._start
        self._start = perf_counter()
        return self._start - start
