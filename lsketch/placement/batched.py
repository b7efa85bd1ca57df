"""The search's scores and refinement's model for a whole batch of matrices on a device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lsketch.native.torch_forms import solve_pencils
from lsketch.operators.batched import joined, portions, uploaded
from lsketch.operators.matrix import Matrix
from lsketch.placement.quadratic import WEAKEST
from lsketch.sketch.batched import projected, ritz
from lsketch.sketch.loss import SMOOTHING
from lsketch.sketch.sparse import SparseSketch

_BISECTIONS = 36
_SPLIT = 0.4987  # off the middle, where evenly spaced eigenvalues would put a pole
_MOST_TERMS = 1 << 25  # of the secular equations that are solved at a time


def score_rows(
    grams: np.ndarray, bin_energies: np.ndarray, rows: np.ndarray, rank: int, ridge: float, device: torch.device
) -> np.ndarray:
    """Score candidates as `native.score_rows` does, up to a constant for each row and matrix.

    The host solves one eigenproblem per matrix, that of its bins, which serves all the rows.
    """
    m = bin_energies.shape[1]
    scores = np.zeros((*rows.shape, 2 * m + 1))
    matrix, turn = np.nonzero(rows >= 0)
    if not len(matrix):
        return scores
    columns, own = grams[matrix, :, :m, rows[matrix, turn]], grams[matrix, :, rows[matrix, turn], rows[matrix, turn]]
    used, firsts, pencil = np.unique(matrix, return_index=True, return_inverse=True)
    scales = bin_energies[used] + np.maximum.reduceat(own[:, 0], firsts)[:, None]
    plain = grams[used, 0, :m, :m] + ridge * scales[:, None] * np.eye(m)
    values, Z = solve_pencils(torch.from_numpy(plain), torch.from_numpy(grams[used, 1, :m, :m]))
    # Values that rounding made negative stay so: a row inside the bins' span would magnify any change to them.
    by_row = [uploaded(part.flip(-1), device)[torch.from_numpy(pencil)] for part in (values, Z)]
    by_row += [uploaded(columns, device), uploaded(own, device)]
    step = max(_MOST_TERMS // (2 * m * rank * m), 1)
    runs = zip(*(part.split(step) for part in by_row), strict=True)
    captured = torch.cat([_captured(*run, min(rank, m), ridge) for run in runs]).cpu().numpy()  # type: ignore[call-arg]
    most = captured.max(axis=1, keepdims=True)
    scores[matrix, turn] = np.hstack([most - captured, most])
    return scores


def _captured(values: Tensor, Z: Tensor, columns: Tensor, own: Tensor, rank: int, ridge: float) -> Tensor:
    """(N, 2m): the sum of each candidate's top Ritz values, for N rows that are each paired with a matrix.

    The bins' eigenvectors Z (N, m, m), with descending `values` Λ, and the row's part outside them are a basis in which
    AᵀA is the arrowhead H = [Λ c; cᵀ α]. A candidate is the hyperplane with a normal u. By Sylvester's law of inertia
    it has as many Ritz values above μ as H has, less one if uᵀ(H − μ)⁻¹u > 0. Bisection on that count finds them.

    Args:
        columns, own: (N, 2, m) and (N, 2), the row's inner products, plain and through AᵀA, with the bins and itself.
    """
    inside, weighted = (columns @ Z).unbind(dim=1)
    outside = (own[:, :1] - inside.square().sum(dim=1, keepdim=True)).clamp_min(0) + ridge * own[:, :1]
    border = (weighted - values * inside) / outside.sqrt()
    corner = (own[:, 1:] - (inside * (2 * weighted - values * inside)).sum(dim=1, keepdim=True)) / outside
    normals = torch.cat([-Z, Z], dim=1)
    last = (1 - normals @ inside[..., None]) / outside.sqrt()[..., None]
    border = border[:, None].expand_as(normals)
    weights = torch.stack([normals * normals, normals * border, border * border], dim=3)

    bounds = torch.cat([values[:, :1] + corner.abs(), values, torch.zeros_like(corner)], dim=1)[:, None]
    high, poles, low = (bounds[..., at : at + rank].expand(-1, normals.shape[1], -1) for at in range(3))
    values, corner = values[:, None, None], corner[..., None]
    for _ in range(_BISECTIONS):
        trial = low.lerp(high, _SPLIT)
        on_normal, mixed, on_border = ((values - trial[..., None]).reciprocal_() @ weights).unbind(dim=3)
        pivot = corner - trial - on_border
        form = on_normal.addcdiv((last - mixed).square(), pivot)
        is_higher = (poles > trial).int() + (pivot > 0) > (form > 0)
        low, high = trial.where(is_higher, low), high.where(is_higher, trial)
    return high.sum(dim=2)


class BatchedModel:
    """`quadratic.QuadraticModel`, with one operation for all the matrices."""

    def __init__(self, sketch: SparseSketch, rank: int, matrices: Sequence[Matrix], energies: Sequence[float]) -> None:
        self.A = joined(matrices, sketch.values.device)
        (solution,) = ritz([projected(sketch, self.A)], rank)
        root_weights = (solution.losses(energies).clamp_min(0) + SMOOTHING) ** -0.25
        s = solution.values.sqrt()[..., None]
        is_resolved = s > WEAKEST * s[:, :1]
        weights = root_weights[:, None, None] * is_resolved
        self.P = (weights * s * solution.mix()).float()
        self.E = (weights / s.where(is_resolved, 1) * solution.pull()).float()
        self.images = solution.projection.image.float()
        self.bases = solution.projection.basis.float()

    def open(self, rows: slice) -> Tensor:
        self._residuals = torch.baddbmm(self.A.rows(rows).float(), self.images[:, rows], self.bases, alpha=-1)
        return self._residuals @ torch.cat([self.E, self._residuals], dim=1).mT

    def close(self, changes: Tensor) -> None:
        self.E.baddbmm_(changes.to(self.E.device).mT, self._residuals, alpha=-1)


def left_vectors(sketch: SparseSketch, matrices: Sequence[Matrix], rank: int) -> Tensor:
    """(T, n, k): the left vectors of each matrix's best approximation in row(SA), on the sketch's device."""
    found = [sketch.values.new_zeros(0, sketch.shape[1], rank, dtype=torch.float32)]
    for part in portions(matrices, sketch.shape[0]):
        (solution,) = ritz([projected(sketch, joined(matrices[part], sketch.values.device))], rank)
        found.append((solution.scores() / (solution.values[:, None] + SMOOTHING).sqrt()).float())
    return torch.cat(found)


def bin_grams(sketch: SparseSketch, matrices: Sequence[Matrix], device: torch.device) -> list[Tensor]:
    """Form B Bᵀ and B AᵀA Bᵀ for B = SA as `regroup` does: a (T, 2, m, m) tensor for each portion of the matrices."""
    found = []
    for part in portions(matrices, sketch.shape[0]):
        projection = projected(sketch, joined(matrices[part], device))
        coordinates = projection.sketched.double() @ projection.basis.mT
        weighted = coordinates @ projection.gram() @ coordinates.mT
        found.append(torch.stack([coordinates @ coordinates.mT, weighted], dim=1))
    return found
