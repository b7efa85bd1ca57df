"""The paper's second stage: learning a sketch's values by gradient descent on the proxy loss."""

import json
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor
from torchmetrics import MeanMetric, Metric

from lsketch import checkpoint
from lsketch.checkpoint import Info
from lsketch.data.adapter import data_of, examples_in, to_predict
from lsketch.data.base import MatrixData
from lsketch.data.examples import Example
from lsketch.errors import CheckpointError, InputError, warn_caller
from lsketch.evaluation.metrics import Stopwatch
from lsketch.model import SketchModel
from lsketch.sketch.loss import Objective, ProxyLoss, is_proxy_loss
from lsketch.training.hosting import OWN_LABEL, log_curve, logs_by_method, own_arithmetic, without_halving
from lsketch.training.job import require_float64, workers_of
from lsketch.training.options import DEFAULT_RATE, CosineRestarts, arguments_for, check_rate, checked_options, scheduled
from lsketch.training.sizing import Sizes, first_sizes
from lsketch.training.stages import further_stages, require_stages
from lsketch.training.state import LearnedSide, SketchState, migrate
from lsketch.training.steps import Validation, mean_error, mean_loss

_OF_THE_SKETCHES = ("history", "train_seconds", "accumulator", "one_pass_validation")  # the keys that are loaded


class ValueLearner(LightningModule):
    """Learns the values of S and R, and keeps for each the sketch with the lowest validation error.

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
        seed: Seeds every random choice. Null is that of `seed_everything`, or else 0.
        shape: (n, d) of the matrices. Null takes it from the data.
        coarse_size: M, the rows of the two-level solver's large sketch C. More is slower and more accurate. Null is 12
            times the sketch size.
        objective: An `Objective`. Null is the paper's proxy loss. With another, only S is learned.
        optimizer: Makes an optimizer from the parameters, in place of Adam, `learning_rate` and the cosine.
        lr_scheduler: Makes a scheduler from the optimizer, in place of the cosine.
        accumulator_size: The share of a matrix's entries that `model.accumulator()` may hold. Validation then chooses
            between dense bases and CountSketches, and those of the sizes that are null.
        nonzeros: In each column of S and R, or "all" for dense ones. More are slower and more accurate. Null is 1,
            or for an accumulator what validation chooses.

    Attributes:
        data: while fitting, the matrices that the stages draw from.
        info: the record that the model and its checkpoints carry.
        label: the method's name in logs.
        restarts: the epochs at which the cosine starts over. `Refinement` sets them.
        has_new_data: whether this fit goes on from one on other matrices.
        is_resumed: whether a checkpoint is known to be coming, which spares the choice of an accumulator's sizes.
        improved: whether the last validation kept a new sketch.
    """

    data: MatrixData

    def __init__(
        self,
        rank: int = 20,
        sketch_size: int | None = None,
        sides: Literal["both", "left"] = "both",
        learning_rate: float = DEFAULT_RATE,
        batch_size: int = 4,
        steps_per_epoch: int = 12,
        core_size: int | None = None,
        core_columns: int | None = None,
        seed: int | None = None,
        shape: Sequence[int] | None = None,
        coarse_size: int | None = None,
        *,
        objective: Objective | None = None,
        optimizer: OptimizerCallable | None = None,
        lr_scheduler: LRSchedulerCallable | None = None,
        accumulator_size: float | None = None,
        nonzeros: int | Literal["all"] | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["objective", "optimizer", "lr_scheduler"])
        self._is_seeded = seed is not None
        options = checked_options(
            rank=rank,
            sketch_size=sketch_size,
            sides=sides,
            learning_rate=learning_rate,
            batch_size=batch_size,
            steps_per_epoch=steps_per_epoch,
            core_size=core_size,
            core_columns=core_columns,
            coarse_size=coarse_size,
            seed=int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed,
            accumulator_size=accumulator_size,
            nonzeros=nonzeros,
            objective=objective,
            optimizer=optimizer,
            lr_scheduler=lr_scheduler,
        )
        self.hparams.update(options)
        self._option_names = list(options)
        self.objective = objective or ProxyLoss(self.rank)
        self.uses_proxy_loss = is_proxy_loss(objective, self.rank)
        self.make_optimizer = optimizer
        self.make_scheduler = lr_scheduler
        self._skipped: list[str] = []
        if sides == "both" and not self.suits("learning R (model.sides)"):
            self.hparams["sides"] = "left"
        self.sketches = SketchState(self.hparams["sides"], has_core_right=self.share is not None)
        self.info = Info(history=[], train_seconds=0.0, objective=self._objective_name)
        self.label = OWN_LABEL
        self.restarts: list[int] = []
        self.has_new_data = False
        self.is_resumed = False
        self.improved = False
        self._validated_at = 0  # the global step
        self._stopwatch = Stopwatch()
        if shape is not None:
            self.build(shape)

    @property
    def rank(self) -> int:
        return self.hparams["rank"]

    @property
    def share(self) -> float | None:
        return self.hparams.get("accumulator_size")

    @property
    def _objective_name(self) -> str | None:
        return None if self.uses_proxy_loss else type(self.objective).__name__

    def open_data(self) -> MatrixData:
        """Find this fit's `data`, once."""
        if not hasattr(self, "data"):
            self.data = data_of(self.trainer)
        return self.data

    def sides(self) -> Iterator[tuple[str, LearnedSide]]:
        """S as "left", and R as "right" if it is learned."""
        return self.sketches.each_side()

    def rng(self, purpose: str, *counters: int) -> np.random.Generator:
        """Make a generator that depends only on the seed and these arguments, so that a resumed run repeats it."""
        return np.random.default_rng([self.hparams["seed"], *counters, *purpose.encode()])

    def suits(self, stage: str) -> bool:
        """Tell whether a stage that serves only the proxy loss is to run."""
        if not self.uses_proxy_loss:
            self._skipped.append(stage)
        return self.uses_proxy_loss

    def report(self, name: str, value: Tensor | float) -> None:
        """Log a metric. Callbacks see its name, and a logger that serves several methods sees name/label."""
        self.log(name, value, logger=None if self.label == OWN_LABEL else False)
        if logs_by_method(self.trainer, self.label):
            self.log(f"{name}/{self.label}", value)

    def count_time(self) -> None:
        """Add the time since the last call to the training time, which carries over a resume."""
        self.info["train_seconds"] += self._stopwatch.lap()

    # Start from classical sketches, or from where the callbacks have placed them.

    @own_arithmetic()
    def build(self, shape: Sequence[int], sizes: Sizes | None = None, **overrides: Any) -> None:
        """Draw the random sketches that learning starts from."""
        n, d = (int(side) for side in shape)
        if self.rank > min(n, d):
            raise InputError(
                f"The rank ({self.rank}) is above the smaller dimension of the {n}×{d} matrices. Lower it."
            )
        sizes = sizes or first_sizes((n, d), self.hparams)
        self.sketches.reset((n, d), sizes, {**self.hparams, **overrides}, self.rng("start"))
        self.hparams["shape"] = [n, d]

    def configure_callbacks(self) -> list[Callback]:
        vars(self).pop("data", None)  # a fit that fails has no teardown
        return further_stages(self) if self.trainer.state.fn == "fit" else []

    def setup(self, stage: str) -> None:
        require_float64(self.trainer.strategy.root_device)
        if stage == "predict":
            return
        self._require_objective(self.info.get("objective"))
        data = self.open_data() if stage == "fit" else getattr(self.trainer, "datamodule", None)
        if isinstance(data, MatrixData):
            if self.sketches.shape is None:
                self.build(data.shape)
            self.to_model().check_shape(data.shape, "The data")
        if stage == "fit":
            require_stages(self.trainer)
            digest = self.data.digest()
            self.has_new_data = bool(self.info["history"]) and self.info.get("data_digest") != digest
            self.info["data"] = self.data.describe()
            self.info["data_digest"] = digest
            self.info["fill"] = self.data.fill
            self.info["is_complex"] = self.data.examples.is_complex

    def teardown(self, stage: str) -> None:
        vars(self).pop("data", None)

    def on_fit_start(self) -> None:
        if self._skipped and self.label == OWN_LABEL and self.trainer.is_global_zero:
            stages = ", ".join(dict.fromkeys(self._skipped))
            warn_caller(f"The objective is {self._objective_name}. Skipped what suits only the proxy loss: {stages}.")
        if self.info["history"]:  # the validation matrices may be others by now
            for name, errors in self._validation("kept").of(self.data).items():
                self.sketches.side(name).set_kept_errors(errors)
        else:  # the start competes too: on little data, learning can only make it worse
            self._keep_if_better(self._validation("current"), epoch=0)

    def on_train_start(self) -> None:
        """Catch up on the rate and the validation that a checkpoint was written before."""
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, CosineRestarts):
                config.scheduler.set_rate()
        if self.global_step > self._validated_at:
            self._keep_if_better(self._validation("current"), self.current_epoch + 1)
        self._validated_at = self.global_step

    # For each batch, move the values down the gradient of the mean of ‖A − [AV]_k Vᵀ‖_F, where V spans row(SA).

    def configure_optimizers(self) -> Any:
        check_rate(self.hparams["learning_rate"], self.make_optimizer)
        if self.make_optimizer:
            optimizer = self.make_optimizer(self.parameters())
        else:
            optimizer = torch.optim.Adam(self.parameters(), lr=self.hparams["learning_rate"])
        if self.make_scheduler:
            return {"optimizer": optimizer, "lr_scheduler": scheduled(self.make_scheduler(optimizer), self)}
        if self.make_optimizer:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": scheduled(CosineRestarts(optimizer, self), self)}

    @own_arithmetic()
    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        examples = self._examples_in(batch, self.trainer.train_dataloader)
        sketches = {name: side.current.sketch() for name, side in self.sides()}
        if self.uses_proxy_loss:
            loss = mean_error(sketches, examples, self.rank)
        else:
            seed = int(self.rng("objective", self.global_step).integers(2**62))
            loss = mean_loss(self.objective, sketches["left"], examples, seed)
        self.report("train_loss", loss)
        self.report("learning_rate", self.trainer.optimizers[0].param_groups[0]["lr"])
        return loss

    @own_arithmetic()
    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Differentiate a user's objective in full precision too."""
        super().backward(loss, *args, **kwargs)

    # After each epoch, keep each side whose validation error is the lowest so far.

    def on_validation_epoch_start(self) -> None:
        self._measuring = self._validation("kept" if self.trainer.testing else "current")
        self._means: dict[int, Metric] = defaultdict(self._new_mean)

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int | None = None) -> None:
        loaders = self.trainer.test_dataloaders if self.trainer.testing else self.trainer.val_dataloaders
        is_combined = dataloader_idx is None and isinstance(loaders, Sequence | Mapping) and len(loaders) > 1
        errors = self._measuring.add(self._examples_in(batch, loaders if is_combined else None))
        mean = self._means[0 if self.trainer.state.fn == "fit" else dataloader_idx or 0]
        mean.update(torch.tensor(errors, dtype=torch.float64, device=self.device))

    def on_validation_epoch_end(self) -> None:
        name = "test_error" if self.trainer.testing else "val_error"
        logger = None if self.label == OWN_LABEL else False
        for index, mean in self._means.items():
            key = f"{name}/dataloader_idx_{index}" if len(self._means) > 1 else name
            self.log(key, float(mean.compute()), prog_bar=True, logger=logger, add_dataloader_idx=False)
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._keep_if_better(self._measuring, self.current_epoch + 1)
        del self._measuring, self._means

    def on_train_epoch_end(self) -> None:
        """Validate the steps that the Trainer never will, before its checkpoint callbacks save."""
        trainer = self.trainer
        is_last = self.current_epoch + 1 == trainer.max_epochs or self.global_step == trainer.max_steps
        will_validate = trainer.enable_validation and not (is_last or trainer.should_stop)
        if self.global_step > self._validated_at and not will_validate:
            self._keep_if_better(self._validation("current"), self.current_epoch + 1)

    def _keep_if_better(self, validation: Validation, epoch: int) -> None:
        errors = validation.of(self.data)
        kept = [side.keep_if_better(errors[name]) for name, side in self.sides()]
        self.improved = any(kept)
        self._validated_at = self.global_step
        self.info["history"].append(errors["left"].mean)
        log_curve(self.trainer, self.label, epoch, errors["left"].mean)
        self.count_time()

    def _validation(self, which: Literal["current", "kept"]) -> Validation:
        self.sketches.require_shape()
        sides = {name: getattr(side, which).sketch() for name, side in self.sides()}
        return Validation(sides, self.rank, self.objective, workers_of(self.trainer))

    def _new_mean(self) -> Metric:
        return MeanMetric(sync_on_compute=self.trainer.world_size > 1).set_dtype(torch.float64).to(self.device)

    @own_arithmetic()
    def _examples_in(self, batch: Any, loaders: Any) -> list[Example]:
        known = None if self.trainer.training else vars(self).get("data")
        examples = examples_in(batch, loaders, self.trainer, known)
        if examples and examples[0].matrix.shape != self.sketches.shape:
            self.to_model().check_shape(examples[0].matrix.shape, "A loader's matrix")
        return examples

    # Test and predict with the kept sketches.

    on_test_epoch_start = on_validation_epoch_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def forward(self, A: Any, **options: Any) -> tuple[Any, ...]:
        """`SketchModel.svd` with the kept sketches."""
        return self.to_model().svd(A, **options)

    def on_predict_start(self) -> None:
        self._predictor = self.to_model()

    @own_arithmetic()
    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> tuple[Any, ...]:
        """U, s and Vt in the input's own scale: of a DataModule's matrix, or of a DataLoader's matrix or stack."""
        return self._predictor.svd(to_predict(batch, self.trainer, self._predictor.fill))

    # Become a model, enter a checkpoint and come back.

    def to_model(self) -> SketchModel:
        """The kept sketches, ready for inference."""
        return SketchModel(self.sketches.kept(), self.rank, self.hparams["seed"], self._record())

    def _record(self) -> Info:
        info = self.info.copy()
        info["history"] = list(info["history"])
        info["model"] = {name: self.hparams[name] for name in self._option_names}
        if self.share and self.sketches.shape:
            info["model"] |= self.sketches.sizes._asdict()
        errors, two_level = self.sketches.errors()
        info["validation"] = errors._asdict() if math.isfinite(errors.mean) else None
        info["two_level_validation"] = two_level._asdict() if math.isfinite(two_level.mean) else None
        info["solver"] = "two_level" if two_level.mean < errors.mean else "sketch"
        return info

    def get_extra_state(self) -> dict[str, Any]:
        """What is no tensor, as plain values. The parent of spawned processes gets nothing but a `state_dict`."""
        return json.loads(json.dumps({"shape": self.sketches.shape, "info": self._record()}))

    def set_extra_state(self, state: dict[str, Any]) -> None:
        stored, built = state["info"], (self.sketches.shape, self.sketches.sizes, self.hparams["seed"])
        if not self._is_seeded:
            self.hparams["seed"] = stored["model"]["seed"]
        if shape := self.sketches.shape or (state["shape"] and tuple(state["shape"])):
            chosen = Sizes(*(stored["model"][name] for name in Sizes._fields)) if self.share else None
            if built != (shape, chosen or self.sketches.sizes, self.hparams["seed"]):
                self.build(shape, chosen)
        self.info = stored | {key: value for key, value in self.info.items() if key not in _OF_THE_SKETCHES}  # type: ignore[assignment]

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        content["validated_at"] = self._validated_at
        if self.sketches.shape:
            content["lsketch"] = checkpoint.encode(self.to_model().record())

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        sketches, _, _, stored = checkpoint.decode(content, "The checkpoint")
        if self.share != stored.get("model", {}).get("accumulator_size"):
            raise InputError("The checkpoint was trained with another accumulator_size. Give the learner the same one.")
        if self.trainer.state.fn == "fit":
            self.info["data"] = self.data.resume(stored.get("data", {}))
        self._require_objective(stored.get("objective"))
        self.has_new_data = False
        self._validated_at = content.get("validated_at", content["global_step"])
        migrate(content, sketches.shape, stored)

    def _require_objective(self, trained_with: str | None) -> None:
        """Errors under two objectives do not compare."""
        if trained_with != self._objective_name:
            stored, own = (name or "the proxy loss" for name in (trained_with, self._objective_name))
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
            learner = cls(**arguments_for(cls, content.get("hyper_parameters", {}) | options) | overrides)
            learner.build(sketches.shape)
            learner.info.update(info)
            if "state_dict" in content:
                migrate(content, sketches.shape, info)
                learner.load_state_dict(content["state_dict"])
            else:
                learner.sketches.adopt(sketches, info)
        except (TypeError, RuntimeError, AttributeError) as error:
            raise CheckpointError(f"{checkpoint_path} does not fit this ValueLearner: {error}") from error
        return learner.to(map_location) if isinstance(map_location, str | torch.device) else learner

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(without_halving(fn), recurse)
