"""Subspace iteration with momentum, on kept columns and probes. docs/promise.md explains both."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lsketch.linalg.probes import PROBES, Growth, Probes
from lsketch.linalg.small import triangular_inverse
from lsketch.linalg.subspace import Image, dense_pass, qr
from lsketch.linalg.survey import survey, survey_outside
from lsketch.matrices.matrix import Matrix


class Recurrence:
    """X⁺ = A X − β X⁻ with A and Aᵀ in turn, on orthonormalised X. It damps every direction of a value below 4β."""

    def __init__(self, growth: Growth) -> None:
        self.growth = growth
        self.before: Tensor | None = None
        self.basis: Tensor | None = None

    def begin(
        self, columns: Tensor, gram: np.ndarray | None = None, extra: tuple[Tensor, np.ndarray] | None = None
    ) -> Tensor:
        """The basis for the next product."""
        return self.move_to(*qr(columns, gram, extra))

    def move_to(self, basis: Tensor, triangle: np.ndarray) -> Tensor:
        self.before = self.basis
        self.basis = basis
        self._triangle = triangle
        self.growth = self.growth.orthonormalised(triangle)
        return basis

    def follow(self, product: Tensor, gram: np.ndarray | None, damped_value: float | None) -> Tensor:
        """The basis for the next product, from the last one and its Gram matrix, if that is known."""
        momentum = 0.0
        if self.before is not None:
            least_growth = min(map(abs, self._triangle.diagonal().tolist())) ** 2
            momentum = least_growth / 4 if damped_value is None else min(damped_value / 4, least_growth)
        self.growth = self.growth.stepped(momentum)
        if self.before is None or momentum == 0:
            return self.begin(product, gram)
        return self.begin(product, extra=(self.before, triangular_inverse(self._triangle) * -momentum))


class Iteration:
    """Alternates products with A and Aᵀ, from the columns [kept, probes].

    Attributes:
        image: the last product, with its Ritz values and vectors.
        transposed: whether that product was with Aᵀ.
        steps: the products that the columns have been through.
        gains: the part of each Ritz value that the last product added. Like `probes`, it needs two steps.
    """

    image: Image
    gains: np.ndarray
    probes: Probes

    def __init__(
        self,
        A: Matrix,
        start: Tensor,
        transposed: bool = False,
        rounded: bool = False,
        earlier: Callable[[Tensor], Tensor] | None = None,
        probes_are_ahead: bool = False,
        unprobed: float = 0.0,
    ) -> None:
        """Makes the first product. `rounded` is `dense_pass`'s, and `unprobed` is `Growth`'s.

        With `earlier`, the start is itself a product, with a basis in which `earlier(Y)` gives Y's coordinates.
        `probes_are_ahead` says that they are a product with Gaussian columns, not Gaussian themselves.
        """
        self.transposed = transposed
        self.steps = 1 if earlier else 0
        self.facing = A.T if transposed else A
        self.recurrence = Recurrence(Growth(momenta=(0.0,) * probes_are_ahead, unprobed=unprobed))
        self._earlier = earlier
        self._multiply(self.recurrence.begin(start), rounded, surveyed=earlier is not None)

    def advance(self, rounded: bool = False, steps: int = 1) -> None:
        """Only the last of the steps is surveyed."""
        for left in reversed(range(steps)):
            damped_value = self.image.values[-1] if self._is_surveyed else None
            basis = self.recurrence.follow(self.image.Y, self.image.gram if self._is_surveyed else None, damped_value)
            self.facing = self.facing.T
            self.transposed = not self.transposed
            self._multiply(basis, rounded, surveyed=not left)

    def _multiply(self, basis: Tensor, rounded: bool, surveyed: bool) -> None:
        self.image = dense_pass(self.facing, basis, rounded)
        self.steps += 1
        self._is_surveyed = surveyed
        if surveyed:
            before = self.recurrence.before
            earlier = self._earlier(self.image.Y) if before is None and self._earlier else before
            assert earlier is not None
            self.gains, self.probes = survey(self.image, earlier, before is not None, self.recurrence.growth)

    def right(self, count: int) -> Tensor:
        """Roughly orthonormal estimates of A's top right singular vectors, as columns."""
        return self.image.left(count) if self.transposed else self.image.right(count)

    def left(self, count: int) -> Tensor:
        return self.image.right(count) if self.transposed else self.image.left(count)

    def best_columns(self, count: int) -> tuple[Tensor, bool]:
        """Columns to start again from, and whether they are for Aᵀ."""
        return self.image.left(count), not self.transposed


class ProbeIteration:
    """The probes go on alone, on the part of A that is outside an iteration's kept columns on both sides."""

    probes: Probes

    def __init__(self, iteration: Iteration) -> None:
        """Makes the first product."""
        image, right = iteration.image, iteration.recurrence.basis
        assert right is not None
        left, triangle = qr(image.Y, image.gram)
        self._kept = [left, right]  # with the probes' old columns; the input's side, then the output's
        self._facing = iteration.facing.T
        self._transposed = not iteration.transposed
        self._recurrence = Recurrence(iteration.recurrence.growth.stepped(0.0))
        self._recurrence.basis = right[:, -PROBES:]
        self._multiply(self._recurrence.move_to(left[:, -PROBES:], triangle[-PROBES:, -PROBES:].copy()))

    def advance(self) -> None:
        basis = self._recurrence.follow(self._product, self._gram, self.probes.value)
        self._kept.reverse()
        self._facing = self._facing.T
        self._transposed = not self._transposed
        self._multiply(basis)

    def _multiply(self, basis: Tensor) -> None:
        self._product = self._facing.thin_times(basis).contiguous()
        self._gram, self.probes = survey_outside(self._product, self._kept[1], self._recurrence.growth)

    def best_columns(self, count: int) -> tuple[Tensor, bool]:
        """Columns to start again from, and whether they are for Aᵀ."""
        return torch.cat([self._kept[1][:, :-PROBES][:, :count], self._product], dim=1), not self._transposed


def joined(kept: Tensor | None, fresh: Tensor) -> Tensor:
    if kept is None:
        return fresh
    kept = kept if fresh.is_complex() else kept.real
    return torch.cat([kept.to(fresh), fresh.contiguous()], dim=1)
