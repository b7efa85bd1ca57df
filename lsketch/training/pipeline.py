"""The one training pipeline: search, then value epochs with refinement between them."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from lsketch import threads
from lsketch.data.base import MatrixData
from lsketch.errors import require_integer
from lsketch.model import SketchModel
from lsketch.progress import progress_bar
from lsketch.training.console import ordinary_interrupts, quiet_lightning
from lsketch.training.job import DEFAULT_EPOCHS, Job
from lsketch.training.learner import ValueLearner, learner_of
from lsketch.training.refinement import Refinement
from lsketch.training.saving import RunCheckpoints
from lsketch.training.search import PositionSearch


@dataclass(frozen=True)
class Recipe:
    """All that decides a sketch besides the data and the seed: the arguments of the learner and of its callbacks."""

    model: dict[str, Any]
    search: dict[str, Any] = field(default_factory=dict)
    refinement: dict[str, Any] = field(default_factory=dict)
    epochs: int = DEFAULT_EPOCHS

    def parts(self, seed: int, progress: bool = False) -> tuple[ValueLearner, PositionSearch, Refinement]:
        """Fresh objects, whose constructors check the options."""
        require_integer("The number of epochs", self.epochs, 1)
        learner = ValueLearner(**self.model, seed=seed)
        return learner, PositionSearch(**self.search, progress=progress), Refinement(**self.refinement)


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
    title: str = "learned",
    checkpoints: RunCheckpoints | None = None,
    report: Callable[[int, float], None] | None = None,
    callbacks: Sequence[Callback] = (),
    info: dict[str, Any] | None = None,
) -> SketchModel:
    """Train on every process of `job`, going on from `checkpoints.last` if that exists.

    `report` is given each epoch's number and validation error; epoch 0 is the sketch before any step. `info` goes
    into the checkpoints.
    """
    reporter = _EpochReporter(f"Training {title}", job.shows_progress, report)
    resume = job.broadcast(checkpoints is not None and checkpoints.last.exists())
    # The caller may be anywhere: under no_grad, inference_mode or autocast.
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast(job.accelerator, enabled=False):
        learner, search, refinement = recipe.parts(seed, job.shows_progress)
        learner.info.update(info or {}, recipe=asdict(recipe))
        callbacks = [search, refinement, reporter, *callbacks, *([checkpoints] if checkpoints else [])]
        trainer = job.trainer(recipe.epochs, callbacks, checkpoints=checkpoints is not None)
        try:
            with quiet_lightning(), ordinary_interrupts(), threads.alone():
                trainer.fit(learner, datamodule=data, ckpt_path=checkpoints.last if checkpoints and resume else None)
                if checkpoints:
                    checkpoints.save_best(trainer)
        finally:
            reporter.close()
        return learner.to_model()
