"""k-means on points of few coordinates. Imports Numba, so import it on first use.

It is scikit-learn's default method (greedy k-means++, then Lloyd's iteration), with Hamerly's bounds to skip the points
that cannot change their cluster. Distances are sums of squared differences, so nothing cancels.
"""

import numpy as np
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel

_MAX_ITERATIONS = 300
_BLOCK = 256  # points whose distances stay in the first cache while every candidate visits them
_FAR = 1e30


@kernel
def _distances(columns: Array, first: int, point: Array, out: Array) -> None:
    """Squared distances from `point` to columns[:, first:first + len(out)]. The coordinates come in fours."""
    out.fill(0)
    for t in range(0, len(point), 4):
        c0, c1, c2, c3 = columns[t, first:], columns[t + 1, first:], columns[t + 2, first:], columns[t + 3, first:]
        p0, p1, p2, p3 = point[t], point[t + 1], point[t + 2], point[t + 3]
        for i in range(len(out)):
            d0, d1, d2, d3 = c0[i] - p0, c1[i] - p1, c2[i] - p2, c3[i] - p3
            out[i] += d0 * d0 + d1 * d1 + d2 * d2 + d3 * d3


@kernel
def choose_seeds(points: Array, columns: Array, draws: Array, noise: Array, labels: Array) -> int:
    """Label each point with its nearest seed, and return how many seeds there are: fewer if the points run out.

    Args:
        points: (n, w), and `columns` its transpose.
        draws: (clusters, trials), uniform in [0, 1).
        noise: (n,), the squared distance below which a point is one with a seed.
    """
    n, (clusters, trials) = len(points), draws.shape
    nearest, tried = np.empty(n, points.dtype), np.empty((trials, n), points.dtype)
    cumulative, picks = np.empty(n), np.empty(trials, np.int64)
    _distances(columns, 0, points[int(draws[0, 0] * n)], nearest)
    labels.fill(0)
    for cluster in range(1, clusters):
        total = 0.0
        for i in range(n):
            total += nearest[i] if nearest[i] > noise[i] else 0.0
            cumulative[i] = total
        if total == 0:
            return cluster
        for trial in range(trials):
            low, high = -1, n - 1
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if cumulative[middle] > draws[cluster, trial] * total else (middle, high)
            picks[trial] = high
        for first in range(0, n, _BLOCK):
            for trial in range(trials):
                _distances(columns, first, points[picks[trial]], tried[trial, first : first + _BLOCK])
        best, least = 0, 1e300
        for trial in range(trials):
            cost, row = 0.0, tried[trial]
            for i in range(n):
                cost += row[i] if row[i] < nearest[i] else nearest[i]
            if cost < least:
                best, least = trial, cost
        for i in range(n):
            if tried[best, i] < nearest[i]:
                nearest[i], labels[i] = tried[best, i], cluster
    return clusters


@kernel
def iterate(points: Array, clusters: int, settled: float, labels: Array) -> None:
    """Improve `labels` until the centres' squared moves sum to at most `settled`. No cluster loses its last point."""
    n, w = points.shape
    lanes = -(-clusters // 32) * 32  # unused centres fill the last vectors
    sums, sizes = np.zeros((clusters, w)), np.zeros(clusters)
    centres, distances = np.zeros((w, lanes), points.dtype), np.empty(lanes, points.dtype)
    moves, upper, lower = np.zeros(clusters), np.full(n, _FAR), np.zeros(n)
    for i in range(n):
        sizes[labels[i]] += 1
        for t in range(w):
            sums[labels[i], t] += points[i, t]
    for iteration in range(_MAX_ITERATIONS):
        total, largest = 0.0, 0.0
        for j in range(clusters):
            move = 0.0
            for t in range(w):
                mean = sums[j, t] / sizes[j]
                move += (mean - centres[t, j]) ** 2
                centres[t, j] = mean
            total, moves[j] = total + move, np.sqrt(move)
            largest = max(largest, moves[j])
        if iteration and total <= settled:
            return
        changed = 0
        for i in range(n):
            own = labels[i]
            upper[i], lower[i] = upper[i] + moves[own], lower[i] - largest
            if upper[i] <= lower[i]:
                continue
            _distances(centres, 0, points[i], distances)
            best, rest = own, _FAR
            for j in range(clusters):
                if j != own and distances[j] < rest:
                    best, rest = j, distances[j]
            upper[i], lower[i] = np.sqrt(distances[own]), np.sqrt(rest)
            if rest < distances[own] and sizes[own] > 1:
                labels[i], changed, upper[i], lower[i] = best, changed + 1, _FAR, 0.0
                sizes[own], sizes[best] = sizes[own] - 1, sizes[best] + 1
                for t in range(w):
                    sums[own, t] -= points[i, t]
                    sums[best, t] += points[i, t]
        if not changed:
            return
