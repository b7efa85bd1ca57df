"""Refinement's model of the loss for a group of matrices, a block of rows at a time. `refine.py` derives it."""

import numpy as np
import torch
from torch import Tensor

from lsketch.matrices.matrix import Dense, Matrix, Sparse
from lsketch.sketch import thin
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import SMOOTHING, ritz, unscaled

BLOCK = 64  # rows whose inner products are prepared by one matrix product
_WEAKEST = 1e-6  # Ritz vectors whose singular value is below this share of the largest are rounding noise


class QuadraticModel:
    """The model around `sketch` for T matrices: P (T, k, m), E (T, k, d), and each matrix's Qᵀ and AQ."""

    def __init__(
        self, sketch: CountSketch, rank: int, shape: tuple[int, int], count: int, device: torch.device
    ) -> None:
        (n, d), m = shape, sketch.shape[0]
        self.sketch, self.rank = sketch, rank
        self.P, self.E, self.bases, self.images = (
            torch.zeros(count, *size, dtype=torch.float32, device=device)
            for size in ((rank, m), (rank, d), (m, d), (n, m))
        )
        self.matrices: list[Matrix] = []

    def add(self, A: Matrix, energy: float) -> None:
        """Take in the next matrix, of squared norm `energy`."""
        t, (plain, scale) = len(self.matrices), unscaled(A)
        self.matrices.append(A)
        solution = ritz(self.sketch, plain, self.rank)
        k, r, factor = len(solution.values), len(solution.basis), scale**0.5
        if k == 0 or solution.values[-1] == 0:
            return
        root_weight = (max(energy - scale * float(solution.values.sum()), 0) + SMOOTHING) ** -0.25
        s = solution.values.sqrt()[:, None]
        weights = root_weight * (s > _WEAKEST * s[-1])
        self.P[t, :k] = weights * s * solution.mix
        self.E[t, :k] = (weights * factor / s.clamp_min(_WEAKEST * s[-1])).float() * solution.pull(plain)
        self.images[t, :, :r] = factor * solution.image
        self._keep_basis(t, solution.basis)

    def _keep_basis(self, t: int, basis: Tensor) -> None:
        self.bases[t, : len(basis)] = basis

    def residuals(self, rows: slice) -> Tensor:
        """(T, b, d): those b rows of each matrix's R."""
        block = self.E.new_empty(len(self.E), rows.stop - rows.start, self.E.shape[2])
        for t, A in enumerate(self.matrices):
            block[t] = A.rows(rows, torch.float32)
        return block.baddbmm_(self.images[:, rows], self.bases, alpha=-1)

    def open(self, rows: slice) -> Tensor:
        """(T, b, k + b): those rows' residuals times Eᵀ, and times each other."""
        R = self._open = self.residuals(rows)
        return torch.cat([R @ self.E.mT, R @ R.mT], dim=2)

    def close(self, changes: Tensor) -> None:
        """Take in (T, b, k): P times the change in each open row's column of S."""
        self.E.baddbmm_(changes.to(self.E.device).mT, self._open, alpha=-1)


class DenseModel(QuadraticModel):
    """The same by one compiled call for each block, so that threads do not queue for the GIL."""

    def __init__(
        self, sketch: CountSketch, rank: int, shape: tuple[int, int], count: int, device: torch.device
    ) -> None:
        super().__init__(sketch, rank, shape, count, device)
        m = sketch.shape[0]
        self._E, self._Q, self._R = (
            np.zeros((count, shape[1], width + -width % thin.LANES), np.float32) for width in (rank, m, BLOCK)
        )
        self.E, self.bases = torch.from_numpy(self._E).mT[:, :rank], torch.from_numpy(self._Q).mT[:, :m]
        self._stored, self._factors = np.zeros((count, 5), np.int64), np.zeros(count)
        self._changes = np.zeros((count, 0, rank), np.float32)

    @staticmethod
    def suits(A: Matrix) -> bool:
        return isinstance(A, Dense) and A.suits_kernels() and 1e-30 < A.factor < 1e30

    def add(self, A: Matrix, energy: float) -> None:
        assert isinstance(A, Dense)
        self._stored[len(self.matrices)], self._factors[len(self.matrices)] = thin.described(A.source), A.factor
        super().add(A, energy)

    def open(self, rows: slice) -> Tensor:
        from lsketch.placement.dense_kernels import advance

        b, state = rows.stop - rows.start, (self._Q, self.images.numpy(), self._E, self._R, self._changes)
        advance(self._stored, self._factors, rows.start, *state, out := np.empty((len(self._R), b, self.rank + b), "f"))
        self._changes = self._changes[:, :0].copy()
        return torch.from_numpy(out)

    def close(self, changes: Tensor) -> None:
        self._changes = changes.contiguous().numpy()


class SparseModel(QuadraticModel):
    """The same on the CPU without dense residuals: E is kept as E₁ − Fᵀ Qᵀ, where only E₁ meets A's rows."""

    def __init__(
        self, sketch: CountSketch, rank: int, shape: tuple[int, int], count: int, device: torch.device
    ) -> None:
        super().__init__(sketch, rank, shape, count, device)
        self.E = torch.zeros(count, shape[1], rank, dtype=torch.float32, device=device).mT
        self.F = np.zeros((count, sketch.shape[0], rank), np.float32)
        self.bases = self.bases[:, :, :0].clone()
        self._csr: list[tuple[np.ndarray, ...]] = []

    def add(self, A: Matrix, energy: float) -> None:
        assert isinstance(A, Sparse)
        super().add(A, energy)
        self._csr.append((A.starts.long().numpy(), A.columns.long().numpy(), A.data.float().contiguous().numpy()))

    def _keep_basis(self, t: int, basis: Tensor) -> None:
        """It is not needed."""

    def open(self, rows: slice) -> Tensor:
        from lsketch.placement.moves import sparse_products

        self._rows, b = rows, rows.stop - rows.start
        out, E, images = np.empty((len(self.F), b, self.rank + b), np.float32), self.E.mT.numpy(), self.images.numpy()
        for t, csr in enumerate(self._csr):
            sparse_products(*csr, rows.start, images[t, rows], E[t], self.F[t], out[t])
        return torch.from_numpy(out)

    def close(self, changes: Tensor) -> None:
        from lsketch.placement.moves import sparse_update

        rows, E, images = self._rows, self.E.mT.numpy(), self.images.numpy()
        for t, (csr, change) in enumerate(zip(self._csr, changes.numpy(), strict=True)):
            sparse_update(*csr, rows.start, images[t, rows], E[t], self.F[t], change)
