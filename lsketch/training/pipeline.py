"""The one training pipeline: search, then value epochs with refinement between them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from lsketch import threads
from lsketch.data.base import MatrixData
from lsketch.errors import require_integer, warn_caller
from lsketch.model import SketchModel
from lsketch.precision import full_precision
from lsketch.progress import progress_bar
from lsketch.training.classes import class_path_of, instance, is_only_named, needs_config
from lsketch.training.console import ordinary_interrupts, quiet_lightning
from lsketch.training.job import DEFAULT_EPOCHS, Job
from lsketch.training.learner import ValueLearner, learner_of
from lsketch.training.refinement import Refinement
from lsketch.training.saving import RunCheckpoints
from lsketch.training.search import PositionSearch
from lsketch.training.state import OWN_LABEL

# The Trainer's arguments that change what is learned, besides `max_epochs` and `callbacks`.
TRAINING_ARGUMENTS = (
    *("min_epochs", "max_steps", "min_steps", "max_time", "limit_train_batches", "overfit_batches"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm"),
)


@dataclass(frozen=True)
class Recipe:
    """All that decides a sketch besides the data and the seed. A class may stand in it as `FromConfig`.

    Attributes:
        model, search, refinement: the arguments of the learner and of its two callbacks.
        trainer: any of TRAINING_ARGUMENTS, `callbacks` that the baselines inherit, and `own_callbacks` that they don't.
    """

    model: dict[str, Any]
    search: dict[str, Any] = field(default_factory=dict)
    refinement: dict[str, Any] = field(default_factory=dict)
    epochs: int = DEFAULT_EPOCHS
    trainer: dict[str, Any] = field(default_factory=dict)

    def parts(self, seed: int, progress: bool = False) -> tuple[ValueLearner, PositionSearch, Refinement]:
        """Fresh objects, whose constructors check the options."""
        require_integer("The number of epochs", self.epochs, 0)
        learner = ValueLearner(**_instances(self.model), seed=seed)
        return learner, PositionSearch(**_instances(self.search), progress=progress), Refinement(**self.refinement)

    def callbacks(self) -> list[Callback]:
        given = [*(self.trainer.get("callbacks") or []), *self.trainer.get("own_callbacks", [])]
        for named in filter(is_only_named, given):
            warn_caller(f"Training goes on without a callback of the run. {needs_config(named['class_path'])}")
        return [instance(callback) for callback in given if not is_only_named(callback)]

    def arguments(self) -> dict[str, Any]:
        return {name: self.trainer[name] for name in TRAINING_ARGUMENTS if name in self.trainer}

    def record(self) -> dict[str, Any]:
        """As plain values, in which an object is the name of its class."""
        return _plain(vars(self))


def _instances(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: instance(value) for name, value in arguments.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value if isinstance(value, str | int | float | None) else {"class_path": class_path_of(value)}


class _EpochReporter(Callback):
    """Shows the epochs go by, and passes each validation error on."""

    def __init__(self, title: str, show: bool, report: Callable[[int, float], None] | None) -> None:
        self.title = title
        self.show = show
        self.report = report
        self.bar: Any = None
        self.reported = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar = progress_bar(self.title, trainer.max_epochs or 0, "epoch", self.show, trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        history = learner_of(pl_module).info["history"]
        self.bar.set_postfix_str(f"validation error {history[-1]:.4g}", refresh=False)
        self.bar.update()
        for epoch in range(self.reported, len(history)):
            if self.report:
                self.report(epoch, history[epoch])
        self.reported = len(history)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def train_sketch(
    recipe: Recipe,
    seed: int,
    data: MatrixData,
    job: Job,
    *,
    title: str = OWN_LABEL,
    checkpoints: RunCheckpoints | None = None,
    report: Callable[[int, float], None] | None = None,
    callbacks: Sequence[Callback] = (),
    info: dict[str, Any] | None = None,
) -> SketchModel:
    """Train on every process of `job`, going on from `checkpoints.last` if that exists.

    `title` names the method in progress bars and logs. `report` is given each epoch's number and validation error;
    epoch 0 is the sketch before any step. `info` goes into the checkpoints.
    """
    reporter = _EpochReporter(f"Training {title}", job.shows_progress, report)
    resume = job.broadcast(checkpoints is not None and checkpoints.last.exists())
    # The caller may be anywhere: under no_grad, inference_mode, autocast or TF32.
    with torch.inference_mode(False), torch.enable_grad(), full_precision(torch.device(job.accelerator)):
        learner, search, refinement = recipe.parts(seed, job.shows_progress)
        learner.label = title
        learner.info.update(info or {}, recipe=recipe.record())
        callbacks = [search, refinement, reporter, *recipe.callbacks(), *callbacks, *filter(None, [checkpoints])]
        trainer = job.trainer(recipe.epochs, callbacks, **recipe.arguments())
        try:
            with quiet_lightning(), ordinary_interrupts(), threads.alone():
                trainer.fit(learner, datamodule=data, ckpt_path=checkpoints.last if checkpoints and resume else None)
                learner.info["stopped_early"] = trainer.should_stop
                if checkpoints:
                    checkpoints.save_best(trainer)
        finally:
            reporter.close()
        return learner.to_model()
