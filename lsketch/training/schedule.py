"""The learning rate's course, in the form that `configure_optimizers` returns."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, LambdaLR, OneCycleLR, ReduceLROnPlateau

from lsketch.errors import InputError

if TYPE_CHECKING:
    from lsketch.training.learner import ValueLearner


def cosine_restarts(optimizer: Optimizer, learner: ValueLearner) -> dict[str, Any]:
    """Fall from `learning_rate` to 0 between two restarts. It follows the Trainer's step, and so keeps no state."""
    trainer, first_rate = learner.trainer, learner.hparams["learning_rate"]

    def share(_: int) -> float:
        batches = trainer.num_training_batches or math.inf
        steps = math.ceil(batches / trainer.accumulate_grad_batches) if batches < math.inf else batches
        epoch, within = divmod(trainer.global_step, steps)
        first = max(start for start in [0, *learner.restarts] if start <= epoch)
        last = min(end for end in [*learner.restarts, trainer.max_epochs or 0, math.inf] if end > epoch)
        tuned = learner.hparams["learning_rate"] / first_rate  # by a LearningRateFinder, after the optimizer was made
        return tuned * (1 + math.cos(math.pi * ((epoch - first + within / steps) / (last - first)))) / 2

    return {"scheduler": LambdaLR(optimizer, share), "interval": "step"}


def scheduled(scheduler: Any, learner: ValueLearner) -> dict[str, Any]:
    """Step a user's scheduler after each epoch, unless it is made for steps."""
    if isinstance(scheduler, ReduceLROnPlateau):
        return {"scheduler": scheduler, "monitor": getattr(scheduler, "monitor", "val_error")}
    if isinstance(scheduler, OneCycleLR) and scheduler.total_steps < (
        steps := learner.trainer.estimated_stepping_batches
    ):
        raise InputError(f"OneCycleLR ends after {scheduler.total_steps} of {steps} steps. Set total_steps to {steps}.")
    return {"scheduler": scheduler, "interval": "step" if isinstance(scheduler, CyclicLR | OneCycleLR) else "epoch"}
