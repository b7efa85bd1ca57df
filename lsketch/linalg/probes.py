"""Gaussian columns that show whether an iteration's kept columns lack a direction. docs/promise.md explains how."""

import math
from typing import NamedTuple

from lsketch.kernels.survey import PROBES as PROBES

_BISECTIONS = 10


class Growth(NamedTuple):
    """What the steps so far have done to the probes.

    Attributes:
        log_scale: the logarithm of a factor that orthonormalising has taken out of them all.
        momenta: of each step after the first.
        unprobed: the most of a missing direction's value that the first step can have hidden from them.
    """

    log_scale: float = 0.0
    momenta: tuple[float, ...] = ()
    unprobed: float = 0.0

    def log_of_direction(self, value: float) -> float:
        """The logarithm of the factor by which the steps have multiplied a direction of this value."""
        singular_value = ratio = math.sqrt(value)
        total = math.log(max(value - self.unprobed, 1e-6 * value)) / 2
        for momentum in self.momenta:
            ratio = max(singular_value - momentum / ratio, singular_value / 2)
            total += math.log(ratio)
        return total


class Probes(NamedTuple):
    """The product of the probes' part that is outside the kept columns.

    Attributes:
        value: their largest Ritz value.
        peak: how far the largest eigenvalue of their Gram matrix is above the mean of the others, if they had never
            been orthonormalised, over exp(2 log_scale).
    """

    value: float
    peak: float
    growth: Growth

    def peak_beside(self, value: float) -> float:
        """The peak, in units of the squared growth of a direction of this value.

        If the kept columns lack such a direction or a stronger one, it adds a χ² draw with PROBES degrees to this.
        """
        if self.peak <= 0:
            return 0.0
        log_ratio = self.growth.log_scale - self.growth.log_of_direction(value)
        return math.exp(min(math.log(self.peak) + 2 * log_ratio, 700))

    def value_with_peak(self, peak: float, least: float, most: float) -> float:
        """The inverse of `peak_beside`, rounded up, between these positive values."""
        if most <= least or self.peak_beside(least) <= peak:
            return least
        if self.peak_beside(most) > peak:
            return most
        for _ in range(_BISECTIONS):
            middle = math.sqrt(least) * math.sqrt(most)
            least, most = (middle, most) if self.peak_beside(middle) > peak else (least, middle)
        return most
