"""Measuring matrices that are already on a device, without a wait for each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lsketch.operators.batched import joined, portions
from lsketch.operators.matrix import Matrix, unit_scale
from lsketch.precision import full_precision
from lsketch.sketch.batched import BatchProjection, eigenpairs, projected
from lsketch.sketch.countsketch import CountSketch

_ORDINARY = (1e-60, 1e60)  # squared norms that are free of overflow, underflow and NaN


class Norms(NamedTuple):
    """‖A‖²_F, and an estimate of σ₁."""

    squared: float
    top: float


def measured(matrices: Sequence[Matrix], probe: CountSketch) -> dict[int, Norms]:
    """Measure the real matrices of ordinary scale, by index. σ₁ takes three passes, from the probe."""
    device = matrices[0].device
    found = {}
    with full_precision(device):
        for part in portions(matrices, probe.shape[0]):
            squared = enumerate(joined(matrices[part], device).squared_norms().tolist(), part.start)
            ordinary = {index: norm for index, norm in squared if _ORDINARY[0] < norm < _ORDINARY[1]}
            if not ordinary:
                continue
            units = {index: unit_scale(math.sqrt(norm)) for index, norm in ordinary.items()}
            A = joined([matrices[index].scaled(unit) for index, unit in units.items()], device)
            tops = eigenpairs([BatchProjection(projected(probe, A).basis, A.T)], 1)[0].sqrt()
            for index, top in zip(ordinary, tops[:, 0].tolist(), strict=True):
                found[index] = Norms(ordinary[index], top / units[index])
    return found
