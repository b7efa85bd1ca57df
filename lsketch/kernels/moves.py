"""Refinement's inner loop. `placement/moves.py` has the same in plain NumPy, and says what it does."""

from typing import Any

import numpy as np

from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, add_multiple, fill, loop, on_stack, when
from lsketch.kernels.values import Pointer, Value, maximum, minimum


def move_rows(
    P: np.ndarray,
    W: np.ndarray,
    products: np.ndarray,
    order: np.ndarray,
    positions: np.ndarray,
    values: np.ndarray,
    damping: float,
    max_value: float,
) -> np.ndarray:
    (count, k, m), b = P.shape, len(order)
    assert (W.shape, products.shape, len(positions), len(values)) == ((count, m, m), (count, b, k + b), b, b)
    assert all(array.flags.c_contiguous for array in (P, W, products, order, positions, values))
    assert 0 <= positions.min() <= positions.max() < m
    diagonals = W.diagonal(axis1=1, axis2=2).copy()
    changes = np.zeros((count, b, k), P.dtype)
    _move_rows(P, W, diagonals, products, order, positions, values, changes, count, k, m, b, float(damping), max_value)
    return changes


@kernel
def _move_rows(*arguments: Any) -> None:
    P, W, diagonals, products, order, positions, values, changes, count, k, m, b, damping, max_value = arguments
    slope, curvature = on_stack(P.dtype, m), on_stack(P.dtype, m)

    def row_of(t: Value, i: Value) -> Pointer:
        return products + (t * b + i) * (k + b)

    for turn in loop(b):
        i = order[turn]
        old_bin, old_value = positions[i], values[i]
        fill(slope, m)
        fill(curvature, m)
        for t in loop(count):
            energy = row_of(t, i)[k + i] * (1 + damping).to(P.dtype)
            add_multiple(curvature, energy, diagonals + t * m, m)
            add_multiple(slope, energy * old_value, W + (t * m + old_bin) * m, m)
            for l in loop(k):
                add_multiple(slope, row_of(t, i)[l], P + (t * k + l) * m, m)
        with when(curvature[old_bin] > 0):
            _take_best(slope, curvature, m, maximum(max_value, abs(old_value)), positions + i, values + i)
            for t in loop(count):
                change = changes + (t * b + i) * k
                for l in loop(k):
                    weights = P + (t * k + l) * m
                    change[l] = values[i] * weights[positions[i]] - old_value * weights[old_bin]
                for later in loop(turn + 1, b):
                    add_multiple(row_of(t, order[later]), -row_of(t, i)[k + order[later]], change, k)


def _take_best(slope: Pointer, curvature: Pointer, m: Value, limit: Value, position: Pointer, value: Pointer) -> None:
    best_gain = Variable(0.0)
    for j in loop(m):
        candidate = minimum(maximum(slope[j] / curvature[j], -limit), limit)
        gain = candidate * (2 * slope[j] - candidate * curvature[j])
        with when((curvature[j] > 0) & (gain > best_gain.value)):
            best_gain.value = gain
            position[0] = j
            value[0] = candidate
