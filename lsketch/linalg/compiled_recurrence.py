"""`Recurrence` by the CPU kernels. Python takes over for the products and the bases that they cannot find."""

from __future__ import annotations

import copy
import math

from torch import Tensor

from lsketch.kernels import recurrence as kernels
from lsketch.linalg.basis import PRECISE, NotFiniteError
from lsketch.linalg.probes import Growth, Probes
from lsketch.linalg.subspace import Image, dense_pass, may_use_integers, stable_qr
from lsketch.matrices.matrix import Dense, Matrix

fits = kernels.fits


class CompiledRecurrence:
    """It overwrites the start, and each step overwrites the last one's image."""

    image: Image

    def __init__(self, A: Matrix, start: Tensor, growth: Growth) -> None:
        self._A = A
        self._is_transposed = False  # of the next product
        self._first_growth = growth
        self._columns = kernels.Columns(start, A.shape[0], PRECISE)
        self._entries = A.source if isinstance(A, Dense) and A.factor == 1 and kernels.can_multiply(A.source) else None

    @property
    def basis(self) -> Tensor:
        return self._columns.basis

    def advance(self, steps: int, damped_value: float | None, rounded: bool = False) -> None:
        damped = kernels.UNKNOWN if damped_value is None else damped_value
        if self._entries is None or (rounded and may_use_integers(self._A)):
            for _ in range(steps):
                self._step_outside_the_kernel(damped, rounded)
            return
        while steps:
            done = self._columns.advance(self._entries, self._is_transposed, steps, damped)
            self._is_transposed ^= done % 2 == 1
            if steps := steps - done:
                self._find_stable_basis()
        self.image = Image(self._columns.product, self.basis)

    def _step_outside_the_kernel(self, damped_value: float, rounded: bool) -> None:
        self._find_basis(damped_value)
        self.image = dense_pass(self._A.T if self._is_transposed else self._A, self.basis, rounded)
        self._columns.take(self.image.Y)
        self._is_transposed = not self._is_transposed

    def _find_basis(self, damped_value: float) -> None:
        if not (self._columns.has_basis or self._columns.find_basis(damped_value)):
            self._find_stable_basis()

    def _find_stable_basis(self) -> None:
        self._columns.adopt(*stable_qr(self._columns.product))

    def survey(self, coordinates: Tensor | None = None) -> tuple[list[float], Probes]:
        found = self._columns.survey(self.image.T, coordinates)
        if found is None:
            raise NotFiniteError
        self.image.gram = found.gram
        self.image.spectrum = found.values, found.vectors
        return found.gains, self._probes(found.probes)

    def survey_probes(self, outside: Tensor | None) -> Probes:
        return self._probes(self._columns.survey_probes(outside))

    def _probes(self, found: list[float] | None) -> Probes:
        if found is None:
            raise NotFiniteError
        value, peak = found
        momenta, factors = zip(*self._columns.history, strict=True)
        after_the_start = self._first_growth.momenta + momenta[1:]
        return Probes(value, peak, Growth(sum(map(math.log, factors)), after_the_start, self._first_growth.unprobed))

    def probes_alone(self) -> CompiledRecurrence:
        probes = copy.copy(self)
        probes._columns = self._columns.probes_alone()
        probes._find_basis(0.0)
        return probes
