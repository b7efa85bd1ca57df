"""X⁺ = A X − β X⁻ with A and Aᵀ in turn, on orthonormalised X. It damps every direction of a value below 4β."""

from __future__ import annotations

import copy
import math

import numpy as np
from torch import Tensor

from lsketch.linalg import tall
from lsketch.linalg.probes import PROBES, Growth, Probes
from lsketch.linalg.small import triangular_inverse
from lsketch.linalg.subspace import Image, dense_pass, qr
from lsketch.linalg.survey import survey, survey_probes
from lsketch.matrices.matrix import Matrix


class Recurrence:
    """For any type and device. `CompiledRecurrence` does the same sooner, for float32 on the CPU.

    Attributes:
        image: the last product.
        basis: the columns that it is a product with.
    """

    image: Image
    basis: Tensor
    _has_basis: bool

    def __init__(self, A: Matrix, start: Tensor, growth: Growth) -> None:
        """The first product will be with A."""
        self._facing = A
        self._growth = growth
        self._sizes = np.eye(PROBES)  # what orthonormalising has taken out of the probes, over exp(log_scale)
        self._before: Tensor | None = None
        self._gram: np.ndarray | None = None  # of the last product, if it was surveyed
        self._move_to(*qr(start))

    def advance(self, steps: int, damped_value: float | None, rounded: bool = False) -> None:
        """`damped_value` is 4β, if the values so far are known."""
        for _ in range(steps):
            if not self._has_basis:
                self._follow(self._momentum(damped_value))
            self.image = dense_pass(self._facing, self.basis, rounded)
            self._facing = self._facing.T
            self._has_basis = False
            self._gram = None

    def _momentum(self, damped_value: float | None) -> float:
        if self._before is None:
            return 0.0
        least_growth = min(map(abs, self._triangle.diagonal().tolist())) ** 2
        return least_growth / 4 if damped_value is None else min(damped_value / 4, least_growth)

    def _follow(self, momentum: float) -> None:
        columns, gram = self.image.Y, self._gram
        if self._before is not None and momentum > 0:
            columns, gram = columns + tall.mix(self._before, triangular_inverse(self._triangle), -momentum), None
        self._before = self.basis
        self._growth = self._growth._replace(momenta=(*self._growth.momenta, momentum))
        self._move_to(*qr(columns, gram))

    def _move_to(self, basis: Tensor, triangle: np.ndarray) -> None:
        self.basis = basis
        self._triangle = triangle
        self._has_basis = True
        sizes = triangle[-PROBES:, -PROBES:] @ self._sizes
        largest = max(float(np.abs(sizes).max()), 1e-300)
        self._sizes = sizes / largest
        self._growth = self._growth._replace(log_scale=self._growth.log_scale + math.log(largest))

    def survey(self, coordinates: Tensor | None = None) -> tuple[list[float], Probes]:
        """The part of each Ritz value that the last product added, and the probes.

        After the first product it needs that product's `coordinates` in the basis from which the start came.
        """
        earlier = self._before if coordinates is None else coordinates
        assert earlier is not None
        gains, value, peak = survey(self.image, earlier, coordinates is None, self._sizes)
        self._gram = self.image.gram
        return gains.tolist(), Probes(value, peak, self._growth)

    def survey_probes(self, outside: Tensor | None) -> Probes:
        """For probes alone. Their product first loses its part in the kept columns of the basis `outside`."""
        self._gram, value, peak = survey_probes(self.image.Y, outside, self._sizes)
        return Probes(value, peak, self._growth)

    def probes_alone(self) -> Recurrence:
        """That of the last columns."""
        probes = copy.copy(self)
        probes.basis = self.basis[:, -PROBES:].contiguous()
        probes.image = Image(self.image.Y[:, -PROBES:], probes.basis)
        probes._gram = None
        probes._follow(0.0)
        return probes
