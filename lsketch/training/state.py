"""The sketches during training, in parameters and buffers, so that Lightning moves, saves and restores them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from lsketch.checkpoint import Info
from lsketch.errors import InputError
from lsketch.evaluation.metrics import ErrorRange
from lsketch.sketch.base import DenseSketch
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.sketches import Sketches
from lsketch.solvers.two_level import coarse_width
from lsketch.training.sizing import Sizes

COARSE_ROWS_PER_BIN = 12


def _no_errors() -> Tensor:
    return torch.full((3,), math.inf, dtype=torch.float64, device="cpu")


class StoredSketch(nn.Module):
    """A CountSketch. It is empty until `reset`, but its parameter exists for an optimizer to take."""

    positions: Tensor
    values: Tensor
    placed: Tensor  # whether the search has run. Lightning's step count is still 0 when a resumed fit starts.

    def __init__(self, trainable: bool = False) -> None:
        super().__init__()
        self.size = 0
        self._live: CountSketch | None = None  # keeps the positions sorted between steps
        values = torch.zeros(0, dtype=torch.float32, device="cpu")
        self.positions = nn.Buffer(values.long())
        self.values = nn.Parameter(values) if trainable else nn.Buffer(values)
        self.placed = nn.Buffer(torch.tensor(False, device="cpu"))

    def reset(self, start: CountSketch) -> None:
        self.size = start.shape[0]
        self.positions = start.positions.clone()
        self.values.data = start.values.clone()
        self.placed.fill_(False)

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

    def __init__(self) -> None:
        super().__init__()
        self.current = StoredSketch(trainable=True)
        self.kept = StoredSketch()
        self.kept_errors = nn.Buffer(_no_errors())

    def start_from(self, sketch: CountSketch) -> None:
        self.current.place(sketch)
        self.kept.assign(sketch)

    def keep_if_better(self, errors: ErrorRange) -> bool:
        better = errors.mean < float(self.kept_errors[0])
        if better:
            self.kept.assign(self.current.sketch())
            self.set_kept_errors(errors)
        return better

    def set_kept_errors(self, errors: ErrorRange) -> None:
        self.kept_errors.copy_(self.kept_errors.new_tensor(errors))


class CoarseLevel(nn.Module):
    """C, G and the two-level solver's validation errors. They mean something once `C.placed` is set."""

    def __init__(self) -> None:
        super().__init__()
        self.C = StoredSketch()
        self.G: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.float32, device="cpu"))
        self.errors = nn.Buffer(_no_errors())

    def adopt(self, sketches: Sketches, errors: ErrorRange | None) -> None:
        if isinstance(sketches.C, CountSketch) and sketches.G is not None:
            self.C.place(sketches.C)
            self.G.copy_(sketches.G.to_dense())
            if errors:
                self.errors.copy_(self.errors.new_tensor(errors))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Format 1 has no such level, which leaves it to be learned."""
        if not any(key.startswith(prefix) for key in state):
            state.update(self.state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, *rest)


class SketchState(nn.Module):
    """S and perhaps R as `sides`; V as `core`; an accumulator's W as `core_right`; and C and G as `coarse`."""

    def __init__(self, sides: str, has_core_right: bool) -> None:
        super().__init__()
        self.core = StoredSketch()
        self.core_right = StoredSketch() if has_core_right else None
        self.coarse = CoarseLevel()
        names = ["left", "right"] if sides == "both" else ["left"]
        self.sides = nn.ModuleDict({name: LearnedSide() for name in names})
        self.shape: tuple[int, int] | None = None
        self.sizes = Sizes(0, 0, 0)

    def reset(
        self, shape: tuple[int, int], sizes: Sizes, coarse_size: int | None, rank: int, rng: np.random.Generator
    ) -> None:
        """Start from classical sketches."""
        self.shape = shape
        self.sizes = sizes
        self.classical = Sketches.classical(shape, *sizes, rng)
        for name, side in self.each_side():
            start = _of_side(self.classical, name)
            side.current.reset(start)
            side.kept.reset(start)
        self.core.reset(cast(CountSketch, self.classical.V))
        if self.core_right:
            self.core_right.reset(cast(CountSketch, self.classical.W))
        rows = min(coarse_size or COARSE_ROWS_PER_BIN * sizes.sketch_size, shape[0])
        self.coarse.C.reset(CountSketch.pooled(rows, shape[0]))
        self.coarse.G = self.coarse.G.new_zeros(coarse_width(rank), rows)

    def side(self, name: str) -> LearnedSide:
        return cast(LearnedSide, self.sides[name])

    def each_side(self) -> Iterator[tuple[str, LearnedSide]]:
        return ((name, self.side(name)) for name in self.sides)

    def require_shape(self) -> None:
        if self.shape is None:
            raise InputError("This ValueLearner has no sketch yet. Fit it, or give it the matrices' shape.")

    def kept(self) -> Sketches:
        """Copies on the CPU."""
        self.require_shape()
        R = self.side("right").kept.snapshot() if "right" in self.sides else self.classical.R
        W = self.core_right.snapshot() if self.core_right else self.classical.W
        sketches = Sketches(self.side("left").kept.snapshot(), R, self.core.snapshot(), W)
        if not self.coarse.C.placed:
            return sketches
        return replace(sketches, C=self.coarse.C.snapshot(), G=DenseSketch(self.coarse.G.to("cpu", copy=True)))

    def errors(self) -> tuple[ErrorRange, ErrorRange]:
        """The validation errors of the paper's solver and of the two-level one; infinite if they are unknown."""
        return ErrorRange(*self.side("left").kept_errors.tolist()), ErrorRange(*self.coarse.errors.tolist())

    def adopt(self, sketches: Sketches, info: Info) -> None:
        """Take a saved model, which has no training state."""
        for name, side in self.each_side():
            side.start_from(_of_side(sketches, name))
        if errors := info.get("validation"):
            self.side("left").set_kept_errors(ErrorRange(**errors))
        self.core.place(cast(CountSketch, sketches.V))
        if self.core_right:
            self.core_right.place(cast(CountSketch, sketches.W))
        two_level = info.get("two_level_validation")
        self.coarse.adopt(sketches, ErrorRange(**two_level) if two_level else None)


def _of_side(sketches: Sketches, side: str) -> CountSketch:
    return cast(CountSketch, sketches.S if side == "left" else sketches.R)


def migrate(content: dict[str, Any], shape: tuple[int, int], info: Info) -> None:
    """Bring a training checkpoint of formats 1 to 3 into today's layout, in place."""
    state = content["state_dict"]
    if "_extra_state" not in state:
        content["state_dict"] = {f"sketches.{key.lstrip('_')}": value for key, value in state.items()}
        content["state_dict"]["_extra_state"] = {"shape": shape, "info": info}
