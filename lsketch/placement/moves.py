"""Refinement's sequential inner loop. Imports Numba, so import it on first use."""

import numpy as np
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel

# In units of a bin's RMS value. A row that the matrices barely see would otherwise be given any value at all.
_MAX_VALUE = 5.0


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
