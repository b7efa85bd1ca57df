"""The large CountSketch C of the two-level solver, ready to turn matrices into their small copies B = C A."""

import numpy as np
import torch

from lsketch import native
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.sketch.countsketch import CountSketch, pooled_positions

# The copy of a sparse matrix is dense while it has at most this many entries for each stored one.
_DENSE_FILL = 8


class Coarsening:
    """C, with orthonormal rows. One that gives every row a bin of its own is not applied: B is then A itself."""

    def __init__(self, sketch: CountSketch) -> None:
        self.sketch = sketch
        self.size, self.width = sketch.shape
        self._checked: dict[torch.device, native.Bins] = {}
        in_order = self.size == self.width and sketch.positions.cpu().equal(torch.arange(self.width, device="cpu"))
        self.is_identity = in_order and bool((sketch.values == 1).all())

    def apply(self, A: Matrix, notes_norms: bool = True) -> Matrix:
        """B. The same read notes the norms of A's rows, which the solvers need later."""
        if self.is_identity:
            return A
        if isinstance(A, Sparse) and self.size * A.shape[1] > _DENSE_FILL * len(A.data):
            return self._sparse(A)
        if isinstance(A, Dense) and A.shape[0] == self.width:
            return Dense(A.sketched(self.bins(A.device), notes_norms))
        return Dense(self.sketch.apply(A))

    def bins(self, device: torch.device) -> native.Bins:
        """Checked once, since nobody edits C."""
        if device not in self._checked:
            self._checked[device] = self.sketch.bins(device)
        return self._checked[device]

    def _sparse(self, A: Sparse) -> Sparse:
        C, rows, d = self.sketch.resident(A.device), A.entry_rows(), A.shape[1]
        cells, where = torch.unique(C.positions[rows] * d + A.columns, return_inverse=True)
        data = A.data.new_zeros(len(cells)).index_add_(0, where, C.values.to(A.dtype)[rows] * A.data)
        return Sparse.from_sorted(cells // d, cells % d, data, (self.size, d))


def pool_rows(size: int, n: int, channels: int = 1) -> CountSketch:
    """C with neighbouring rows in one bin, or where `channels` are interleaved the neighbours within each."""
    positions = pooled_positions((n // channels, channels), (size // channels, channels))
    return CountSketch(positions, np.ones(n, np.float32), size).orthonormalised()
