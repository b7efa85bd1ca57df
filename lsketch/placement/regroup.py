"""Moving whole groups of rows: split every bin in two, then merge the cheapest pairs until m bins are left.

Moving one row at a time cannot empty a bin that adds little, nor divide one that does two jobs. This can, and it takes
refinement out of poor local minima, most of all where bins hold few rows.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.basis import row_basis
from lsketch.native.torch_forms import solve_pencils
from lsketch.operators.matrix import Dense, Matrix
from lsketch.placement import batched
from lsketch.placement.greedy import RIDGE
from lsketch.placement.workers import SOLO, Workers
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import SMOOTHING, ritz
from lsketch.threads import each

# Two bins merge as cos θ times one plus sin θ times the other, for these θ.
_ANGLES = [math.pi * step / 16 for step in range(1, 16) if step != 8]
_GROUP = 4  # matrices that a thread takes at a time
_MERGE_SHARE = 0.15  # of the surplus bins, merged between two decompositions


def regroup(
    sketch: CountSketch,
    matrices: Sequence[Matrix],
    energies: Sequence[float],
    rank: int,
    rng: np.random.Generator,
    workers: Workers = SOLO,
) -> CountSketch:
    """A regrouped sketch on the CPU, with bins of unit RMS. Every process passes all the matrices."""
    m, n = sketch.shape
    mine = workers.share(range(len(matrices)))
    sketch = sketch.resident(workers.device)

    def left_vectors(A: Matrix) -> Tensor:
        solution = ritz(sketch, A.to(workers.device).prepared(), rank)
        weights = (solution.vectors / (solution.values + SMOOTHING).sqrt()).to(solution.image)
        return torch.nn.functional.pad(native.matmul(solution.image, weights), (0, rank - len(solution.values)))

    on_cpu = workers.device.type == "cpu"
    if on_cpu:
        vectors = workers.stack(left_vectors, matrices, (n, rank))
    else:
        vectors = workers.gather(batched.left_vectors(sketch, workers.share(matrices), rank), len(matrices))
    halves = workers.agree(split_bins(sketch, vectors.transpose(0, 1).reshape(n, -1), rng))

    size = halves.shape[0]
    if on_cpu:
        own = workers.each(lambda A: _grams(halves, A.to(workers.device).prepared())[None], matrices)
    else:
        own = batched.bin_grams(halves, workers.share(matrices), workers.device)
    grams = torch.cat(own) if own else torch.zeros(0, 2, size, size, dtype=torch.float64, device="cpu")
    totals = torch.tensor([energies[t] for t in mine], dtype=torch.float64, device="cpu")
    return merge_bins(halves, grams.cpu(), totals, rank, m, workers)


def split_bins(sketch: CountSketch, features: Tensor, rng: np.random.Generator) -> CountSketch:
    """Divide each bin along the main direction in which its rows' features differ, dropping the bins left empty."""
    m, n = sketch.shape
    positions = sketch.positions
    values = sketch.values.float()

    def sums(weights: Tensor) -> Tensor:
        return sketch.with_values(weights).apply(Dense(features))

    def unit(x: Tensor) -> Tensor:
        return x / x.new_zeros(m).index_add_(0, positions, x * x).sqrt().clamp_min(1e-30)[positions]

    unit_values = unit(values)
    x = torch.from_numpy(rng.standard_normal(n)).to(values)
    for _ in range(12):  # power iteration in all bins at once, away from each bin's own values
        x = (features * sums(x).index_select(0, positions)).sum(dim=1)
        x = unit(x - unit_values * x.new_zeros(m).index_add_(0, positions, unit_values * x)[positions])
    used, halves = torch.unique(positions + m * (x * unit_values > 0), return_inverse=True)
    return CountSketch(halves, values, len(used)).normalised().to(torch.device("cpu"))


def _grams(sketch: CountSketch, A: Matrix) -> Tensor:
    """B Bᵀ and B AᵀA Bᵀ for B = SA, formed in an orthonormal basis so that A's rounding errors are not amplified."""
    B = sketch.apply(A)
    basis = row_basis(B).rows
    coordinates = B.double() @ basis.T
    weighted = native.gram(A.matmat(basis.T), torch.float64)
    return torch.stack([coordinates @ coordinates.T, coordinates @ weighted @ coordinates.T])


def merge_bins(
    sketch: CountSketch, grams: Tensor, energies: Tensor, rank: int, size: int, workers: Workers = SOLO
) -> CountSketch:
    """Merge bins down to `size`, given this process's Gram matrices (T, 2, m, m) and squared norms (T,)."""
    positions = sketch.positions
    values = sketch.values.double()
    scales = grams[:, 0].diagonal(dim1=1, dim2=2).amax(dim=1, keepdim=True).clamp_min(SMOOTHING)
    while (bins := grams.shape[-1]) > size:
        first, second = torch.triu_indices(bins, bins, 1, device=grams.device)
        price = partial(_merge_costs, grams=grams, scales=scales, energies=energies, rank=rank)
        own = each(price, [slice(at, at + _GROUP) for at in range(0, max(len(grams), 1), _GROUP)])
        costs, angles = workers.total(sum(own[1:], own[0])).min(dim=1)
        targets = np.arange(bins)
        weights = np.ones(bins)
        taken = set[int]()
        for pair in costs.argsort(stable=True).tolist():
            a, b = int(first[pair]), int(second[pair])
            angle = _ANGLES[angles[pair]]
            if not {a, b} & taken:
                targets[b] = a
                weights[a], weights[b] = math.cos(angle), math.sin(angle)
                taken |= {a, b}
                if len(taken) >= 2 * _MERGE_SHARE * (bins - size):
                    break
        merge = CountSketch(np.unique(targets, return_inverse=True)[1], weights, bins - len(taken) // 2)
        grams = merge.to_dense() @ grams @ merge.to_dense().T
        values = merge.values[positions] * values
        positions = merge.positions[positions]
    return CountSketch(positions, values.float(), size).normalised()


def _merge_costs(group: slice, grams: Tensor, scales: Tensor, energies: Tensor, rank: int) -> Tensor:
    """(pairs, angles): the error that each merge adds. A normal u loses about Σ_top λu² / Σu² of captured energy."""
    bins = grams.shape[-1]
    ridge = torch.diag_embed(RIDGE * scales[group].expand(-1, bins))
    values, Z = solve_pencils(grams[group, 0] + ridge, grams[group, 1])
    top = values[:, -rank:].clamp_min(0)
    errors = ((energies[group] - top.sum(dim=1)).clamp_min(0) + SMOOTHING).sqrt()
    lost = (Z[..., -rank:] * (top / errors[:, None])[:, None]) @ Z[..., -rank:].mT
    return _on_normals(lost).div_(_on_normals(Z @ Z.mT).clamp_min_(1e-300)).sum(dim=0)


def _on_normals(forms: Tensor) -> Tensor:
    """(T, pairs, angles): each quadratic form at the normal sin θ · e_a − cos θ · e_b, for the pairs a < b of bins."""
    a, b = torch.triu_indices(forms.shape[1], forms.shape[2], 1, device=forms.device)
    cos, sin = np.cos(_ANGLES), np.sin(_ANGLES)
    weights = torch.from_numpy(np.stack([sin * sin, cos * cos, -2 * sin * cos]))
    return torch.stack([forms[:, a, a], forms[:, b, b], forms[:, a, b]], dim=2) @ weights
