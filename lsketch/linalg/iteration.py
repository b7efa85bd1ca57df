"""Subspace iteration with momentum, on kept columns and probes. docs/promise.md explains both."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from lsketch.kernels.memory import empty
from lsketch.linalg import compiled_recurrence
from lsketch.linalg.compiled_recurrence import CompiledRecurrence
from lsketch.linalg.factors import Factors
from lsketch.linalg.probes import Growth, Probes
from lsketch.linalg.recurrence import Recurrence
from lsketch.linalg.subspace import Image
from lsketch.matrices.matrix import Matrix

Values = list[float]  # at these lengths Python's own floats are quicker than NumPy's


class Iteration:
    """Alternates products with A and Aᵀ, from the columns [kept, probes].

    Attributes:
        image: the last product, with its Ritz values and vectors.
        transposed: whether that product was with Aᵀ.
        steps: the products that the columns have been through.
        values: the Ritz values.
        earlier_values: those of the survey before, or the same. Momentum can make a value fall.
        gains: the part of each that the last product added.
        edge_in_last_basis: the part of a value outside the kept columns that lay in the basis before that product.
    """

    image: Image
    earlier_values: Values
    gains: Values
    edge_in_last_basis: float
    probes: Probes

    def __init__(
        self,
        A: Matrix,
        start: Tensor,
        transposed: bool = False,
        probes_are_ahead: bool = False,
        unprobed: float = 0.0,
    ) -> None:
        """It takes over the start. `transposed` says that the first product is with Aᵀ, and `unprobed` is `Growth`'s.

        `probes_are_ahead` says that they are a product with Gaussian columns, not Gaussian themselves.
        """
        self.transposed = not transposed  # as of a product before the first
        self.steps = 0
        self.values: Values = []
        kind = CompiledRecurrence if compiled_recurrence.fits(start) else Recurrence
        growth = Growth(momenta=(0.0,) * probes_are_ahead, unprobed=unprobed)
        self.recurrence = kind(A.T if transposed else A, start, growth)

    def advance(self, steps: int, rounded: bool = False) -> Iteration:
        """Only the last step is surveyed, and that takes one before it. `rounded` is `dense_pass`'s."""
        self._multiply(steps, rounded)
        return self._surveyed()

    def continue_from(self, coordinates: Callable[[Tensor], Tensor], rounded: bool) -> Iteration:
        """The second step, for a start that is itself a product with a basis, in which `coordinates(Y)` gives Y's."""
        self.steps += 1
        self._multiply(1, rounded)
        return self._surveyed(coordinates(self.image.Y))

    def _multiply(self, steps: int, rounded: bool) -> None:
        self.recurrence.advance(steps, self.values[-1] if self.values else None, rounded)
        self.image = self.recurrence.image
        self.steps += steps
        self.transposed ^= steps % 2 == 1

    def _surveyed(self, coordinates: Tensor | None = None) -> Iteration:
        self.gains, self.probes = self.recurrence.survey(coordinates)
        self.edge_in_last_basis = 0.0 if coordinates is None else self.probes.growth.unprobed
        values = self.image.values.tolist()
        self.earlier_values = self.values or values
        self.values = values
        return self

    def right(self, count: int) -> Tensor:
        """Roughly orthonormal estimates of A's top right singular vectors, as columns."""
        return self.image.left(count) if self.transposed else self.image.right(count)

    def left(self, count: int) -> Tensor:
        return self.image.right(count) if self.transposed else self.image.left(count)

    def factors(self, rank: int, transposed: bool = False) -> Factors:
        """Those of A, or of Aᵀ."""
        return self.image.factors(rank, transposed != self.transposed)

    def best_columns(self, count: int) -> tuple[Tensor, bool]:
        """Columns to start again from, and whether they are for Aᵀ."""
        return self.image.left(count), not self.transposed

    def advance_probes(self) -> ProbeIteration:
        return ProbeIteration(self).advance_probes()


class ProbeIteration:
    """The probes go on alone, on A times the projection that removes an iteration's kept columns.

    Nothing is removed on the other side: the kept columns' product can hold a direction that they themselves lack.
    """

    def __init__(self, parent: Iteration) -> None:
        self.steps = parent.steps
        self.probes = parent.probes
        self._parent = parent
        self._right = parent.recurrence.basis
        self._recurrence = parent.recurrence.probes_alone()
        self._is_on_left = True  # of the parent's last product

    def advance_probes(self) -> ProbeIteration:
        self._recurrence.advance(1, self.probes.value)
        self._is_on_left = not self._is_on_left
        self.steps += 1
        self.probes = self._recurrence.survey_probes(outside=None if self._is_on_left else self._right)
        return self

    def best_columns(self, count: int) -> tuple[Tensor, bool]:
        """Columns to start again from, and whether they are for Aᵀ."""
        image = self._parent.image
        ritz_vectors = image.left(count) if self._is_on_left else image.right(count)
        return joined(ritz_vectors, self._recurrence.image.Y), self._parent.transposed != self._is_on_left


def joined(*parts: Tensor) -> Tensor:
    """New contiguous columns, of the last part's type and device."""
    last = parts[-1]
    alike = [part if part.dtype == last.dtype and part.device == last.device else _like(last, part) for part in parts]
    shape = len(last), sum(part.shape[1] for part in parts)
    return torch.cat(alike, dim=1, out=empty(*shape, dtype=last.dtype) if last.is_cpu else last.new_empty(shape))


def _like(model: Tensor, part: Tensor) -> Tensor:
    return (part if model.is_complex() else part.real).to(model)
