"""The state of one sketch during training."""

import math

import torch
from torch import Tensor, nn

from lsketch.evaluation.metrics import Summary
from lsketch.sketch.countsketch import CountSketch


class StoredSketch(nn.Module):
    """A CountSketch in buffers, so that Lightning moves, saves and restores it."""

    positions: Tensor
    values: Tensor
    placed: Tensor

    def __init__(self, start: CountSketch, trainable: bool = False) -> None:
        super().__init__()
        self.size = start.shape[0]
        self._live: CountSketch | None = None  # keeps the positions sorted between steps
        self.register_buffer("positions", start.positions.clone())
        if trainable:
            self.values = nn.Parameter(start.values.clone())
        else:
            self.register_buffer("values", start.values.clone())
        # Whether the search has run. Lightning's step count cannot tell: it is still 0 when a resumed fit starts.
        self.register_buffer("placed", torch.tensor(False, device=start.values.device))

    def sketch(self) -> CountSketch:
        """The live sketch, whose values carry gradients if they are trained."""
        if self._live is None or self._live.positions is not self.positions:
            self._live = CountSketch(self.positions, self.values, self.size)
        return self._live.with_values(self.values)

    def snapshot(self) -> CountSketch:
        """A copy on the CPU."""
        cpu = torch.device("cpu")
        return CountSketch(self.positions.to(cpu, copy=True), self.values.detach().to(cpu, copy=True), self.size)

    @torch.no_grad()
    def assign(self, sketch: CountSketch) -> None:
        self.positions.copy_(sketch.positions)
        self.values.copy_(sketch.values)

    def place(self, sketch: CountSketch) -> None:
        """Take the search's result."""
        self.assign(sketch)
        self.placed.fill_(True)


class LearnedSide(nn.Module):
    """S or R: the sketch being trained, and the one with the lowest validation error so far."""

    kept_errors: Tensor

    def __init__(self, start: CountSketch) -> None:
        super().__init__()
        self.current = StoredSketch(start, trainable=True)
        self.kept = StoredSketch(start)
        errors = torch.full((3,), math.inf, dtype=torch.float64, device=start.values.device)
        self.register_buffer("kept_errors", errors)

    def start_from(self, sketch: CountSketch) -> None:
        self.current.place(sketch)
        self.kept.assign(sketch)

    def keep_if_better(self, errors: Summary) -> bool:
        better = errors.mean < float(self.kept_errors[0])
        if better:
            self.kept.assign(self.current.sketch())
            self.set_kept_errors(errors)
        return better

    def set_kept_errors(self, errors: Summary) -> None:
        self.kept_errors.copy_(self.kept_errors.new_tensor(errors))
