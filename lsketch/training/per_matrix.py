"""A torchmetrics metric that sums in float64 and never drops a NaN."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lsketch.evaluation.metrics import Summary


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
