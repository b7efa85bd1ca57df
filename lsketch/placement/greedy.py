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

from lsketch.errors import InputError
from lsketch.placement.pencil import solve_pencils
from lsketch.placement.team import SOLO, Team
from lsketch.placement.threads import threaded_sum
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import narrowed
from lsketch.sketch.matrix import MAX_GRAM_SIDE, Matrix

RowOrder = Literal["weighted", "norm", "random"]

_BLOCK = 64  # rows whose inner products are prepared by one matrix product
_LEAST_NORM = 0.01  # added to a row's norm, as a share of the mean, so that no value is zero
_LEAST_SHARE = 12_000  # entries of eigenproblems that are worth waking a thread for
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


class _Progress:
    """One training matrix with the bins filled so far: B = SA and B AᵀA, both (m, d) in float64."""

    def __init__(self, A: Matrix, size: int) -> None:
        n, d = A.shape
        self.A = A = narrowed(A) if n <= MAX_GRAM_SIDE < d else A
        self.gram = A.gram() if d < n and d <= MAX_GRAM_SIDE else None  # it saves work only if A is tall
        self.B = torch.zeros(size, A.shape[1], dtype=torch.float64, device=A.device)
        self.BG = torch.zeros_like(self.B)

    def open_block(self, rows: Tensor, magnitudes: Tensor) -> Tensor:
        """Both Gram matrices of the bins followed by the weighted `rows`, as (2, m + b, m + b)."""
        self.X = self.A.rows(rows, torch.float64) * magnitudes[:, None]
        if self.gram is None:
            self.XG = self.A.T.times_exactly(self.A.times_exactly(self.X.T)).T
        else:
            self.XG = self.X @ self.gram
        stack = torch.cat([self.B, self.X])
        return torch.stack([stack @ stack.T, stack @ torch.cat([self.BG, self.XG]).T])

    def close_block(self, positions: Tensor, values: Tensor) -> None:
        self.B.index_add_(0, positions, self.X * values[:, None])
        self.BG.index_add_(0, positions, self.XG * values[:, None])


def _score_row(grams: np.ndarray, bin_energies: np.ndarray, row: int, rank: int, part: slice) -> np.ndarray:
    """The 2m candidates' shortfalls and, last, the energy they fall short of. `grams` is (T, 2, m + b, m + b)."""
    from lsketch.placement.secular import shortfalls

    grams, bin_energies, m = grams[part], bin_energies[part], bin_energies.shape[1]
    energy = grams[:, 0, row, row]
    present = np.flatnonzero(energy > 0)  # a matrix in which the row is zero has no preference
    if len(present) == 0:
        return np.zeros(2 * m + 1)
    pair = np.empty((len(present), 2, m + 1, m + 1))
    pair[..., :m, :m] = grams[present, :, :m, :m]
    pair[..., m, :m] = pair[..., :m, m] = grams[present, :, :m, row]
    pair[..., m, m] = grams[present, :, row, row]
    scale = energy[present, None] + np.pad(bin_energies[present], ((0, 0), (0, 1)))
    plain, weighted = torch.from_numpy(pair).unbind(1)
    values, Z = solve_pencils(plain, weighted, torch.from_numpy(scale))
    scores = shortfalls(values.numpy(), Z.numpy(), rank)
    return np.append(scores, float(values[:, -rank:].sum()))


def greedy_placement(
    matrices: Sequence[Matrix],
    rank: int,
    size: int,
    rng: np.random.Generator,
    *,
    order: RowOrder = "weighted",
    weighting: float = 0.0,
    team: Team = SOLO,
    advance: Callable[[int], object] = lambda rows: None,
) -> CountSketch:
    """Place each row in the bin, with the sign, that minimises the summed proxy loss of the sketch so far.

    A row's candidate values are ± its mean norm to the power `weighting`; 0 gives the paper's ±1. The first `size` rows
    get a bin each. A row that is zero in every matrix keeps a random bin and sign, so that new data in it is not lost.
    `advance` is told how many more rows are placed. Every process passes all the matrices.
    """
    n = matrices[0].shape[0]
    mine = [A.to(team.device) for A in team.share(matrices)]
    sums = torch.zeros(2, n, dtype=torch.float64, device=team.device)
    for A in mine:
        energies = A.row_energies()
        sums += torch.stack([energies, energies.sqrt()])
    energies, norms = team.total(sums)
    magnitudes = (norms / norms.mean().clamp_min(1e-300) + _LEAST_NORM) ** weighting
    rows = order_rows(energies.cpu().numpy(), order, rng)
    sketch = CountSketch.random(size, n, rng)
    positions, values = sketch.positions.numpy(), sketch.values.numpy()
    advance(n - len(rows))

    progress = [_Progress(A, size) for A in mine]
    bin_energies = np.zeros((len(mine), size))
    with threaded_sum(len(mine), len(mine) * size**2 // _LEAST_SHARE) as summed:
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            grams = np.empty((len(mine), 2, size + len(block), size + len(block)))
            index = torch.from_numpy(block).to(team.device)
            for t, matrix in enumerate(progress):
                grams[t] = matrix.open_block(index, magnitudes[index]).cpu().numpy()
            for offset, i in enumerate(block):
                row, choice = size + offset, start + offset
                if choice >= size:
                    own = summed(partial(_score_row, grams, bin_energies, row, rank))
                    scores = team.total(torch.from_numpy(own)).numpy()
                    choice = rng.choice(np.flatnonzero(scores[:-1] <= scores[:-1].min() + _TIE * scores[-1]))
                j, value = choice % size, 1.0 if choice < size else -1.0
                positions[i], values[i] = j, value
                bin_energies[:, j] += grams[:, 0, row, row]
                grams[..., j, :] += value * grams[..., row, :]
                grams[..., :, j] += value * grams[..., :, row]
            for matrix in progress:
                matrix.close_block(*(torch.from_numpy(part[block]).to(team.device) for part in (positions, values)))
            advance(len(block))
    return CountSketch(positions, sketch.values * magnitudes.to(sketch.values), size)
