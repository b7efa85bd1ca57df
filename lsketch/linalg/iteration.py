"""Subspace iteration with momentum, on kept columns and probes. docs/promise.md explains both."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lsketch.kernels.memory import empty
from lsketch.linalg.probes import PROBES, Growth, Probes
from lsketch.linalg.small import triangular_inverse
from lsketch.linalg.subspace import Image, dense_pass, qr
from lsketch.linalg.survey import survey, survey_outside
from lsketch.matrices.matrix import Matrix

Values = list[float]  # at these lengths Python's own floats are quicker than NumPy's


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
        values: the Ritz values. Like `gains` and `probes`, they are there from the second step on.
        gains: the part of each that the last product added.
    """

    image: Image
    values: Values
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
            damped_value = self.values[-1] if self._is_surveyed else None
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
            self.values = self.image.values.tolist()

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

    def __init__(self, parent: Iteration) -> None:
        """Makes the first product."""
        image, right = parent.image, parent.recurrence.basis
        assert right is not None
        left, triangle = qr(image.Y, image.gram)
        self.steps = parent.steps
        self._parent = parent
        self._left, self._right = left, right
        self._is_on_left = True  # of the parent's last product
        self._recurrence = Recurrence(parent.recurrence.growth.stepped(0.0))
        self._recurrence.basis = right[:, -PROBES:]
        self._multiply(self._recurrence.move_to(left[:, -PROBES:], triangle[-PROBES:, -PROBES:].copy()))

    def advance(self) -> None:
        self._multiply(self._recurrence.follow(self._product, self._gram, self.probes.value))

    def _multiply(self, columns: Tensor) -> None:
        facing = self._parent.facing.T if self._is_on_left else self._parent.facing
        self._product = facing.thin_times(columns).contiguous()
        self._is_on_left = not self._is_on_left
        self.steps += 1
        basis = self._left if self._is_on_left else self._right
        self._gram, self.probes = survey_outside(self._product, basis, self._recurrence.growth)

    def best_columns(self, count: int) -> tuple[Tensor, bool]:
        """Columns to start again from, and whether they are for Aᵀ."""
        image = self._parent.image
        ritz_vectors = image.left(count) if self._is_on_left else image.right(count)
        return torch.cat([ritz_vectors, self._product], dim=1), self._parent.transposed != self._is_on_left


def joined(kept: Tensor | None, fresh: Tensor) -> Tensor:
    if kept is None:
        return fresh
    kept = kept if fresh.is_complex() else kept.real
    out = empty(len(fresh), kept.shape[1] + fresh.shape[1], dtype=fresh.dtype) if fresh.is_cpu else None
    return torch.cat([kept.to(fresh), fresh.contiguous()], dim=1, out=out)
