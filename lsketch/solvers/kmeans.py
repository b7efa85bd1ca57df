"""k-means on the rows of A, projected onto a few directions. It reads A three times."""

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.errors import InputError, LsketchWarning
from lsketch.linalg.basis import NotFiniteError, row_basis
from lsketch.linalg.scaling import require_resolved, solve_in_range
from lsketch.native.torch_forms import scikit_learn_kmeans
from lsketch.operators.matrix import Matrix, unit_scale
from lsketch.sketch.base import Sketch
from lsketch.sketch.countsketch import CountSketch
from lsketch.solvers.base import Clusterer
from lsketch.solvers.guards import Plan


class Clustering(NamedTuple):
    """`labels` (n,) int64, and `centers` (clusters, d): the means of A's own rows."""

    labels: Tensor
    centers: Tensor

    def kept_energy(self) -> float:
        """‖A‖²_F minus the k-means cost, which holds because each centre is its cluster's mean."""
        sizes = torch.bincount(self.labels, minlength=len(self.centers))
        return float(sizes.double() @ self.centers.double().square().sum(dim=1))


@dataclass(frozen=True)
class SketchedKMeans(Clusterer):
    """The paper's Algorithm 3, which projects onto row(SA), for each of the plan's sketches."""

    plan: Plan

    def labellings(self, A: Matrix, clusters: int, seed: int) -> list[Tensor]:
        return [projected_labels(sketches.S, A, clusters, seed) for sketches in self.plan.candidates]


def cluster(solver: Clusterer, A: Matrix, clusters: int, seed: int, name: str = "The matrix") -> Clustering:
    """The solver's labelling of least cost in the original space, with its centres."""
    if A.dtype.is_complex:
        raise InputError(
            f"{name} is complex, and k-means takes real rows. Pass its magnitude, or both parts side by side."
        )

    def solve(A: Matrix) -> tuple[Clustering, float]:
        solutions = [cluster_means(A, labels, clusters) for labels in solver.labellings(A, clusters, seed)]
        best = max(solutions, key=Clustering.kept_energy) if len(solutions) > 1 else solutions[0]
        used = best.centers[torch.bincount(best.labels, minlength=clusters) > 0]
        peak = float(best.centers.abs().max())
        require_resolved(A, peak, float((used - used[0]).abs().max()) if clusters > 1 else peak)
        return best, peak

    (labels, centers), scale = solve_in_range(A, solve, name, solver.safe_range)
    empty = torch.bincount(labels, minlength=clusters) == 0
    if empty.any():
        warnings.warn(
            f"{name} has fewer distinct rows than the {clusters} clusters asked for, as far as the sketch can tell. "
            "The spare centres repeat a used one; lower n_clusters to avoid them.",
            LsketchWarning,
            stacklevel=2,
        )
        centers[empty] = centers[labels[0]].clone()
    return Clustering(labels, (centers if scale == 1 else centers.double() / scale).to(A.dtype))


def cluster_means(A: Matrix, labels: Tensor, clusters: int) -> Clustering:
    """The labels with their best centres. Averaging by label is itself a CountSketch product."""
    sizes = torch.bincount(labels, minlength=clusters).to(A.dtype)
    return Clustering(labels, CountSketch(labels, 1 / sizes[labels], clusters).apply(A))


def _unit_points(points: Tensor) -> np.ndarray:
    """The points on the CPU, scaled to a largest coordinate near 1."""
    array = points.cpu().numpy() if points.numel() else np.zeros((len(points), 1), np.float32)
    peak = max(float(array.max()), -float(array.min()))
    if not math.isfinite(peak):
        raise NotFiniteError
    return array * min(unit_scale(peak), torch.finfo(points.dtype).max)


def projected_labels(S: Sketch, A: Matrix, clusters: int, seed: int) -> Tensor:
    """scikit-learn's labels for the rows of A in row(SA)."""
    points = A.matmat(row_basis(S.apply(A)).rows.T)
    return torch.from_numpy(scikit_learn_kmeans(_unit_points(points), clusters, seed)).to(A.device)


def lloyd_labels(points: Tensor, clusters: int, seed: int) -> Tensor:
    return torch.from_numpy(native.kmeans(_unit_points(points), clusters, seed)).to(points.device)
