"""The LightningModule that learns a sketch's values on the proxy loss."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor, nn

from lsketch import checkpoint
from lsketch.data.base import MatrixData
from lsketch.data.examples import Example
from lsketch.data.loading import Sampling
from lsketch.errors import InputError, require_integer
from lsketch.evaluation.metrics import PerMatrix, Summary
from lsketch.matrices.convert import as_matrix
from lsketch.model import SketchModel
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.sketches import Sketches
from lsketch.training.hosting import (
    as_tensor,
    from_tensor,
    is_spawned,
    log_curve,
    matrices_in,
    own_arithmetic,
    without_halving,
)
from lsketch.training.processes import workers_of
from lsketch.training.restoring import restored
from lsketch.training.side import LearnedSide, StoredSketch
from lsketch.training.steps import excess_errors, mean_error
from lsketch.training.two_level import COARSE_ROWS_PER_BIN, CoarseLevel

MAX_SKETCH_SIZE = 4096  # every step solves m×m eigenproblems
CORE_ROWS_PER_BIN = 10
_HANDOVER = "handover"
_NEEDS_DATAMODULE = (
    "Give the Trainer one of lsketch's DataModules. For your own arrays or torch Dataset: "
    "trainer.fit(learner, datamodule=lsketch.MemoryData(matrices))."
)


class ValueLearner(LightningModule):
    """Learns the values of S and R with Adam, and keeps for each the sketch with the lowest validation error.

    The positions are random unless a `PositionSearch` places them, so on its own this is the IVY19 method.

    Args:
        rank: k, the rank of the approximations.
        sketch_size: m, the rows of S and of R. Null is twice the rank.
        sides: "both" learns S and R; "left" learns only S, which is all that two or more passes and k-means use.
        learning_rate: Adam's first rate, which falls to 0 along a cosine. 0.1 suits a searched start and 0.3 a random
            one.
        batch_size: Matrices per step, over all processes together (rounded up to a multiple of their number).
        steps_per_epoch: Steps between validations, however many matrices there are.
        core_size: Rows of V, the one-pass solver's core sketch. Null is 10 times the sketch size.
        core_columns: Rows of W, which sketches the core's columns as in the paper. Null keeps them all, which is more
            accurate and no slower.
        seed: Seeds every random choice.
        shape: (n, d) of the matrices. Null takes it from the DataModule.
        coarse_size: M, the rows of the two-level solver's large sketch C. More is slower and more accurate. Null is 12
            times the sketch size.
    """

    def __init__(
        self,
        rank: int = 20,
        sketch_size: int | None = None,
        sides: Literal["both", "left"] = "both",
        learning_rate: float = 0.1,
        batch_size: int = 4,
        steps_per_epoch: int = 12,
        core_size: int | None = None,
        core_columns: int | None = None,
        seed: int = 0,
        shape: Sequence[int] | None = None,
        coarse_size: int | None = None,
    ) -> None:
        super().__init__()
        self.rank = require_integer("rank", rank, 1)
        self.size = require_integer("sketch_size", 2 * rank if sketch_size is None else sketch_size, 1, MAX_SKETCH_SIZE)
        if self.rank > self.size:
            raise InputError(
                f"The rank ({rank}) is above the sketch size ({self.size}), which bounds it. "
                f"Lower rank, or raise sketch_size; {2 * rank} is a good choice."
            )
        if sides not in ("both", "left"):
            raise InputError(f"sides is {sides!r}; use 'both' or 'left'.")
        if not 0 < learning_rate < math.inf:
            raise InputError(f"learning_rate is {learning_rate}; it must be a positive number.")
        self.seed = require_integer("seed", seed, 0)
        self.options: dict[str, Any] = {  # plain values only, or the checkpoint would need code to load
            "rank": self.rank,
            "sketch_size": self.size,
            "sides": str(sides),
            "learning_rate": float(learning_rate),
            "batch_size": require_integer("batch_size", batch_size, 1),
            "steps_per_epoch": require_integer("steps_per_epoch", steps_per_epoch, 1),
            "core_size": None if core_size is None else require_integer("core_size", core_size, self.size),
            "core_columns": None if core_columns is None else require_integer("core_columns", core_columns, self.size),
            "coarse_size": None if coarse_size is None else require_integer("coarse_size", coarse_size, self.size),
            "seed": self.seed,
        }
        self.save_hyperparameters(dict(self.options))
        self.restarts: list[int] = []  # the epochs at which the learning rate starts over; `Refinement` sets them
        self.info: dict[str, Any] = {"history": [], "train_seconds": 0.0}
        self.improved = False
        self._sides = nn.ModuleDict()
        self._errors = nn.ModuleDict()
        self._clock = time.perf_counter()
        self._seen: list[int] = []
        self._unvalidated = self._hands_over = False
        self._epochs_begun = 0
        if shape is not None:
            self.build(shape)

    @own_arithmetic()
    def build(self, shape: Sequence[int]) -> None:
        """Draw the classical sketches that learning starts from."""
        n, d = (int(side) for side in shape)
        if self.rank > min(n, d):
            raise InputError(
                f"The rank ({self.rank}) is above the smaller dimension of the {n}×{d} matrices. Lower it."
            )
        core_size = self.options["core_size"] or CORE_ROWS_PER_BIN * self.size
        self.classical = Sketches.classical(
            (n, d), self.size, core_size, self.options["core_columns"], self.rng("start")
        )
        starts: dict[str, Any] = {"left": self.classical.S, "right": self.classical.R, "core": self.classical.V}
        self.core = StoredSketch(starts["core"])
        self.coarse = CoarseLevel(self.options["coarse_size"] or COARSE_ROWS_PER_BIN * self.size, n, self.rank)
        for name in ("left", "right") if self.options["sides"] == "both" else ("left",):
            self._sides[name], self._errors[name] = LearnedSide(starts[name]), PerMatrix()
        self.hparams["shape"] = [n, d]

    def rng(self, purpose: str, *counters: int) -> np.random.Generator:
        """A generator that depends on nothing but the seed and its arguments, so that a resumed run repeats it."""
        return np.random.default_rng([self.seed, *counters, *purpose.encode()])

    def sides(self) -> Iterator[tuple[str, LearnedSide]]:
        return ((name, side) for name, side in self._sides.items() if isinstance(side, LearnedSide))

    def to_model(self) -> SketchModel:
        """The kept sketches, ready for inference."""
        if not self._sides:
            raise InputError("This ValueLearner has no sketch yet. Fit it, or give it the matrices' shape.")
        sides = dict(self.sides())
        S, R = sides["left"].kept.snapshot(), sides["right"].kept.snapshot() if "right" in sides else self.classical.R
        errors, two_level = Summary(*sides["left"].kept_errors.tolist()), Summary(*self.coarse.errors.tolist())
        info = {**self.info, "history": list(self.info["history"]), "model": self.options}
        info["validation"] = errors._asdict() if math.isfinite(errors.mean) else None
        info["two_level_validation"] = two_level._asdict() if math.isfinite(two_level.mean) else None
        info["solver"] = "two_level" if two_level.mean < errors.mean else "sketch"
        sketches = self.coarse.added_to(Sketches(S, R, self.core.snapshot(), self.classical.W))
        return SketchModel(sketches, self.rank, self.seed, info)

    def forward(self, A: Any, **options: Any) -> tuple[Any, ...]:
        """`SketchModel.svd` with the kept sketches."""
        return self.to_model().svd(A, **options)

    def setup(self, stage: str) -> None:
        if stage == "predict":
            return
        data = data_of(self.trainer)
        if not self._sides:
            self.build(data.shape)
        self.to_model().check_shape(data.shape, "The data")
        data.sampling = Sampling(self.options["steps_per_epoch"], self.options["batch_size"], self.seed)
        if stage == "fit":
            self.info.update(data=data.describe(), fill=data.fill)
        for name in self._sides:
            self._errors[name] = PerMatrix(shared=self.trainer.world_size > 1)
        self._clock = time.perf_counter()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.options["learning_rate"])

    def on_train_start(self) -> None:
        if not self.info["history"]:  # the start competes too: on little data, learning can only make it worse
            self._validate()
        else:
            self._measure_the_kept()

    def on_train_batch_start(self, batch: list[Example], batch_idx: int) -> None:
        epoch, epochs = self.current_epoch, self.trainer.max_epochs or 0
        self._epochs_begun = epoch + 1
        first = max(start for start in [0, *self.restarts] if start <= epoch)
        last = min(end for end in [*self.restarts, epochs, math.inf] if end > epoch)
        done = (epoch - first + batch_idx / self.options["steps_per_epoch"]) / (last - first)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.options["learning_rate"] * (1 + math.cos(math.pi * done)) / 2

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Examples are moved when their turn comes."""
        return batch if _is_examples(batch) else super().transfer_batch_to_device(batch, device, dataloader_idx)

    @own_arithmetic()
    def training_step(self, batch: list[Example], batch_idx: int) -> Tensor:
        self._unvalidated = True
        return mean_error({name: side.current.sketch() for name, side in self.sides()}, batch, self.rank)

    def validation_step(self, batch: list[Example], batch_idx: int = 0) -> None:
        if not _is_examples(batch):
            raise InputError(_NEEDS_DATAMODULE)
        self._seen += [example.index for example in batch]

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        seen, self._seen = self._seen, []
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            error = self._validate()
        else:
            error = self._measure({name: side.current.sketch() for name, side in self.sides()}, seen)["left"].mean
        self.log("val_error", error, prog_bar=True)

    def on_test_epoch_end(self) -> None:
        seen, self._seen = self._seen, []
        self.log("test_error", self._measure({"left": dict(self.sides())["left"].kept.sketch()}, seen)["left"].mean)

    def on_train_end(self) -> None:
        if self._unvalidated:  # the Trainer validates rarely or never, and only validation keeps a sketch
            self._validate()
        self._hands_over = is_spawned(self.trainer)

    def on_predict_start(self) -> None:
        self._predictor = self.to_model()

    @own_arithmetic()
    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> tuple[Any, ...]:
        """U, s and Vt in the input's own scale: of a DataModule's matrix, or of a DataLoader's matrix or stack."""
        if _is_examples(batch):
            batch = as_matrix(batch[0].owner.collection[batch[0].index], fill=self._predictor.fill).to(self.device)
        else:
            batch = matrices_in(batch, self.trainer)
        return self._predictor.svd(batch)

    @own_arithmetic()
    def _measure(self, sketches: dict[str, CountSketch], indices: list[int]) -> dict[str, Summary]:
        """The errors over all processes, each of which passes its own matrices."""
        examples = data_of(self.trainer).examples
        for at in range(0, len(indices), examples.most_held):
            part = indices[at : at + examples.most_held]
            for name, errors in excess_errors(sketches, examples.__getitems__(part), self.rank).items():
                self._metric(name).update(errors)
        return {name: self._metric(name).summarise() for name in sketches}

    def _metric(self, name: str) -> Any:
        return self._errors[name]

    def _validate(self) -> float:
        """Record S's error and keep each side that improved. All validation matrices count, so that errors compare."""
        mine = workers_of(self.trainer).share(data_of(self.trainer).validation)
        errors = self._measure({name: side.current.sketch() for name, side in self.sides()}, mine)
        self._unvalidated = False
        self.improved = sum(side.keep_if_better(errors[name]) for name, side in self.sides()) > 0
        log_curve(self.trainer, self._epochs_begun, errors["left"].mean)
        self.info["history"].append(errors["left"].mean)
        self.count_time()
        return errors["left"].mean

    @own_arithmetic()
    def _measure_the_kept(self) -> None:
        """A further fit may bring other data, on which the stored errors say nothing."""
        data, workers = data_of(self.trainer), workers_of(self.trainer)
        mine, sides = workers.share(data.validation), dict(self.sides())
        for name, errors in self._measure({name: side.kept.sketch() for name, side in sides.items()}, mine).items():
            sides[name].kept_errors.copy_(sides[name].kept_errors.new_tensor(errors))
        self.coarse.measure(self.to_model(), data, workers)

    def count_time(self) -> None:
        """Add the time since the last call to the training time, which carries over a resume."""
        last, self._clock = self._clock, time.perf_counter()
        self.info["train_seconds"] += self._clock - last

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        if self._unvalidated and self.trainer.state.fn == "fit" and self.trainer.state.status == "running":
            self._validate()
            content["state_dict"] = self.state_dict()
        content["lsketch"] = checkpoint.encode(self.to_model().record())

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        sketches, _, _, stored = checkpoint.decode(content, "The checkpoint")
        if not self._sides:
            self.build(sketches.shape)
        trained_on, given = (info.get("data", {}).get("fingerprint") for info in (stored, self.info))
        if given not in (None, trained_on) and self.trainer.state.fn == "fit":
            raise InputError("The data has changed since the checkpoint was written. Restore it, or start a new run.")
        self.info = {**stored, **self.info, "history": stored["history"], "train_seconds": stored["train_seconds"]}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(without_halving(fn), recurse)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self._hands_over:
            state[prefix + _HANDOVER] = as_tensor({"shape": self.classical.shape, "info": self.info})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The parent of spawned workers has not seen the data, so it first builds the sketches that they send."""
        if prefix + _HANDOVER in state:
            handover = from_tensor(state.pop(prefix + _HANDOVER))
            self.info = handover["info"]
            if not self._sides:
                self.build(handover["shape"])
        super()._load_from_state_dict(state, prefix, *rest)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: checkpoint.FilePath, map_location: Any = None, **overrides: Any
    ) -> Self:
        """Open any lsketch checkpoint. Unlike Lightning's own method, this imports nothing that the file names."""
        learner = restored(cls, checkpoint_path, overrides)
        return learner.to(map_location) if isinstance(map_location, str | torch.device) else learner


def _is_examples(batch: Any) -> bool:
    return isinstance(batch, list) and all(isinstance(item, Example) for item in batch)


def data_of(trainer: Trainer) -> MatrixData:
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, MatrixData):
        raise InputError(_NEEDS_DATAMODULE)
    return data


def learner_of(module: LightningModule) -> ValueLearner:
    if not isinstance(module, ValueLearner):
        raise InputError(f"lsketch's callbacks work on a ValueLearner, not on a {type(module).__name__}.")
    return module
