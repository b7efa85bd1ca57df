"""The paper's Algorithm 2 on the proxy objective, with one small eigenproblem per row and training matrix.

To place row a, stack B̃ = [SA; a] and solve (B̃ AᵀA B̃ᵀ) z = λ (B̃ B̃ᵀ) z. Each candidate (bin j, value v) spans a
hyperplane of row(B̃) with normal Z[m] − v Z[j], and its Ritz values are the roots of a secular equation in λ.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.errors import InputError
from lsketch.operators.matrix import MAX_GRAM_SIDE, Dense, Matrix, Sparse
from lsketch.placement import batched
from lsketch.placement.workers import SOLO, Workers
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import narrowed
from lsketch.threads import each

RowOrder = Literal["weighted", "norm", "random"]

_BLOCK = 64  # rows whose inner products are prepared by one matrix product
_LEAST_NORM = 0.01  # added to a row's norm, as a share of the mean, so that no value is zero
# Added to BBᵀ, relative to each row's scale, so that dependent and empty rows need no special case. It biases the
# eigenvalues by about this share of λ₁, and rounding gives a null direction about 1e-16 / RIDGE of λ₁.
RIDGE = 1e-11
# When rows go in batches, each is scored by the sparse matrices in which it is strongest: as many as keep rows times
# matrices times m² within this work (about 10 s on one thread), but no fewer than that.
_SPARSE_WORK = 40_000_000
_LEAST_PER_ROW = 8
_TIE = 1e-10  # scores within this share of the captured energy are ties, which are broken at random


def order_rows(energies: np.ndarray, order: RowOrder, rng: np.random.Generator) -> np.ndarray:
    """The rows of non-zero energy: by decreasing norm, shuffled, or drawn in proportion to their squared norm."""
    rows = rng.permutation(np.flatnonzero(energies > 0))
    if order == "random":
        return rows
    if order == "norm":
        return rows[np.argsort(-energies[rows], kind="stable")]
    if order == "weighted":
        return rows[np.argsort(-np.log(energies[rows]) - rng.gumbel(size=len(rows)))]
    raise InputError(f"The row order is {order!r}; use 'weighted', 'norm' or 'random'.")


class _SketchedMatrix:
    """One training matrix with the bins filled so far: B = SA, of shape (m, d), in float64.

    `in_float32` rounds the Gram matrix or its factor. Products stay exact, for a matrix within a rounding of A.
    """

    def __init__(self, A: Matrix, size: int, in_float32: bool = False) -> None:
        n, d = A.shape
        self.A = A = narrowed(A) if n <= MAX_GRAM_SIDE < d else A
        self.gram = A.double().gram() if d < n and d <= MAX_GRAM_SIDE else None  # it saves work only if A is tall
        if in_float32:
            self.A = Dense(A.source.float()) if isinstance(A, Dense) else A
            self.gram = None if self.gram is None else self.gram.float()
        self.B = torch.zeros(size, A.shape[1], dtype=torch.float64, device=A.device)

    def open_block(self, rows: Tensor, magnitudes: Tensor) -> Tensor:
        """(2, m + b, b): the inner products, plain and through AᵀA, of the bins and weighted `rows` with those rows."""
        self.X = self.A.rows(rows, torch.float64) * magnitudes[:, None]
        if self.gram is None:
            self.XG = self.A.T.times_exactly(self.A.times_exactly(self.X.T)).T
        elif isinstance(self.A, Sparse):
            self.XG = self.A.take(rows).times_exactly(self.gram) * magnitudes[:, None]
        else:
            self.XG = native.matmul(self.gram, self.X.T).T
        stack = torch.cat([self.B, self.X])
        return torch.stack([native.matmul(stack, self.X.T), native.matmul(stack, self.XG.T)])

    def close_block(self, positions: Tensor, values: Tensor) -> None:
        self.B.index_add_(0, positions, self.X * values[:, None])
        del self.X, self.XG


def greedy_placement(
    matrices: Sequence[Matrix],
    rank: int,
    size: int,
    rng: np.random.Generator,
    *,
    order: RowOrder = "weighted",
    weighting: float = 0.0,
    workers: Workers = SOLO,
    advance: Callable[[int], object] = lambda rows: None,
    batch: int = 1,
) -> CountSketch:
    """Place each row in the bin, with the sign, that minimises the summed proxy loss of the sketch so far.

    A row's candidate values are ± its mean norm to the power `weighting`; 0 gives the paper's ±1. The first `size` rows
    get a bin each. A row that is zero in every matrix keeps a random bin and sign, so that new data in it is not lost.
    `advance` is told how many more rows are placed. Every process passes all the matrices.

    With `batch` = 1 this is the paper's algorithm. Otherwise as many rows as each bin holds on average, up to `batch`,
    are scored against the same sketch, which the processes exchange once.
    """
    n = matrices[0].shape[0]
    on_cpu = workers.device.type == "cpu"
    mine = [A.to(workers.device) for A in workers.share(matrices)]
    own = [energies.cpu() for energies in each(lambda A: A.squared_row_norms(), mine, on_cpu)]
    row_energies = workers.gather(
        torch.stack(own) if own else torch.zeros(0, n, dtype=torch.float64, device="cpu"), len(matrices)
    )
    energies = row_energies.sum(dim=0)
    norms = row_energies.sqrt().sum(dim=0)
    scored_by = row_energies > 0
    matrices_per_row = max(_SPARSE_WORK // (n * size * size), _LEAST_PER_ROW)
    many_sparse = batch > 1 and all(isinstance(A, Sparse) for A in matrices) and len(matrices) > matrices_per_row
    if many_sparse:
        scored_by &= row_energies >= row_energies.topk(matrices_per_row, dim=0).values[-1]
    scored_by_mine = scored_by[workers.share(range(len(matrices)))].numpy()
    magnitudes = (norms / norms.mean().clamp_min(1e-300) + _LEAST_NORM) ** weighting
    rows = order_rows(energies.numpy(), order, rng)
    sketch = CountSketch.random(size, n, rng)
    positions = sketch.positions.numpy()
    values = sketch.values.numpy()
    advance(n - len(rows))

    sketched = each(lambda A: _SketchedMatrix(A, size, in_float32=many_sparse), mine, on_cpu)
    score_rows = native.score_rows if on_cpu else partial(batched.score_rows, device=workers.device)
    bin_energies = np.zeros((len(mine), size))
    grams = np.zeros((len(mine), 2, size + _BLOCK, size + _BLOCK))
    for start in range(0, len(rows), _BLOCK):
        block = rows[start : start + _BLOCK]
        index = torch.from_numpy(block)
        stop = size + len(block)
        opened = partial(
            _SketchedMatrix.open_block, rows=index.to(workers.device), magnitudes=magnitudes[index].to(workers.device)
        )
        if sketched:
            grams[:, :, :stop, size:stop] = torch.stack(each(opened, sketched, on_cpu)).cpu().numpy()
        grams[..., size:stop, :size] = grams[..., :size, size:stop].swapaxes(2, 3)
        done = 0
        while done < len(block):
            turn = np.arange(done, min(done + min(max((start + done) // size, 1), batch), len(block)))
            choices = [start + done]
            if start + done >= size:
                asked = np.where(scored_by_mine[:, block[turn]], size + turn, -1)
                own_scores = score_rows(grams, bin_energies, asked, rank, RIDGE).sum(axis=0)
                scores = workers.total(torch.from_numpy(own_scores))
                choices = [rng.choice(np.flatnonzero(s[:-1] <= s[:-1].min() + _TIE * s[-1])) for s in scores.numpy()]
            for row, i, choice in zip(size + turn, block[turn], choices, strict=True):
                j = choice % size
                value = 1.0 if choice < size else -1.0
                positions[i], values[i] = j, value
                bin_energies[:, j] += grams[:, 0, row, row]
                grams[..., j, :stop] += value * grams[..., row, :stop]
                grams[..., :stop, j] += value * grams[..., :stop, row]
            done += len(turn)
        bins, signs = (torch.from_numpy(part[block]).to(workers.device) for part in (positions, values))
        each(partial(_SketchedMatrix.close_block, positions=bins, values=signs), sketched, on_cpu)
        advance(len(block))
    return CountSketch(positions, sketch.values * magnitudes.to(sketch.values), size)
