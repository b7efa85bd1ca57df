"""k-means on points of few coordinates.

It is scikit-learn's default method (greedy k-means++, then Lloyd's iteration), with Hamerly's bounds to skip the points
that cannot change their cluster. Distances are sums of squared differences, so nothing cancels.
"""

from typing import Any

import numpy as np

from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Sum, Variable, across, lanes_of, leave, loop, loop_while, vectors, when
from lsketch.kernels.values import (
    F64,
    I32,
    I64,
    Lanes,
    Pointer,
    Value,
    counting,
    maximum,
    minimum,
    number,
    select,
    sqrt,
)

_MAX_ITERATIONS = 300
_FAR = 1e30
_VECTORS = 2  # of points or centres whose distances are summed side by side


def _padded_count(count: int, dtype: np.dtype) -> int:
    return count + -count % (_VECTORS * lanes_of(dtype))


def _distances(columns: Pointer, pitch: Value, point: Pointer, w: Value, out: Pointer) -> None:
    """Squared distances from `point` to all `pitch` columns of a (w, pitch) matrix."""
    lanes = lanes_of(columns.dtype)
    for first in loop(0, pitch, _VECTORS * lanes):
        spans = [Lanes(first + at * lanes, lanes) for at in range(_VECTORS)]
        totals = [Variable(0, columns.dtype, lanes) for _ in spans]
        for t in loop(w):
            for span, total in zip(spans, totals, strict=True):
                difference = (columns + t * pitch)[span] - point[t]
                total.value += difference * difference
        for span, total in zip(spans, totals, strict=True):
            out[span] = total.value


def choose_seeds(points: np.ndarray, draws: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, int]:
    """Each point's nearest seed, and how many seeds there are: fewer than asked for if the points run out.

    Args:
        points: (n, w).
        draws: (clusters, trials), uniform in [0, 1).
        noise: (n,), the squared distance below which a point is one with a seed.
    """
    (n, w), (clusters, trials) = points.shape, draws.shape
    assert (len(noise), 0 <= draws.min() <= draws.max() < 1) == (n, True)
    pitch = _padded_count(n, points.dtype)
    columns = np.zeros((w, pitch), points.dtype)
    columns[:, :n] = points.T
    labels = np.zeros(n, I64)
    scratch = np.empty(pitch, points.dtype), np.empty((trials, pitch), points.dtype), np.empty(n)
    arrays = map(np.ascontiguousarray, (points, draws, noise))
    return labels, int(_choose_seeds(*arrays, columns, n, w, pitch, clusters, trials, labels, *scratch))


@kernel
def _choose_seeds(*arguments: Any) -> Value:
    points, draws, noise, columns, n, w, pitch, clusters, trials, labels, nearest, tried, cumulative = arguments
    _distances(columns, pitch, points + (draws[0] * n).to(I64) * w, w, nearest)
    for cluster in loop(1, clusters):
        total = Variable(0.0)
        for i in loop(n):
            total.value += select(nearest[i] > noise[i], nearest[i], 0)
            cumulative[i] = total.value
        with when(total.value == 0):
            leave(cluster)
        best, least_cost = Variable(0), Variable(1e300)
        for trial in loop(trials):
            pick = _first_above(cumulative, n, draws[cluster * trials + trial] * total.value)
            distances = tried + trial * pitch
            _distances(columns, pitch, points + pick * w, w, distances)
            cost = Sum(F64)
            for at in across(n, lanes_of(F64)):
                cost.add(minimum(distances[at], nearest[at]).to(F64))
            best.value = select(cost.value < least_cost.value, trial, best.value)
            least_cost.value = minimum(least_cost.value, cost.value)
        distances = tried + best.value * pitch
        for at in across(n, lanes_of(I64)):
            labels[at] = select(distances[at] < nearest[at], cluster, labels[at])
            nearest[at] = minimum(nearest[at], distances[at])
    return clusters


def _first_above(ascending: Pointer, n: Value, threshold: Value) -> Value:
    low, high = Variable(0), Variable(n - 1)
    for _ in loop_while(lambda: low.value < high.value):
        middle = (low.value + high.value) // 2
        is_above = ascending[middle] > threshold
        high.value = select(is_above, middle, high.value)
        low.value = select(is_above, low.value, middle + 1)
    return high.value


def iterate(points: np.ndarray, labels: np.ndarray, clusters: int, settled: float) -> None:
    """Improve `labels` until the centres' squared moves sum to at most `settled`. No cluster loses its last point."""
    n, w = points.shape
    assert (labels.shape, labels.dtype, 0 <= labels.min() <= labels.max() < clusters) == ((n,), I64, True)
    pitch = _padded_count(clusters, points.dtype)
    centres = np.zeros((w, pitch), points.dtype)
    of_clusters = np.zeros((clusters, w)), np.zeros(clusters), np.zeros(clusters), centres, np.empty_like(centres[0])
    bounds = np.full(n, _FAR), np.zeros(n)
    _iterate(np.ascontiguousarray(points), labels, n, w, clusters, pitch, float(settled), *of_clusters, *bounds)


@kernel
def _iterate(*arguments: Any) -> None:
    points, labels, n, w, clusters, pitch, settled, sums, sizes, moves, centres, distances, upper, lower = arguments

    def count_in(i: Value, cluster: Value, sign: int) -> None:
        sizes[cluster] += sign
        for at in across(w, lanes_of(F64)):
            (sums + cluster * w)[at] += sign * (points + i * w)[at]

    for i in loop(n):
        count_in(i, labels[i], 1)
    for iteration in loop(_MAX_ITERATIONS):
        squared_moves, longest_move = Variable(0.0), Variable(0.0)
        for j in loop(clusters):
            squared_move = Variable(0.0)
            for t in loop(w):
                mean = sums[j * w + t] / sizes[j]
                step = mean - centres[t * pitch + j]
                squared_move.value += step * step
                centres[t * pitch + j] = mean
            moves[j] = sqrt(squared_move.value)
            squared_moves.value += squared_move.value
            longest_move.value = maximum(longest_move.value, moves[j])
        with when((iteration > 0) & (squared_moves.value <= settled)):
            leave()
        changes = Variable(0)
        for i in loop(n):
            own = labels[i]
            upper[i] += moves[own]
            lower[i] -= longest_move.value
            with when(upper[i] > lower[i]):
                _distances(centres, pitch, points + i * w, w, distances)
                own_distance = distances[own]
                rival, rival_distance = _nearest_other(distances, pitch, clusters, own)
                upper[i] = sqrt(own_distance)
                lower[i] = sqrt(rival_distance)
                with when((rival_distance < own_distance) & (sizes[own] > 1)):
                    count_in(i, own, -1)
                    count_in(i, rival, 1)
                    labels[i] = rival
                    upper[i] = _FAR
                    lower[i] = 0
                    changes.value += 1
        with when(changes.value == 0):
            leave()


def _nearest_other(distances: Pointer, pitch: Value, clusters: Value, own: Value) -> tuple[Value, Value]:
    lanes = lanes_of(distances.dtype)
    least = Variable(_FAR, distances.dtype, lanes)
    indices = Variable(own, I32, lanes)
    for at in vectors(0, pitch, lanes):
        index = counting(lanes) + number(at.first, I32)
        is_nearer = (distances[at] < least.value) & (index < clusters.to(I32)) & (index != own.to(I32))
        indices.value = select(is_nearer, index, indices.value)
        least.value = select(is_nearer, distances[at], least.value)
    distance = least.value.reduced(minimum)
    return select(least.value == distance, indices.value, clusters.to(I32)).reduced(minimum).to(I64), distance
