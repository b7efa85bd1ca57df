"""Extrapolating the gains of subspace iteration. Imports Numba, so import it on first use."""

import numpy as np
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel
from lsketch.sketch.loss_kernels import stored, times, transposed
from lsketch.sketch.small_kernels import quadratic_forms
from lsketch.sketch.tall_kernels import gram_alone


@kernel
def remaining_gain(values: Array, gains: Array, rank: int, probes: int, step: int) -> float:
    """By how much the sum of the top `rank` Ritz values may yet rise, given what each gained in half step `step`.

    Near the edge of the basis the geometric estimate has no limit, while true convergence is like 1 / step: hence the
    cap. A vector that is mostly new may still hold much of the background. The constants were set on video,
    hyperspectral, climate and planted spectra.
    """
    w = len(values)
    edge, cap, hoped = 1.15 * values[max(w - probes - 1, 0)], 2 + 1.5 * step, np.empty(w)
    for i in range(w):
        factor = edge / (values[i] - edge) if edge < cap * (values[i] - edge) else cap
        if i < rank:
            factor = max(factor, min(1.5 * edge / max(values[i] - gains[i], 1e-3 * values[i], 1e-300), cap + 2))
        hoped[i] = values[i] + max(gains[i], 0.0) * factor
    total = 0.0
    for i in range(min(rank, w)):
        best = 0
        for j in range(w):
            if hoped[j] > hoped[best]:
                best = j
        total, hoped[best] = total + (hoped[best] - values[i]), -1.0
    return total


@kernel
def energies_outside(Y: Array, Q: Array, W: Array) -> Array:
    """The squared norms of the columns of (I − QQᵀ) Y W, for contiguous float32 Y and Q as wide as the kernel likes."""
    outside = times(stored(Q), times(transposed(stored(Q)), Y, False), False)
    entries, whole = outside.ravel(), Y.ravel()
    for at in range(len(entries)):
        entries[at] -= whole[at]
    gram = gram_alone(np.int64(outside.ctypes.data), len(Y), Y.shape[1])
    outside[0, 0] = 0  # keeps it alive until here
    return quadratic_forms(gram, W)
