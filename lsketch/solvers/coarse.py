"""The large CountSketch C of the two-level solver, ready to turn matrices into their small copies B = C A."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lsketch.sketch import thin
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.matrix import Dense, Matrix, Sparse

# The copy of a sparse matrix is dense while it has at most this many entries for each stored one.
_DENSE_FILL = 8


class Coarsening:
    """C, with orthonormal rows. One that gives every row a bin of its own is not applied: B is then A itself."""

    def __init__(self, sketch: CountSketch) -> None:
        self.sketch = sketch
        self.size, n = sketch.shape
        positions, values = sketch.positions.cpu(), sketch.values.cpu()
        self.is_identity = self.size == n and bool(((positions == torch.arange(n, device="cpu")) & (values == 1)).all())
        self._resident = {sketch.positions.device: sketch}

    @cached_property
    def _arrays(self) -> Any:
        return self.sketch.arrays(torch.float32)

    def on(self, device: torch.device) -> CountSketch:
        if device not in self._resident:
            self._resident[device] = self.sketch.to(device)
        return self._resident[device]

    def apply(self, A: Matrix) -> tuple[Matrix, float | None]:
        """B, and ‖A‖²_F to float32's precision if the same read gave it."""
        if self.is_identity:
            return A, None
        if isinstance(A, Sparse) and self.size * A.shape[1] > _DENSE_FILL * len(A.data):
            return self._sparse(A), None
        if isinstance(A, Dense) and thin.fits(A.source) and A.source.is_contiguous():
            return self._with_energy(A.source, A.factor)
        return Dense(self.on(A.device).apply(A)), None

    def _with_energy(self, entries: Tensor, factor: float) -> tuple[Dense, float]:
        from lsketch.sketch.coarse_kernels import coarsen

        assert len(entries) == self.sketch.shape[1]
        B = torch.empty((self.size, entries.shape[1]), dtype=torch.float32, device="cpu")
        arrays = self._arrays if factor == 1 else self.sketch.arrays(torch.float32, factor)
        energy = coarsen(entries.numpy(), arrays, B.numpy())
        return Dense(B), energy * factor**2

    def _sparse(self, A: Sparse) -> Sparse:
        C, rows, d = self.on(A.device), A.entry_rows(), A.shape[1]
        cells, where = torch.unique(C.positions[rows] * d + A.columns, return_inverse=True)
        data = A.data.new_zeros(len(cells)).index_add_(0, where, C.values.to(A.dtype)[rows] * A.data)
        return Sparse.from_sorted(cells // d, cells % d, data, (self.size, d))
