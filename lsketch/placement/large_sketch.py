"""Learning the two-level solver's large sketch C and its start G.

C is good when its row space holds each matrix's top left singular vectors. Its positions come from clustering the rows
of those vectors, and its values from gradient steps on the solver's own error.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from lsketch import native
from lsketch.linalg.subspace import project
from lsketch.operators.matrix import Matrix
from lsketch.placement.cluster import nearest_lines
from lsketch.placement.workers import SOLO, Workers
from lsketch.sketch.base import DenseSketch
from lsketch.sketch.coarsening import Coarsening
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import SMOOTHING
from lsketch.solvers.two_level import Start, TwoLevel

_SEEDING_ROUNDS = 16
_ITERATIONS = 6
_BLIND_SHARE = 16  # rows that no training matrix shows get one bin in this many
_DITHER = 0.02  # the random part of G's unit rows, so that the start misses no bin wholly
_LEARNING_RATE = 0.15  # Adam's, relative to the RMS of C's values


def top_vectors(matrices: Sequence[Matrix], rank: int, seed: int, workers: Workers = SOLO) -> tuple[Tensor, Tensor]:
    """(n, T·k) and (T·k,): the matrices' top left singular vectors and values. Null directions are zero columns."""
    n, d = matrices[0].shape
    rank = min(rank, n, d)
    solver = TwoLevel(Coarsening(identity(n)), Start(n, None, seed))

    def vectors_and_values(A: Matrix) -> Tensor:
        U, s, _ = solver.factorise(A.to(workers.device).prepared(), rank)
        return torch.cat([U * (s > 1e-5 * s[0]), s[None].to(U)])

    found = workers.stack(vectors_and_values, matrices, (n + 1, rank)).transpose(0, 1).reshape(n + 1, -1)
    return found[:n], found[n]


def identity(n: int) -> CountSketch:
    return CountSketch.pooled(n, n)


def _seed_lines(points: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """k-means++ for lines, in batches: points are drawn in proportion to what the lines so far miss of them."""
    energies = points.square().sum(dim=1)
    lost = energies
    lines = points[:0]
    for done in range(1, _SEEDING_ROUNDS + 1):
        if wanted := count * done // _SEEDING_ROUNDS - len(lines):
            keys = np.log(lost.double().cpu().numpy().clip(1e-300)) + rng.gumbel(size=len(points))
            new = normalize(points[torch.from_numpy(np.argsort(-keys)[:wanted]).to(points.device)], dim=1)
            lost = lost.minimum(energies - nearest_lines(points, new)[1] ** 2)
            lines = torch.cat([lines, new])
    return lines


def cluster_rows(features: Tensor, size: int, rng: np.random.Generator) -> CountSketch:
    """C on the CPU: rows of `features` that point the same way share a bin, with their coordinates as values.

    Rows without features share bins of their own, with random signs: new data in them is seen, and while they stay
    zero they do not dilute the others.
    """
    n = len(features)
    if size >= n:
        return identity(n)
    energies = features.square().sum(dim=1).cpu()
    seen = energies > 1e-10 * energies.max()
    blind = (~seen).nonzero()[:, 0]
    count = int(seen.sum())
    spare = min(len(blind), max(size // _BLIND_SHARE, size - count, 1), size - min(count, 1))
    positions = torch.zeros_like(seen, dtype=torch.int64)
    values = torch.zeros_like(energies)
    if count <= size - spare:
        positions[seen], values[seen] = torch.arange(count, device="cpu"), 1.0
    else:
        points = features[seen.to(features.device)]
        lines = _seed_lines(points, size - spare, rng)
        for _ in range(_ITERATIONS):
            labels, coordinates = nearest_lines(points, normalize(lines, dim=1))
            lines = CountSketch(labels, coordinates, len(lines)) @ points  # a power step towards each bin's best line
        positions[seen], values[seen] = labels.cpu(), coordinates.cpu()
    positions[blind] = size - 1 - torch.from_numpy(rng.permutation(len(blind))) % max(spare, 1)
    values[blind] = torch.from_numpy(rng.choice(np.array([-1, 1], np.float32), len(blind)))
    return CountSketch(positions, values, size).orthonormalised()


def learn_start(C: CountSketch, vectors: Tensor, values: Tensor, rows: int, rng: np.random.Generator) -> DenseSketch:
    """G: the main directions among the singular vectors as C sees them, most important first."""
    size = C.shape[0]
    weighted = (C @ (vectors * values.sqrt())).double().cpu()
    directions = torch.linalg.svd(weighted, full_matrices=False).U.T[:rows]
    G = torch.from_numpy(rng.standard_normal((rows, size))) / math.sqrt(size)
    G[: len(directions)] = directions + _DITHER * G[: len(directions)]
    return DenseSketch(G.float())


def error_gradient(solver: TwoLevel, A: Matrix, energy: float, rank: int) -> Tensor:
    """An estimate of the slope of the solver's ‖A − X‖_F in C's values, for a basis that has converged on B.

    The top right vectors v of B move by about (dBᵀB + BᵀdB) v / λ, and the captured energy by twice the inner product
    of that with the part r of AᵀA v outside the basis. One more term of (λ − BᵀB)⁻¹ r sharpens r / λ.
    """
    B = solver.C.apply(A)
    Q = solver.basis(A, B, rank)
    U, s, Vt = project(A, Q, rank)
    Y = U * s.to(U)
    values = (s * s).to(U).clamp_min(SMOOTHING)

    def outside(Z: Tensor) -> Tensor:
        return native.add_matmul(Z, Q, native.matmul(Q.T, Z), -1)

    pull = outside(A.T.matmat(Y)) / values
    pull += outside(B.T.matmat(B.matmat(pull))) / values
    bins = solver.C.sketch.resident(A.device).positions
    slope = (A.matmat(pull) * B.matmat(Vt.T)[bins] + Y * B.matmat(pull)[bins]).sum(dim=1)
    return (-slope / math.sqrt(max(energy - float(s.square().sum()), 0) + SMOOTHING)).float()


def _gradient_on(solver: TwoLevel, device: torch.device, rank: int, pair: tuple[Matrix, float]) -> Tensor:
    return error_gradient(solver, pair[0].to(device).prepared(), pair[1], rank)


def tune_values(
    C: CountSketch, start: Start, batches: Sequence[Sequence[tuple[Matrix, float]]], rank: int, workers: Workers = SOLO
) -> CountSketch:
    """C after one Adam step for each batch of matrices and their squared norms. Every process passes all of them."""
    size, n = C.shape
    values = C.values.clone().requires_grad_()
    optimiser = torch.optim.Adam([values])
    for step, batch in enumerate(batches):
        with torch.enable_grad():
            unit = CountSketch(C.positions, values, size).orthonormalised().values
        solver = TwoLevel(Coarsening(CountSketch(C.positions, unit.detach(), size)), start)
        slopes = workers.each(partial(_gradient_on, solver, workers.device, rank), batch)
        slope = sum(slopes, torch.zeros(n, dtype=torch.float32, device=workers.device))
        values.grad = torch.autograd.grad(unit, values, workers.total(slope).cpu())[0]
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * math.sqrt(size / n) * (1 - step / len(batches))
        optimiser.step()
    return CountSketch(C.positions, values.detach(), size).orthonormalised()
