"""Moving positions after values are learned: coordinate descent on a Gauss-Newton model of the loss.

For matrix t, let the rows of C·SA be the Ritz vectors, Λ their values, R = A(I − QQᵀ) the residual and w the inverse
of the current error. A change δ of S changes twice the summed error Σ_t ‖A − [AQ]_k Qᵀ‖_F by about

    Σ_t ‖P δ R − E‖² − ‖E‖²,   P = √w Λ^½ C,   E = √w Λ^-½ C S A Aᵀ R.

Keeping E, which is (k, d), up to date after each move accounts for the correlation between rows without the n×n RRᵀ.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lsketch.matrices.matrix import Matrix, Sparse
from lsketch.placement.quadratic import BLOCK, DenseModel, QuadraticModel, SparseModel
from lsketch.placement.workers import SOLO, Workers
from lsketch.sketch.countsketch import CountSketch
from lsketch.threads import each

_GROUP = 8  # matrices that a thread takes at a time
_LEAST_ENTRIES = 2048  # of SA, for a block to be worth threads


def refine(
    sketch: CountSketch,
    matrices: Sequence[Matrix],
    energies: Sequence[float],
    rank: int,
    rng: np.random.Generator,
    *,
    damping: float = 0.0,
    workers: Workers = SOLO,
) -> CountSketch:
    """One sweep over the rows in random order, each taking its best bin and value given the moves before it.

    `sketch` should have bins of unit RMS. `energies` are the matrices' squared norms, and `damping` makes rows slower
    to move. Every process passes all the matrices, and gets the same result, on the CPU.
    """
    from lsketch.placement.moves import move_rows

    count, mine, on_cpu = len(matrices), workers.share(range(len(matrices))), workers.device.type == "cpu"
    (m, n), there = sketch.shape, sketch.resident(workers.device)
    step = _GROUP if on_cpu else max(len(mine), 1)
    groups = [mine[at : at + step] for at in range(0, max(len(mine), 1), step)]
    kind = SparseModel if on_cpu and all(isinstance(A, Sparse) for A in matrices) else QuadraticModel
    kind = DenseModel if on_cpu and all(map(DenseModel.suits, matrices)) else kind

    def build(group: list[int]) -> QuadraticModel:
        model = kind(there, rank, matrices[0].shape, len(group), workers.device)
        for t in group:
            model.add(matrices[t].to(workers.device), energies[t])
        return model

    def go_on(at: int, changes: Tensor | None, rows: slice) -> Tensor:
        if changes is not None:
            models[at].close(changes[workers.rank :: workers.size][at * step : (at + 1) * step])
        return models[at].open(rows)

    models, changes = each(build, groups, on_cpu), None
    P = workers.gather(torch.cat([model.P for model in models]), count).cpu()
    W, threaded = P.mT @ P, on_cpu and m * matrices[0].shape[1] >= _LEAST_ENTRIES
    positions, values = sketch.positions.cpu().numpy().copy(), sketch.values.float().cpu().numpy().copy()
    for start in rng.permutation(np.arange(0, n, BLOCK)).tolist():
        rows = slice(start, min(start + BLOCK, n))
        parts = each(partial(go_on, changes=changes, rows=rows), range(len(models)), threaded)
        products, order = workers.gather(torch.cat(parts), count).cpu(), rng.permutation(rows.stop - start)
        moves = move_rows(P.numpy(), W.numpy(), products.numpy(), order, positions[rows], values[rows], damping)
        changes = torch.from_numpy(moves)
    return CountSketch(positions, values, m)
