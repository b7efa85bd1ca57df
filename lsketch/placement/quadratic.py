"""Refinement's model of the loss for a group of matrices, a block of rows at a time. `refine.py` derives it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor

from lsketch.kernels import AVAILABLE
from lsketch.kernels.blocks import DenseBlocks, SparseBlocks
from lsketch.matrices.matrix import Dense, Matrix, Sparse
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import SMOOTHING, ritz, unscaled

BLOCK = 64  # rows whose inner products are prepared by one matrix product
_WEAKEST = 1e-6  # Ritz vectors whose singular value is below this share of the largest are rounding noise


class QuadraticModel:
    """The model around `sketch` for T matrices: P (T, k, m), E (T, k, d), and each matrix's Qᵀ and AQ."""

    def __init__(
        self,
        sketch: CountSketch,
        rank: int,
        shape: tuple[int, int],
        matrices: Sequence[Matrix],
        energies: Sequence[float],
    ) -> None:
        """`energies` are the matrices' squared norms. They and the sketch are on one device."""
        self.matrices = matrices
        n, d = shape
        m = sketch.shape[0]
        zeros = partial(torch.zeros, len(matrices), dtype=torch.float32, device=sketch.values.device)
        self.P = zeros(rank, m)
        self.images = zeros(n, m)
        self.E, self.bases = self._storage(zeros, rank, m, d)
        for t, (A, energy) in enumerate(zip(matrices, energies, strict=True)):
            self._fill(t, sketch, rank, A, energy)

    def _storage(self, zeros: Callable[..., Tensor], k: int, m: int, d: int) -> tuple[Tensor, Tensor]:
        return zeros(k, d), zeros(m, d)

    def _fill(self, t: int, sketch: CountSketch, rank: int, A: Matrix, energy: float) -> None:
        plain, scale = unscaled(A)
        solution = ritz(sketch, plain, rank)
        k = len(solution.values)
        r = len(solution.basis)
        factor = scale**0.5
        if k == 0 or solution.values[-1] == 0:
            return
        root_weight = (max(energy - scale * float(solution.values.sum()), 0) + SMOOTHING) ** -0.25
        s = solution.values.sqrt()[:, None]
        weights = root_weight * (s > _WEAKEST * s[-1])
        self.P[t, :k] = weights * s * solution.mix
        self.E[t, :k] = (weights * factor / s.clamp_min(_WEAKEST * s[-1])).float() * solution.pull(plain)
        self.images[t, :, :r] = factor * solution.image
        if self.bases.numel():
            self.bases[t, :r] = solution.basis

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

    @staticmethod
    def suits(matrices: Sequence[Matrix]) -> bool:
        sources = [A.source for A in matrices if isinstance(A, Dense) and A.suits_kernels() and 1e-30 < A.factor < 1e30]
        return len(sources) == len(matrices) and DenseBlocks.suit(sources)

    def _storage(self, zeros: Callable[..., Tensor], k: int, m: int, d: int) -> tuple[Tensor, Tensor]:
        matrices = cast(Sequence[Dense], self.matrices)
        self._blocks = DenseBlocks([A.source for A in matrices], [A.factor for A in matrices], m, k, BLOCK)
        self._changes = zeros(0, k)
        return self._blocks.E.mT, self._blocks.Q.mT

    def open(self, rows: slice) -> Tensor:
        products = self._blocks.advance(self._changes, rows, self.images)
        self._changes = self._changes[:, :0]
        return products

    def close(self, changes: Tensor) -> None:
        self._changes = changes


class SparseModel(QuadraticModel):
    """The same without dense residuals, and so without the bases."""

    @staticmethod
    def suits(matrices: Sequence[Matrix]) -> bool:
        return AVAILABLE and all(isinstance(A, Sparse) and A.data.is_cpu for A in matrices)

    def _storage(self, zeros: Callable[..., Tensor], k: int, m: int, d: int) -> tuple[Tensor, Tensor]:
        E = zeros(d, k)
        matrices = cast(Sequence[Sparse], self.matrices)
        self._blocks = [SparseBlocks(A.starts, A.columns, A.data, self.images[t], E[t]) for t, A in enumerate(matrices)]
        return E.mT, zeros(0, d)

    def open(self, rows: slice) -> Tensor:
        self._rows = rows
        b = rows.stop - rows.start
        products = self.P.new_empty(len(self.P), b, self.P.shape[1] + b)
        for blocks, out in zip(self._blocks, products, strict=True):
            blocks.open(rows, out)
        return products

    def close(self, changes: Tensor) -> None:
        for blocks, change in zip(self._blocks, changes, strict=True):
            blocks.close(self._rows, change)


def model_of(
    sketch: CountSketch, rank: int, shape: tuple[int, int], matrices: Sequence[Matrix], energies: Sequence[float]
) -> QuadraticModel:
    """The quickest kind that suits these matrices."""
    kind = next((kind for kind in (DenseModel, SparseModel) if kind.suits(matrices)), QuadraticModel)
    return kind(sketch, rank, shape, matrices, energies)
