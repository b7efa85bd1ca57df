"""Refinement's inner loops. Imports Numba, so import it on first use."""

import numpy as np
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel

# In units of a bin's RMS value. A row that the matrices barely see would otherwise be given any value at all.
_MAX_VALUE = 5.0
_LEAST_RESIDUAL = 1e-5


@kernel
def move_rows(
    P: Array, W: Array, products: Array, order: Array, positions: Array, values: Array, damping: float
) -> Array:
    """Give each of b rows in turn the bin and value that the quadratic model likes best, updating both in place.

    Args:
        P: (T, k, m), the model's weights for T matrices.
        W: (T, m, m), PᵀP.
        products: (T, b, k + b), the rows' residuals times Eᵀ, which is kept up to date as they move, and times each
            other.
        order: (b,), the rows' turns.
        positions, values: (b,).
        damping: added to each row's curvature, as a share of it.

    Returns:
        (T, b, k): P times the change in each row's column of S.
    """
    (T, k, m), b = P.shape, len(order)
    changes = np.zeros((T, b, k), P.dtype)
    slope, curvature = np.empty(m, P.dtype), np.empty(m, P.dtype)
    for turn in range(b):
        i = order[turn]
        p, v = positions[i], values[i]
        slope.fill(0)  # g[j, i] + v H_i[j, p]: the slope towards bin j once the row is taken out of its own
        curvature.fill(0)  # H_i[j, j]
        for t in range(T):
            energy = products[t, i, k + i] * (1 + damping)
            for j in range(m):
                curvature[j] += energy * W[t, j, j]
                slope[j] += energy * v * W[t, p, j]
            for l in range(k):
                for j in range(m):
                    slope[j] += products[t, i, l] * P[t, l, j]
        if not curvature[p] > 0:
            continue
        limit, best_gain = max(_MAX_VALUE, abs(v)), 0.0
        for j in range(m):
            if curvature[j] > 0:
                value = min(max(slope[j] / curvature[j], -limit), limit)
                gain = value * (2 * slope[j] - value * curvature[j])
                if gain > best_gain:
                    best_gain, positions[i], values[i] = gain, j, value
        for t in range(T):
            change = changes[t, i]
            for l in range(k):
                change[l] = values[i] * P[t, l, positions[i]] - v * P[t, l, p]
            for later in order[turn + 1 :]:
                overlap, target = products[t, i, k + later], products[t, later]
                for l in range(k):
                    target[l] -= overlap * change[l]
    return changes


@kernel
def sparse_products(
    starts: Array, columns: Array, data: Array, first: int, images: Array, E: Array, F: Array, out: Array
) -> None:
    """For b rows of a CSR matrix from `first` on, out = [A Eᵀ − images F, A Aᵀ − images imagesᵀ], with E as (d, k).

    A row whose residual is lost in the rounding of that difference gets zeros, and so no preference.
    """
    (b, m), k = images.shape, F.shape[1]
    line, transposed, lost = np.zeros(len(E), np.float32), np.empty((m, b), np.float32), np.zeros(b, np.bool_)
    for i in range(b):
        for j in range(m):
            transposed[j, i] = images[i, j]
    out.fill(0)
    for i in range(b):
        low, high, left, right = starts[first + i], starts[first + i + 1], out[i, :k], out[i, k:]
        if low == high:
            continue
        for at in range(low, high):
            line[columns[at]], row = data[at], E[columns[at]]
            for l in range(k):
                left[l] += data[at] * row[l]
        for other in range(b):
            for at in range(starts[first + other], starts[first + other + 1]):
                right[other] += data[at] * line[columns[at]]
        for at in range(low, high):
            line[columns[at]] = 0
        energy = right[i]
        for j in range(m):
            weight, row, others = images[i, j], F[j], transposed[j]
            for l in range(k):
                left[l] -= weight * row[l]
            for other in range(b):
                right[other] -= weight * others[other]
        lost[i] = right[i] < _LEAST_RESIDUAL * energy
    for i in range(b):
        if lost[i]:
            out[i].fill(0)
            for other in range(b):
                out[other, k + i] = 0


@kernel
def sparse_update(
    starts: Array, columns: Array, data: Array, first: int, images: Array, E: Array, F: Array, changes: Array
) -> None:
    """Subtract Aᵀ changes from E (d, k), and imagesᵀ changes from F (m, k)."""
    for i in range(len(images)):
        change, low, high = changes[i], starts[first + i], starts[first + i + 1]
        for at in range(low, high):
            target = E[columns[at]]
            for l in range(len(change)):
                target[l] -= data[at] * change[l]
        for j in range(len(F) if high > low else 0):
            target, weight = F[j], images[i, j]
            for l in range(len(change)):
                target[l] -= weight * change[l]


@kernel
def add_merge_costs(lost: Array, norms: Array, weight: float, terms: Array, costs: Array) -> None:
    """For each pair a < b of bins and each normal u in their plane, add weight · uᵀ lost u / uᵀ norms u to `costs`.

    `terms` (3, angles) holds the normals' weights on the entries (a, a), (b, b) and (a, b).
    """
    pair = 0
    for a in range(len(lost)):
        for b in range(a + 1, len(lost)):
            for angle in range(terms.shape[1]):
                x, y, z = terms[0, angle], terms[1, angle], terms[2, angle]
                norm = max(x * norms[a, a] + y * norms[b, b] + z * norms[a, b], 1e-300)
                costs[pair, angle] += weight * (x * lost[a, a] + y * lost[b, b] + z * lost[a, b]) / norm
            pair += 1
