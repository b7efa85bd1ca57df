"""The paper's Algorithm 3: k-means on the rows of A, projected onto row(SA). It reads A three times."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import LsketchWarning
from lsketch.sketch.base import Sketch
from lsketch.sketch.basis import NotFiniteError, row_basis
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.matrix import Matrix, unit_scale
from lsketch.solvers.guards import Plan
from lsketch.solvers.scaling import solve_in_range


class Clustering(NamedTuple):
    """`labels` (n,) int64, and `centers` (clusters, d): the means of A's own rows."""

    labels: Tensor
    centers: Tensor

    def kept_energy(self) -> float:
        """‖A‖²_F minus the k-means cost, which holds because each centre is its cluster's mean."""
        sizes = torch.bincount(self.labels, minlength=len(self.centers))
        return float(sizes.double() @ self.centers.double().square().sum(dim=1))


def sketched_kmeans(plan: Plan, A: Matrix, clusters: int, seed: int, name: str = "The matrix") -> Clustering:
    """Cluster with each of the plan's sketches and keep the result of least cost in the original space."""

    def solve(A: Matrix) -> tuple[Clustering, float]:
        solutions = [cluster_means(A, _labels(s.S, A, clusters, seed), clusters) for s in plan.candidates]
        best = max(solutions, key=Clustering.kept_energy)
        return best, float(best.centers.abs().max())

    (labels, centers), scale = solve_in_range(A, solve, name)
    empty = torch.bincount(labels, minlength=clusters) == 0
    if empty.any():
        warnings.warn(
            f"{name} has fewer distinct rows than the {clusters} clusters asked for, as far as the sketch can tell. "
            "The spare centres repeat a used one; lower n_clusters to avoid them.",
            LsketchWarning,
            stacklevel=2,
        )
        centers[empty] = centers[labels[0]].clone()
    return Clustering(labels, centers if scale == 1 else (centers.double() / scale).to(A.dtype))


def cluster_means(A: Matrix, labels: Tensor, clusters: int) -> Clustering:
    """The labels with their best centres. Averaging by label is itself a CountSketch product."""
    sizes = torch.bincount(labels, minlength=clusters).to(A.dtype)
    return Clustering(labels, CountSketch(labels, 1 / sizes[labels], clusters).apply(A))


def kmeans_labels(points: Any, clusters: int, seed: int) -> np.ndarray:
    """scikit-learn's k-means with its defaults, on a NumPy or SciPy matrix."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # too few distinct points: `sketched_kmeans` says so
        return KMeans(clusters, random_state=seed % 2**32).fit(points).labels_.astype(np.int64)


def _labels(S: Sketch, A: Matrix, clusters: int, seed: int) -> Tensor:
    points = A.times(row_basis(S.apply(A)).rows.T)
    if points.numel() == 0:
        return torch.zeros(A.shape[0], dtype=torch.int64, device=A.device)
    peak = points.abs().max()
    if not peak.isfinite():
        raise NotFiniteError
    points = points * min(unit_scale(float(peak)), torch.finfo(points.dtype).max)
    return torch.from_numpy(kmeans_labels(points.cpu().numpy(), clusters, seed)).to(A.device)
