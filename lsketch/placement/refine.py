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

from lsketch import native
from lsketch.operators.matrix import Matrix
from lsketch.placement.quadratic import BLOCK, QuadraticModel, model_for
from lsketch.placement.workers import SOLO, Workers
from lsketch.sketch.countsketch import CountSketch
from lsketch.threads import each

# In units of a bin's RMS value. A row that the matrices barely see would otherwise be given any value at all.
_MAX_VALUE = 5.0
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
    m, n = sketch.shape
    shape = matrices[0].shape
    on_cpu = workers.device.type == "cpu"
    resident = sketch.resident(workers.device)
    mine = workers.share(range(len(matrices)))
    group_size = _GROUP if on_cpu else max(len(mine), 1)
    groups = [slice(at, at + group_size) for at in range(0, max(len(mine), 1), group_size)]

    def build(group: slice) -> QuadraticModel:
        members = [matrices[t].to(workers.device) for t in mine[group]]
        return model_for(members)(resident, rank, shape, members, [energies[t] for t in mine[group]])

    def next_block(at: int, changes: Tensor | None, rows: slice) -> Tensor:
        if changes is not None:
            models[at].close(changes[workers.rank :: workers.size][groups[at]])
        return models[at].open(rows)

    models = each(build, groups, on_cpu)
    P = workers.gather(torch.cat([model.P for model in models]), len(matrices)).cpu()
    W = P.mT @ P
    threaded = on_cpu and m * shape[1] >= _LEAST_ENTRIES
    positions = sketch.positions.cpu().numpy().copy()
    values = sketch.values.float().cpu().numpy().copy()
    changes = None
    for start in rng.permutation(np.arange(0, n, BLOCK)).tolist():
        rows = slice(start, min(start + BLOCK, n))
        parts = each(partial(next_block, changes=changes, rows=rows), range(len(models)), threaded)
        products = workers.gather(torch.cat(parts), len(matrices)).cpu()
        order = rng.permutation(rows.stop - start)
        model = P.numpy(), W.numpy(), products.numpy()
        changes = torch.from_numpy(native.move_rows(*model, order, positions[rows], values[rows], damping, _MAX_VALUE))
    return CountSketch(positions, values, m)
