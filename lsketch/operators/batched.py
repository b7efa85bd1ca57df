"""Matrices of one shape as one operand, so that a device gets one operation for all of them and is never waited for."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from lsketch.native.torch_forms import bag_sums
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.precision import double_of

_MOST_ENTRIES = 1 << 27  # of a batch, or of its thin products: half a gigabyte in float32


def uploaded(values: Any, device: torch.device) -> Tensor:
    """Copy numbers to the device in float64. A blocking copy would wait for all the work that is queued there."""
    return torch.as_tensor(values, dtype=torch.float64, device="cpu").to(device, non_blocking=True)


class DenseBatch:
    """T dense matrices, as one (T, n, d) tensor."""

    def __init__(self, entries: Tensor) -> None:
        self.entries = entries
        self.dtype = entries.dtype
        self.device = entries.device

    @classmethod
    def of(cls, matrices: Sequence[Matrix], dtype: torch.dtype) -> DenseBatch:
        dense = [A if isinstance(A, Dense) else Dense(A.rows(slice(None), dtype)) for A in matrices]
        stored = torch.stack([A.source for A in dense])
        factors = uploaded([A.factor for A in dense], stored.device)[:, None, None]
        working = dtype if all(1e-30 < A.factor < 1e30 for A in dense) else double_of(dtype)
        return cls(stored.to(working).mul_(factors.to(working.to_real())).to(dtype))

    @property
    def T(self) -> DenseBatch:
        return DenseBatch(self.entries.mH)

    def matmat(self, X: Tensor) -> Tensor:
        """Multiply each matrix by its own part of X (T, d, p), or all by one X (d, p)."""
        return self.entries @ X.to(self.dtype).expand(len(self.entries), -1, -1)

    def rows(self, rows: slice) -> Tensor:
        return self.entries[:, rows]

    def squared_norms(self) -> Tensor:
        return torch.linalg.vector_norm(self.entries, dim=(1, 2), dtype=double_of(self.dtype)).square()


class SparseBatch:
    """T real sparse matrices, as the blocks on the diagonal of one."""

    def __init__(self, diagonal: Sparse, count: int) -> None:
        self.diagonal = diagonal
        self.count = count
        self.n, self.d = (side // count for side in diagonal.shape)
        self.dtype = diagonal.dtype
        self.device = diagonal.device

    @classmethod
    def of(cls, matrices: Sequence[Sparse], dtype: torch.dtype) -> SparseBatch:
        n, d = matrices[0].shape
        data = torch.cat([A.data for A in matrices]).to(dtype)
        lengths = torch.stack([A.starts for A in matrices]).diff().flatten().long()
        starts = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
        owners = torch.repeat_interleave(lengths, output_size=len(data)) // n
        columns = torch.cat([A.columns for A in matrices]) + owners * d
        return cls(Sparse(starts, columns, data, len(matrices) * d), len(matrices))

    @property
    def T(self) -> SparseBatch:
        return SparseBatch(self.diagonal.T, self.count)

    def matmat(self, X: Tensor) -> Tensor:
        """Multiply each matrix by its own part of X (T, d, p), or all by one X (d, p)."""
        starts, columns, data = self.diagonal.csr
        joined = X.to(self.dtype).expand(self.count, -1, -1).flatten(0, 1).contiguous()
        return bag_sums(columns, joined, starts, data, longest=self.d).unflatten(0, (self.count, self.n))

    def rows(self, rows: slice) -> Tensor:
        """Make these rows of each matrix dense: (T, b, d)."""
        starts, entry_rows, columns, data = self._side_by_side
        entries = slice(starts[rows.start], starts[rows.stop])
        block = data.new_zeros(rows.stop - rows.start, self.count * self.d)
        block[entry_rows[entries] - rows.start, columns[entries]] = data[entries]
        return block.unflatten(1, (self.count, self.d)).transpose(0, 1)

    @functools.cached_property
    def _side_by_side(self) -> tuple[list[int], Tensor, Tensor, Tensor]:
        """[A₁ … A_T] by rows. The host keeps their starts, which spares it a wait for each block."""
        rows, order = (self.diagonal.entry_rows() % self.n).sort(stable=True)
        starts = torch.searchsorted(rows, torch.arange(self.n + 1, device=self.device))
        return starts.tolist(), rows, self.diagonal.columns[order], self.diagonal.data[order]

    def squared_norms(self) -> Tensor:
        starts, _, data = self.diagonal.csr
        entries = torch.arange(len(data), device=self.device)
        squares = data.double().square()[:, None]
        return bag_sums(entries, squares, starts[:: self.n].contiguous(), None, longest=self.n * self.d)[:, 0]


MatrixBatch = DenseBatch | SparseBatch


def joined(matrices: Sequence[Matrix], device: torch.device, in_double: bool = False) -> MatrixBatch:
    """Join matrices on the device, in the widest of their types. It is dense if any of them is."""
    matrices = [A.to(device) for A in matrices]
    dtype = functools.reduce(torch.promote_types, {A.dtype for A in matrices})
    dtype = double_of(dtype) if in_double else dtype
    if all(isinstance(A, Sparse) for A in matrices):
        return SparseBatch.of(cast(Sequence[Sparse], matrices), dtype)
    return DenseBatch.of(matrices, dtype)


def portions(matrices: Sequence[Matrix], width: int) -> list[slice]:
    """Cut matrices into runs that are small enough to join, and to multiply by so many columns."""
    stored = max((len(A.data) if isinstance(A, Sparse) else A.source.numel() for A in matrices), default=0)
    products = width * sum(matrices[0].shape) if matrices else 1
    step = max(_MOST_ENTRIES // max(stored, products), 1)
    return [slice(at, at + step) for at in range(0, len(matrices), step)]
