"""The large CountSketch C of the two-level solver, ready to turn matrices into their small copies B = C A."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch.sketch import thin
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.matrix import Dense, Matrix, Sparse
from lsketch.solvers.residual import energy_of

# The copy of a sparse matrix is dense while it has at most this many entries for each stored one.
_DENSE_FILL = 8


class Coarsening:
    """C, with orthonormal rows. One that gives every row a bin of its own is not applied: B is then A itself."""

    def __init__(self, sketch: CountSketch) -> None:
        self.sketch = sketch
        self.size, n = sketch.shape
        positions, values = sketch.positions.cpu(), sketch.values.cpu()
        self.is_identity = self.size == n and bool(((positions == torch.arange(n, device="cpu")) & (values == 1)).all())

    @cached_property
    def _arrays(self) -> Any:
        return self.sketch.arrays(torch.float32)

    def apply(self, A: Matrix) -> Matrix:
        """B."""
        if self.is_identity:
            return A
        if isinstance(A, Sparse) and self.size * A.shape[1] > _DENSE_FILL * len(A.data):
            return self._sparse(A)
        if isinstance(A, Dense) and _suits_kernel(A):
            return self._in_one_read(A, np.empty(0, np.float32), 0)[0]
        return Dense(self.sketch.apply(A))

    def probe(self, A: Matrix, noise: Tensor) -> tuple[Matrix, float, Tensor]:
        """B, ‖A‖²_F, and for `noise` (n, p) as many random mixes (d, p) of the rows of (I − CᵀC) A, which B lacks."""
        C = self.sketch.resident(A.device)
        if isinstance(A, Dense) and _suits_kernel(A):
            positions, values, weights = self._arrays.positions, self._arrays.values, noise[:, 0].numpy()
            weights = weights - values * np.bincount(positions, values * weights, self.size)[positions]
            return self._in_one_read(A, (weights * A.factor).astype(np.float32), noise.shape[1])
        outside = noise - C.values.to(noise)[:, None] * C.apply(Dense(noise))[C.positions]
        return self.apply(A), energy_of(A), A.T.thin_times(outside)

    def _in_one_read(self, A: Dense, weights: np.ndarray, count: int) -> tuple[Dense, float, Tensor]:
        from lsketch.sketch.coarse_kernels import coarsen

        assert A.shape[0] == self.sketch.shape[1]
        arrays = self._arrays if A.factor == 1 else self.sketch.arrays(torch.float32, A.factor)
        B, probes, energy = coarsen(A.source.numpy(), arrays, weights, count)
        return Dense(torch.from_numpy(B)), energy * A.factor**2, torch.from_numpy(probes).T

    def _sparse(self, A: Sparse) -> Sparse:
        C, rows, d = self.sketch.resident(A.device), A.entry_rows(), A.shape[1]
        cells, where = torch.unique(C.positions[rows] * d + A.columns, return_inverse=True)
        data = A.data.new_zeros(len(cells)).index_add_(0, where, C.values.to(A.dtype)[rows] * A.data)
        return Sparse.from_sorted(cells // d, cells % d, data, (self.size, d))


def _suits_kernel(A: Dense) -> bool:
    return thin.fits(A.source) and A.source.is_contiguous()
