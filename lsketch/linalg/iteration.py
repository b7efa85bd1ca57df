"""Subspace iteration with momentum, whose last columns are random probes. docs/promise.md explains both."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lsketch.linalg.subspace import Image, dense_pass, qr
from lsketch.matrices.matrix import Matrix
from lsketch.sketch import thin

PROBES = 8


class Iteration:
    """Alternates products with A and Aᵀ, from the columns [kept, probes].

    Attributes:
        image: the last product, with its Ritz values and vectors.
        transposed: whether that product was with Aᵀ.
        steps: the products that the probes have been through.
    """

    image: Image

    def __init__(
        self,
        A: Matrix,
        start: Tensor,
        transposed: bool = False,
        rounded: bool = False,
        earlier: Callable[[Tensor], Tensor] | None = None,
        unprobed: float = 0.0,
    ) -> None:
        """Makes the first product. `rounded` is `dense_pass`'s.

        With `earlier`, the start is itself a product, with a basis in which `earlier(Y)` gives Y's coordinates.
        `unprobed` is the most of a missing direction's value that this earlier product can have hidden from the probes.
        """
        self.transposed = transposed
        self.steps = 1 if earlier else 0
        self._facing = A.T if transposed else A
        self._earlier = earlier
        self._unprobed = unprobed
        self._before: Tensor | None = None
        self._momenta = [0.0] * self.steps
        self._probe_sizes = np.eye(PROBES)  # what orthonormalising has taken out of the probes, over exp(_log_size)
        self._log_size = 0.0
        self._multiply(start, rounded)

    def advance(self, rounded: bool = False) -> None:
        """X⁺ = A X − β X⁻: a Chebyshev recurrence, which damps every direction below the least Ritz value."""
        following, momentum = self.image.Y, 0.0
        if self._before is not None:
            momentum = min(self.image.values[-1] / 4, np.square(self._triangle.diagonal()).min())
        if self._before is not None and momentum > 0:
            inverse = np.linalg.inv(self._triangle)
            following = thin.mix(self._before, inverse, np.full(len(inverse), -momentum)).add_(following)
        self._momenta.append(momentum)
        before = self._before = self._basis
        self._earlier = lambda Y: thin.times(before.T, Y)
        self._facing = self._facing.T
        self.transposed = not self.transposed
        self._multiply(following, rounded)

    def _multiply(self, columns: Tensor, rounded: bool) -> None:
        self._basis, self._triangle = qr(columns)
        sizes = self._triangle[-PROBES:, -PROBES:] @ self._probe_sizes
        largest = max(float(np.abs(sizes).max()), 1e-300)
        self._probe_sizes = sizes / largest
        self._log_size += math.log(largest)
        self.image = dense_pass(self._facing, self._basis, rounded)
        self._probe_gram = self.image.gram_beyond(PROBES)
        self.steps += 1

    def gains(self) -> np.ndarray:
        """The part of each Ritz value that the last product added. It needs two steps."""
        assert self._earlier is not None
        return np.maximum(self.image.values - self.image.energies(self._earlier(self.image.Y)), 0)

    def probe_value(self) -> float:
        """The largest Ritz value of the probes alone, outside the other columns."""
        return max(float(np.linalg.eigvalsh(self._probe_gram)[-1]), 0.0)

    def probe_growth(self, value: float) -> float:
        """The probes' squared spectral norm outside the other columns, in units of a direction of this value's growth.

        If the other columns lack such a direction or a stronger one, this is at least a χ² draw with PROBES degrees.
        """
        grown = float(np.linalg.eigvalsh(self._probe_sizes.T @ self._probe_gram @ self._probe_sizes)[-1])
        if grown <= 0:
            return 0.0
        singular_value = math.sqrt(value)
        ratio = singular_value
        log_growth = math.log(max(value - self._unprobed, 1e-6 * value)) / 2
        for momentum in self._momenta:
            ratio = max(singular_value - momentum / ratio, singular_value / 2)
            log_growth += math.log(ratio)
        return math.exp(min(math.log(grown) + 2 * (self._log_size - log_growth), 700))

    def right(self, count: int) -> Tensor:
        """Roughly orthonormal estimates of A's top right singular vectors, as columns."""
        return self.image.left(count) if self.transposed else self.image.right(count)


def joined(kept: Tensor | None, fresh: Tensor) -> Tensor:
    return fresh if kept is None else torch.cat([kept.to(fresh), fresh], dim=1)
