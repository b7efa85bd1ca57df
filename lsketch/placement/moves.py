"""Refinement's inner loop: one block of rows takes its turns."""

import numpy as np

from lsketch.kernels import AVAILABLE, moves

# In units of a bin's RMS value. A row that the matrices barely see would otherwise be given any value at all.
_MAX_VALUE = 5.0


def move_rows(
    P: np.ndarray,
    W: np.ndarray,
    products: np.ndarray,
    order: np.ndarray,
    positions: np.ndarray,
    values: np.ndarray,
    damping: float,
) -> np.ndarray:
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
    if AVAILABLE:
        return moves.move_rows(P, W, products, order, positions, values, damping, _MAX_VALUE)
    k = P.shape[1]
    changes = np.zeros((len(P), len(order), k), P.dtype)
    for i in order:
        old_bin, old_value = positions[i], values[i]
        energies = products[:, i, k + i] * (1 + damping)
        curvature = energies @ W.diagonal(axis1=1, axis2=2)
        if not curvature[old_bin] > 0:
            continue
        # The slope towards each bin, once the row is taken out of its own.
        slope = old_value * (energies @ W[:, old_bin]) + np.tensordot(products[:, i, :k], P)
        limit = max(_MAX_VALUE, abs(old_value))
        candidates = np.divide(slope, curvature, out=np.zeros_like(slope), where=curvature > 0).clip(-limit, limit)
        gains = candidates * (2 * slope - candidates * curvature)
        if gains.max() > 0:
            positions[i] = gains.argmax()
            values[i] = candidates[positions[i]]
        changes[:, i] = values[i] * P[:, :, positions[i]] - old_value * P[:, :, old_bin]
        products[:, :, :k] -= products[:, i, k:, None] * changes[:, i, None]
    return changes
