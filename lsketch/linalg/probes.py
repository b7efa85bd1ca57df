"""Gaussian columns that show whether an iteration's kept columns lack a direction. docs/promise.md explains how."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsketch.linalg.small import adjoint, eigenpairs

PROBES = 8


class Growth(NamedTuple):
    """What the steps so far have done to the probes.

    Attributes:
        sizes: (PROBES, PROBES), what orthonormalising has taken out of them, over exp(log_scale).
        momenta: of each step after the first.
        unprobed: the most of a missing direction's value that the first step can have hidden from them.
    """

    sizes: np.ndarray = np.eye(PROBES)
    log_scale: float = 0.0
    momenta: tuple[float, ...] = ()
    unprobed: float = 0.0

    def orthonormalised(self, triangle: np.ndarray) -> "Growth":
        sizes = triangle[-PROBES:, -PROBES:] @ self.sizes
        largest = max(float(np.abs(sizes).max()), 1e-300)
        return Growth(sizes / largest, self.log_scale + math.log(largest), self.momenta, self.unprobed)

    def stepped(self, momentum: float) -> "Growth":
        return self._replace(momenta=(*self.momenta, momentum))

    def log_of_direction(self, value: float) -> float:
        """The logarithm of the factor by which the steps have multiplied a direction of this value."""
        singular_value = ratio = math.sqrt(value)
        total = math.log(max(value - self.unprobed, 1e-6 * value)) / 2
        for momentum in self.momenta:
            ratio = max(singular_value - momentum / ratio, singular_value / 2)
            total += math.log(ratio)
        return total


class Probes:
    """The probes after a product, given the Gram matrix of their part outside the kept columns."""

    def __init__(self, gram: np.ndarray, growth: Growth) -> None:
        self._gram = gram
        self._growth = growth

    @cached_property
    def value(self) -> float:
        """Their largest Ritz value."""
        return _largest_eigenvalue(self._gram)

    def norm_beside(self, value: float) -> float:
        """Their squared spectral norm, in units of the growth of a direction of this value.

        If the kept columns lack such a direction or a stronger one, this is at least a χ² draw with PROBES degrees.
        """
        growth = self._growth
        squared_norm = _largest_eigenvalue(adjoint(growth.sizes) @ self._gram @ growth.sizes)
        if squared_norm <= 0:
            return 0.0
        return math.exp(min(math.log(squared_norm) + 2 * (growth.log_scale - growth.log_of_direction(value)), 700))


def _largest_eigenvalue(gram: np.ndarray) -> float:
    return float(eigenpairs(gram, 1)[0][0])
