"""The paper's second stage: learning a sketch's values by gradient descent on the proxy loss."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.cli import LRSchedulerCallable, OptimizerCallable
from pytorch_lightning.utilities.types import LRSchedulerConfig
from torch import Tensor

from lsketch.data.base import MatrixData
from lsketch.data.examples import Example
from lsketch.data.loading import Sampling
from lsketch.errors import InputError, warn_caller
from lsketch.evaluation.stopwatch import Stopwatch
from lsketch.sketch.objective import Objective, ProxyLoss, is_proxy_loss
from lsketch.training.hosting import (
    examples_in,
    is_examples,
    log_curve,
    log_metrics,
    own_arithmetic,
    to_predict,
    training_data,
)
from lsketch.training.measurement import Measurement
from lsketch.training.options import DEFAULT_RATE, check_parts, checked_options
from lsketch.training.processes import require_float64, workers_of
from lsketch.training.schedule import cosine_restarts, scheduled
from lsketch.training.sizing import Budget, Candidates, OnePassValidation, four
from lsketch.training.state import OWN_LABEL, LearnerState
from lsketch.training.steps import Sides, mean_error, mean_loss, validation_errors


class ValueLearner(LearnerState):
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
        seed: Seeds every random choice.
        shape: (n, d) of the matrices. Null takes it from the DataModule.
        coarse_size: M, the rows of the two-level solver's large sketch C. More is slower and more accurate. Null is 12
            times the sketch size.
        objective: An `Objective`. Null is the paper's proxy loss. With another, only S is learned.
        optimizer: Makes an optimizer from the parameters, in place of Adam, `learning_rate` and the cosine.
        lr_scheduler: Makes a scheduler from the optimizer, in place of the cosine.
        accumulator_size: The share of a matrix's entries that `model.accumulator()` may hold. W is then learned too,
            and validation chooses those of sketch_size, core_size and core_columns that are null.

    Attributes:
        data: while fitting, the Trainer's matrices and their split.
        label: the method's name in logs.
    """

    data: MatrixData
    _measurements: dict[int, Measurement]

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
        seed: int = 0,
        shape: Sequence[int] | None = None,
        coarse_size: int | None = None,
        *,
        objective: Objective | None = None,
        optimizer: OptimizerCallable | None = None,
        lr_scheduler: LRSchedulerCallable | None = None,
        accumulator_size: float | None = None,
    ) -> None:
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
            seed=seed,
            accumulator_size=accumulator_size,
        )
        check_parts(objective, optimizer, lr_scheduler, learning_rate)
        self._skipped: list[str] = []
        if options["sides"] == "both" and not is_proxy_loss(objective, rank):
            if accumulator_size is not None:
                raise InputError(
                    "An accumulator is learned for the proxy loss. Drop accumulator_size or the objective."
                )
            options["sides"] = "left"
            self._skipped.append("learning R (model.sides)")
        super().__init__(options, objective or ProxyLoss(rank))
        self.save_hyperparameters(dict(options))
        self.label = OWN_LABEL
        self.sampling = Sampling(options["steps_per_epoch"], options["batch_size"], self.seed)
        self.restarts: list[int] = []  # the epochs at which the cosine starts over; `Refinement` sets them
        self.will_place: set[str] = set()  # of "sides" and "core"; `PositionSearch` says which
        self.improved = False  # whether the last validation kept a new sketch
        self._make_optimizer = optimizer
        self._make_scheduler = lr_scheduler
        self._adam: torch.optim.Optimizer | None = None  # the default optimizer, which the cosine belongs to
        self._stepped_since_validation = False
        self._epochs_begun = 0
        if shape is not None:
            self.build(shape)

    def key(self, metric: str) -> str:
        """The name under which loggers get a metric. Those of one run see several methods."""
        return metric if self.label == OWN_LABEL else f"{metric}/{self.label}"

    def record(self, every: int = 1, **metrics: Tensor | float) -> None:
        """For callbacks, and at `every` so many steps for loggers. Lightning's `log` would add a tenth to each step."""
        trainer = self.trainer
        trainer.callback_metrics.update({name: torch.as_tensor(value) for name, value in metrics.items()})
        if trainer.loggers and every and (trainer.global_step + 1) % every == 0:
            keyed = {self.key(name): float(value) for name, value in metrics.items()}
            log_metrics(trainer, {**keyed, "epoch": trainer.current_epoch}, trainer.global_step)

    def suits(self, stage: str) -> bool:
        """Whether a stage that serves only the proxy loss is to run."""
        if not self.uses_proxy_loss:
            self._skipped.append(stage)
        return self.uses_proxy_loss

    # Start from classical sketches, or from where the callbacks have placed them.

    def setup(self, stage: str) -> None:
        require_float64(self.trainer.strategy.root_device)
        if stage == "predict":
            return
        self.require_objective(self.info.get("objective"))
        data = training_data(self.trainer) if stage == "fit" else getattr(self.trainer, "datamodule", None)
        if isinstance(data, MatrixData):
            if not self._sides:
                self.build(data.shape)
            self.to_model().check_shape(data.shape, "The data")
            self.data = data
        if stage == "fit":
            self.info.update(data=self.data.describe(), fill=self.data.fill, is_complex=self.data.examples.is_complex)
        self._stopwatch = Stopwatch()
        if stage == "fit" and self.share and not (self.info["history"] or self.trainer.ckpt_path):
            self._choose_sizes()

    @own_arithmetic()
    @torch.no_grad()
    def _choose_sizes(self) -> None:
        """Training at each size would take too long, so quick sketches stand in for those that will be learned."""
        workers = workers_of(self.trainer)
        candidates = Candidates(self.data, self.rank, self.seed, workers)
        outer = candidates.principal if "sides" in self.will_place else candidates.classical
        core = candidates.clustered if "core" in self.will_place else candidates.random
        validation = OnePassValidation(self.data, self.rank, workers)
        sizes = validation.best_sizes(Budget(self.data.shape, self.options), lambda sizes: four(sizes, outer, core))
        self.resize(sizes._asdict(), self.data.shape)

    def teardown(self, stage: str) -> None:
        vars(self).pop("data", None)

    def on_fit_start(self) -> None:
        if self._skipped and self.label == OWN_LABEL and self.trainer.is_global_zero:
            stages = ", ".join(dict.fromkeys(self._skipped))
            warn_caller(f"The objective is {self.objective_name}. Skipped what suits only the proxy loss: {stages}.")
        if self.share and "accumulator" not in self.info:  # for the checkpoints that are written before the end
            self._calibrate_one_pass()
        if self.trainer.max_epochs == 0 and not self.info["history"]:
            self._keep_if_better(self._measuring(self._current()))

    def on_fit_end(self) -> None:
        if self.share or self.core.placed:
            self._calibrate_one_pass()

    @own_arithmetic()
    def _calibrate_one_pass(self) -> None:
        validation = OnePassValidation(self.data, self.rank, workers_of(self.trainer))
        self.info.update(validation.calibration(self.to_model().sketches, self.share))

    def on_train_start(self) -> None:
        if self.trainer.optimizers == [self._adam] and not self.trainer.lr_scheduler_configs:
            self._start_cosine()
        if self.info["history"]:  # a further fit may bring other data, on which the stored errors say nothing
            self._measure_kept_again()
        else:  # the start competes too: on little data, learning can only make it worse
            self._keep_if_better(self._measuring(self._current()))

    # For each batch, move the values down the gradient of the mean of ‖A − [AV]_k Vᵀ‖_F, where V spans row(SA).

    def configure_optimizers(self) -> Any:
        if self._make_optimizer:
            optimizer = self._make_optimizer(self.parameters())
        else:
            optimizer = self._adam = torch.optim.Adam(self.parameters(), lr=self.options["learning_rate"])
        if self._make_scheduler:
            return {"optimizer": optimizer, "lr_scheduler": scheduled(self._make_scheduler(optimizer))}
        return optimizer

    def _start_cosine(self) -> None:
        """Only now are the restarts, an epoch's length and a resumed run's step known."""
        trainer = self.trainer
        (optimizer,) = trainer.optimizers
        for group in optimizer.param_groups:
            group.setdefault("initial_lr", self.options["learning_rate"] if trainer.global_step else group["lr"])
        batches = trainer.num_training_batches
        steps = math.ceil(batches / trainer.accumulate_grad_batches) if batches < math.inf else batches
        cosine = cosine_restarts(optimizer, self.restarts, trainer.max_epochs or 0, steps, trainer.global_step)
        trainer.lr_scheduler_configs.append(LRSchedulerConfig(cosine, interval="step"))

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._stepped_since_validation = True
        self._epochs_begun = self.current_epoch + 1

    @own_arithmetic()
    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        examples = self._examples_in(batch)
        if self.uses_proxy_loss:
            loss = mean_error(self._current(), examples, self.rank)
        else:
            seed = int(self.rng("objective", self.global_step).integers(2**62))
            loss = mean_loss(self.objective, self._current()["left"], examples, seed)
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self.record(self.trainer.log_every_n_steps, train_loss=loss.detach(), learning_rate=rate)  # type: ignore[attr-defined]
        return loss

    @own_arithmetic()
    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Differentiate a user's objective in full precision too."""
        super().backward(loss, *args, **kwargs)

    # After each epoch, keep each side whose validation error is the lowest so far.

    def on_validation_epoch_start(self) -> None:
        self._measurements = defaultdict(partial(self._measuring, self._current()))  # one for each loader

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        if is_examples(batch) or not self._chooses_sketch():  # that reads the validation matrices by their index
            self._measurements[dataloader_idx].add(self._examples_in(batch))

    def on_validation_epoch_end(self) -> None:
        if self._chooses_sketch():
            self._log_error("val_error", self._keep_if_better(self._measurements[0]))
        else:
            self._log_each_loader("val_error")
        del self._measurements

    def _log_each_loader(self, key: str) -> None:
        for index, measurement in self._measurements.items():
            suffix = f"/dataloader_idx_{index}" if len(self._measurements) > 1 else ""
            self._log_error(key + suffix, measurement.of_added()["left"].mean)

    def _log_error(self, key: str, error: float) -> None:
        self.log(key, error, prog_bar=True, logger=None if self.label == OWN_LABEL else False, add_dataloader_idx=False)

    def _chooses_sketch(self) -> bool:
        return self.trainer.state.fn == "fit" and not self.trainer.sanity_checking

    def _keep_if_better(self, measurement: Measurement) -> float:
        """Returns S's error. All validation matrices count, however few the Trainer loaded, so that errors compare."""
        errors = measurement.of(self.data.examples, self.data.validation)
        kept = [side.keep_if_better(errors[name]) for name, side in self.sides()]
        self.improved = any(kept)
        self._stepped_since_validation = False
        error = errors["left"].mean
        log_curve(self.trainer, self.label, self._epochs_begun, error)
        self.info["history"].append(error)
        self.count_time()
        return error

    # A Trainer may validate rarely or never. Its last steps still compete before they are saved or returned.

    def on_train_end(self) -> None:
        if self._stepped_since_validation:
            self._keep_if_better(self._measuring(self._current()))
        super().on_train_end()

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        if self._stepped_since_validation and self.trainer.state.fn == "fit" and self.trainer.state.status == "running":
            self._keep_if_better(self._measuring(self._current()))
            content["state_dict"] = self.state_dict()
        super().on_save_checkpoint(content)

    # Test and predict with the kept sketches.

    def on_test_epoch_start(self) -> None:
        left = {name: S for name, S in self._kept().items() if name == "left"}
        self._measurements = defaultdict(partial(self._measuring, left))

    test_step = validation_step

    def on_test_epoch_end(self) -> None:
        self._log_each_loader("test_error")
        del self._measurements

    def forward(self, A: Any, **options: Any) -> tuple[Any, ...]:
        """`SketchModel.svd` with the kept sketches."""
        return self.to_model().svd(A, **options)

    def on_predict_start(self) -> None:
        self._predictor = self.to_model()

    @own_arithmetic()
    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> tuple[Any, ...]:
        """U, s and Vt in the input's own scale: of a DataModule's matrix, or of a DataLoader's matrix or stack."""
        return self._predictor.svd(to_predict(batch, self, self._predictor.fill))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Examples are moved when their turn comes."""
        return batch if is_examples(batch) else super().transfer_batch_to_device(batch, device, dataloader_idx)

    @own_arithmetic()
    def _examples_in(self, batch: Any) -> list[Example]:
        examples = examples_in(batch, self.trainer)
        if not is_examples(batch):
            self.to_model().check_shape(examples[0].matrix.shape, "A loader's matrix")
        return examples

    def _current(self) -> Sides:
        return {name: side.current.sketch() for name, side in self.sides()}

    def _kept(self) -> Sides:
        return {name: side.kept.sketch() for name, side in self.sides()}

    def _measuring(self, sketches: Sides) -> Measurement:
        def errors_of(batch: Sequence[Example]) -> dict[str, list[float]]:
            return validation_errors(sketches, batch, self.rank, self.objective)

        if not sketches:
            raise InputError("This ValueLearner has no sketch yet. Fit it, or give it the matrices' shape.")
        return Measurement(errors_of, sketches, workers_of(self.trainer))

    @own_arithmetic()
    def _measure_kept_again(self) -> None:
        errors = self._measuring(self._kept()).of(self.data.examples, self.data.validation)
        for name, side in self.sides():
            side.set_kept_errors(errors[name])
        self.coarse.measure(self.to_model(), self.data, workers_of(self.trainer))


def learner_of(module: LightningModule) -> ValueLearner:
    if not isinstance(module, ValueLearner):
        raise InputError(f"lsketch's callbacks work on a ValueLearner, not on a {type(module).__name__}.")
    return module
