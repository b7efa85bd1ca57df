"""What a learner holds, and how that becomes a model, enters a checkpoint and comes back."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from lsketch import checkpoint
from lsketch.errors import CheckpointError, InputError
from lsketch.evaluation.metrics import Summary
from lsketch.evaluation.stopwatch import Stopwatch
from lsketch.model import SketchModel
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.objective import Objective, is_proxy_loss
from lsketch.sketch.sketches import Sketches
from lsketch.training.hosting import as_tensor, from_tensor, is_spawned, own_arithmetic, without_halving
from lsketch.training.side import LearnedSide, StoredSketch
from lsketch.training.sizing import Budget, Sizes
from lsketch.training.two_level import COARSE_ROWS_PER_BIN, CoarseLevel

CORE_ROWS_PER_BIN = 10
OWN_LABEL = "learned"  # of a run's own sketch, beside its baselines
_HANDOVER = "handover"  # the entry of a spawned worker's state_dict that holds what is not a tensor


class LearnerState(LightningModule):
    """The part of `ValueLearner` that takes no step.

    Attributes:
        options: the learner's checked arguments.
        info: the record that the model and its checkpoints carry, with the validation `history` and `train_seconds`.
        classical: the random sketches that learning starts from.
        core, core_right: V, the one-pass solver's core sketch, and for an accumulator W.
        coarse: C and G, for the two-level solver.
    """

    def __init__(self, options: dict[str, Any], objective: Objective) -> None:
        super().__init__()
        self.options = options
        self.objective = objective
        self.uses_proxy_loss = is_proxy_loss(objective, options["rank"])
        self.rank: int = options["rank"]
        self.size: int = options["sketch_size"]
        self.share: float | None = options.get("accumulator_size")
        self.seed: int = options["seed"]
        self.objective_name = None if self.uses_proxy_loss else type(objective).__name__
        self.info: dict[str, Any] = {"history": [], "train_seconds": 0.0, "objective": self.objective_name}
        self._sides = nn.ModuleDict()
        self._stopwatch = Stopwatch()
        self._reports_to_parent = False

    @own_arithmetic()
    def build(self, shape: Sequence[int]) -> None:
        """Draw the classical sketches that learning starts from."""
        n, d = (int(side) for side in shape)
        if self.rank > min(n, d):
            raise InputError(
                f"The rank ({self.rank}) is above the smaller dimension of the {n}×{d} matrices. Lower it."
            )
        sizes = Sizes(self.size, self.options["core_size"], self.options["core_columns"])
        if self.share:  # until validation has chosen, any sizes that fit
            budget = Budget((n, d), self.options)
            sizes = budget.filled(budget.sketch_sizes()[0])
        self.size = sizes.sketch_size
        core_size = sizes.core_size or CORE_ROWS_PER_BIN * self.size
        self.classical = Sketches.classical((n, d), self.size, core_size, sizes.core_columns, self.rng("start"))
        starts: dict[str, Any] = {"left": self.classical.S, "right": self.classical.R, "core": self.classical.V}
        self.core = StoredSketch(starts["core"])
        self.core_right = StoredSketch(cast(CountSketch, self.classical.W)) if self.share else None
        self.coarse = CoarseLevel(self.options["coarse_size"] or COARSE_ROWS_PER_BIN * self.size, n, self.rank)
        for name in ("left", "right") if self.options["sides"] == "both" else ("left",):
            self._sides[name] = LearnedSide(starts[name])
        self.hparams["shape"] = [n, d]

    def resize(self, sizes: Mapping[str, Any], shape: Sequence[int]) -> None:
        """Start anew, with the sizes that validation has chosen for an accumulator."""
        self.options = self.options | {name: sizes[name] for name in Sizes._fields}
        self.build(shape)

    def rng(self, purpose: str, *counters: int) -> np.random.Generator:
        """A generator that depends on nothing but the seed and its arguments, so that a resumed run repeats it."""
        return np.random.default_rng([self.seed, *counters, *purpose.encode()])

    def sides(self) -> Iterator[tuple[str, LearnedSide]]:
        """S as "left", and R as "right" if it is learned."""
        return ((name, side) for name, side in self._sides.items() if isinstance(side, LearnedSide))

    def count_time(self) -> None:
        """Add the time since the last call to the training time, which carries over a resume."""
        self.info["train_seconds"] += self._stopwatch.lap()

    def to_model(self) -> SketchModel:
        """The kept sketches, ready for inference."""
        if not self._sides:
            raise InputError("This ValueLearner has no sketch yet. Fit it, or give it the matrices' shape.")
        sides = dict(self.sides())
        S = sides["left"].kept.snapshot()
        R = sides["right"].kept.snapshot() if "right" in sides else self.classical.R
        W = self.core_right.snapshot() if self.core_right else self.classical.W
        sketches = self.coarse.added_to(Sketches(S, R, self.core.snapshot(), W))
        errors = Summary(*sides["left"].kept_errors.tolist())
        two_level = Summary(*self.coarse.errors.tolist())
        info = {**self.info, "history": list(self.info["history"]), "model": self.options}
        info["validation"] = errors._asdict() if math.isfinite(errors.mean) else None
        info["two_level_validation"] = two_level._asdict() if math.isfinite(two_level.mean) else None
        info["solver"] = "two_level" if two_level.mean < errors.mean else "sketch"
        return SketchModel(sketches, self.rank, self.seed, info)

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        content["lsketch"] = checkpoint.encode(self.to_model().record())

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        sketches, _, _, stored = checkpoint.decode(content, "The checkpoint")
        if self.share != stored.get("model", {}).get("accumulator_size"):
            raise InputError("The checkpoint was trained with another accumulator_size. Give the learner the same one.")
        if self.share:
            self.resize(stored["model"], sketches.shape)
        elif not self._sides:
            self.build(sketches.shape)
        trained_on, given = (info.get("data", {}) for info in (stored, self.info))
        if given and self.trainer.state.fn == "fit":
            _require_same_data(trained_on, given)
        self.require_objective(stored.get("objective"))
        self.info = {**stored, **self.info, "history": stored["history"], "train_seconds": stored["train_seconds"]}

    def require_objective(self, trained_with: str | None) -> None:
        """Errors under two objectives do not compare."""
        if trained_with != self.objective_name:
            stored, own = (name or "the proxy loss" for name in (trained_with, self.objective_name))
            raise InputError(
                f"The checkpoint's sketch was learned for {stored}, and this ValueLearner's objective is {own}. "
                "Give it the same objective=, as no class that a checkpoint names is imported."
            )

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: checkpoint.FilePath, map_location: Any = None, **overrides: Any
    ) -> Self:
        """Open any lsketch checkpoint. Unlike Lightning's own method, this imports nothing that the file names."""
        content = checkpoint.read(checkpoint_path)
        sketches, rank, seed, info = checkpoint.decode(content, checkpoint_path)
        overrides = {key: value for key, value in overrides.items() if key not in ("strict", "weights_only")}
        try:
            options = {"rank": rank, "sketch_size": sketches.S.shape[0], "seed": seed, **info.get("model", {})}
            learner = cls(**{**options, "shape": sketches.shape, **overrides})
            learner.info.update(info)
            if "state_dict" in content:
                learner.load_state_dict(content["state_dict"])
            else:
                learner._adopt_saved_model(sketches, info)
        except (TypeError, RuntimeError, AttributeError) as error:
            raise CheckpointError(f"{checkpoint_path} does not fit this ValueLearner: {error}") from error
        return learner.to(map_location) if isinstance(map_location, str | torch.device) else learner

    def _adopt_saved_model(self, sketches: Sketches, info: dict[str, Any]) -> None:
        """A file from `model.save` has no training state."""
        learned: dict[str, Any] = {"left": sketches.S, "right": sketches.R, "core": sketches.V}
        for name, side in self.sides():
            side.start_from(learned[name])
            if name == "left" and info.get("validation"):
                side.keep_if_better(Summary(**info["validation"]))
        self.core.place(learned["core"])
        if self.core_right:
            self.core_right.place(cast(CountSketch, sketches.W))
        two_level = info.get("two_level_validation")
        self.coarse.adopt(sketches, Summary(**two_level) if two_level else None)

    def on_train_end(self) -> None:
        self._reports_to_parent = is_spawned(self.trainer)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self._reports_to_parent:
            state[prefix + _HANDOVER] = as_tensor(
                {"shape": self.classical.shape, "info": self.info, "options": self.options}
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The parent of spawned workers has not seen the data, so it first builds the sketches that they send."""
        if prefix + _HANDOVER in state:
            handover = from_tensor(state.pop(prefix + _HANDOVER))
            self.info = handover["info"]
            if self.share or not self._sides:
                self.resize(handover["options"], handover["shape"])
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(without_halving(fn), recurse)


def _require_same_data(trained_on: dict[str, Any], given: dict[str, Any]) -> None:
    if given.get("fingerprint") not in (None, trained_on.get("fingerprint")):
        raise InputError("The data has changed since the checkpoint was written. Restore it, or start a new run.")
    split, other = (data.get("options", {}).get("split") for data in (trained_on, given))
    if split and other and split != other:
        raise InputError(f"The checkpoint was trained with split={split!r}. Give the DataModule that split too.")
