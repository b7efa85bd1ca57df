"""Moving positions after values are learned: coordinate descent on a Gauss-Newton model of the loss.

For matrix t, let the rows of C·SA be the Ritz vectors, Λ their values, R = A(I − QQᵀ) the residual and w the inverse
of the current error. A change δ of S changes twice the summed error Σ_t ‖A − [AQ]_k Qᵀ‖_F by about

    Σ_t ‖P δ R − E‖² − ‖E‖²,   P = √w Λ^½ C,   E = √w Λ^-½ C S A Aᵀ R.

Keeping E, which is (k, d), up to date after each move accounts for the correlation between rows without the n×n RRᵀ.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lsketch.placement.team import SOLO, Team
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import SMOOTHING, ritz
from lsketch.sketch.matrix import Matrix

_BLOCK = 64  # rows whose inner products are prepared by one matrix product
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
        t, loaded = len(self.matrices), A.loaded()
        self.matrices.append(A)
        solution = ritz(self.sketch, loaded, self.rank)
        k, r = len(solution.values), len(solution.basis)
        if k == 0 or solution.values[-1] == 0:
            return
        root_weight = (max(energy - float(solution.values.sum()), 0) + SMOOTHING) ** -0.25
        s = solution.values.sqrt()[:, None]
        weights = root_weight * (s > _WEAKEST * s[-1])
        self.P[t, :k] = weights * s * solution.mix
        self.E[t, :k] = weights * solution.pull(loaded) / s.clamp_min(_WEAKEST * s[-1])
        self.bases[t, :r], self.images[t, :, :r] = solution.basis, solution.image

    def residuals(self, rows: slice) -> Tensor:
        """(T, b, d): those b rows of each matrix's R."""
        block = self.E.new_empty(len(self.E), rows.stop - rows.start, self.E.shape[2])
        for t, A in enumerate(self.matrices):
            block[t] = A.rows(rows, torch.float32)
        return block.baddbmm_(self.images[:, rows], self.bases, alpha=-1)


def refine(
    sketch: CountSketch,
    matrices: Sequence[Matrix],
    energies: Sequence[float],
    rank: int,
    rng: np.random.Generator,
    *,
    damping: float = 0.0,
    team: Team = SOLO,
) -> CountSketch:
    """One sweep over the rows in random order, each taking its best bin and value given the moves before it.

    `sketch` should have bins of unit RMS. `energies` are the matrices' squared norms, and `damping` makes rows slower
    to move. Every process passes all the matrices, and gets the same result, on the CPU.
    """
    from lsketch.placement.moves import move_rows

    count, mine = len(matrices), team.share(range(len(matrices)))
    model = QuadraticModel(sketch.to(team.device), rank, matrices[0].shape, len(mine), team.device)
    for t in mine:
        model.add(matrices[t].to(team.device), energies[t])
    P = team.gather(model.P, count).cpu()
    W = P.mT @ P

    positions, values = sketch.positions.cpu().numpy().copy(), sketch.values.float().cpu().numpy().copy()
    for start in rng.permutation(np.arange(0, len(positions), _BLOCK)).tolist():
        rows = slice(start, min(start + _BLOCK, len(positions)))
        R = model.residuals(rows)
        products = team.gather(torch.cat([R @ model.E.mT, R @ R.mT], dim=2), count).cpu()
        order = rng.permutation(R.shape[1])
        moves = move_rows(P.numpy(), W.numpy(), products.numpy(), order, positions[rows], values[rows], damping)
        changes = torch.from_numpy(moves)
        model.E.baddbmm_(changes[mine].to(team.device).mT, R, alpha=-1)
    return CountSketch(positions, values, sketch.shape[0])
