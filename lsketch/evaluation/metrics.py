"""The errors that lsketch reports, as torchmetrics metrics that sum in float64 and never drop a NaN."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from lsketch.data.examples import TOP_SINGULAR_VALUE, Optimum

# An optimum below this share of the matrix's energy counts as zero, unless its own rounding is known.
NEGLIGIBLE = 1e-12
# ‖A − A_k‖_F at σ₁ = 100, from which on a margin between two errors keeps its usual size.
_USUAL_RESIDUAL = 2.0


class Summary(NamedTuple):
    """Over the matrices of all processes. NaN if there were none."""

    mean: float
    low: float
    high: float


class PerMatrix(Metric):
    """The mean and range of one number per matrix. With `shared`, `compute` covers every process."""

    total: Tensor
    matrices: Tensor
    low: Tensor
    high: Tensor
    full_state_update = False

    def __init__(self, shared: bool = False) -> None:
        super().__init__(sync_on_compute=shared, compute_with_cache=False, dist_sync_fn=_gather_scalars)
        starts = {"total": (0, "sum"), "matrices": (0, "sum"), "low": (math.inf, "min"), "high": (-math.inf, "max")}
        for name, (start, reduction) in starts.items():
            self.add_state(name, torch.tensor(start, dtype=torch.float64, device="cpu"), dist_reduce_fx=reduction)

    def update(self, values: Sequence[float]) -> None:
        for value in values:
            self.total += value
            self.matrices += 1
            self.low, self.high = self.low.clamp_max(value), self.high.clamp_min(value)

    def compute(self) -> Tensor:
        summary = torch.stack([self.total / self.matrices, self.low, self.high])
        return summary.where(self.matrices > 0, math.nan)

    def summarise(self) -> Summary:
        """Compute, and start afresh. Every process must call it, also one that saw no matrix."""
        self.update([])
        summary = Summary(*self.compute().tolist())
        self.reset()
        return summary


def _gather_scalars(state: Tensor, group: Any = None) -> list[Tensor]:
    """One exchange, where torchmetrics' own adds a barrier and an exchange of shapes."""
    states = [torch.empty_like(state) for _ in range(torch.distributed.get_world_size(group))]
    torch.distributed.all_gather(states, state, group)
    return states


def excess_error(squared_error: float, optimum: Optimum) -> float:
    """‖A − X‖_F − ‖A − A_k‖_F, for A scaled to a top singular value of 100."""
    if optimum.top == 0:
        return 0.0
    excess = math.sqrt(max(squared_error, optimum.residual)) - math.sqrt(optimum.residual)
    return excess * TOP_SINGULAR_VALUE / optimum.top


def error_margin(usual: float, optimum: Optimum) -> float:
    """A difference of errors too small to matter: `usual`, or less in proportion where the optimum itself is small."""
    if optimum.residual <= optimum.rounding:
        return usual
    residual = math.sqrt(optimum.residual) * TOP_SINGULAR_VALUE / optimum.top
    from_rounding = excess_error(optimum.residual + optimum.rounding, optimum)
    return min(usual, usual * residual / _USUAL_RESIDUAL + from_rounding)


def cost_ratio(cost: float, best: float, energy: float, rounding: float | None = None) -> list[float]:
    """[cost / best], or nothing where the best cost is zero but for `rounding`, by default a share of `energy`."""
    return [cost / best] if best > (NEGLIGIBLE * energy if rounding is None else rounding) else []
