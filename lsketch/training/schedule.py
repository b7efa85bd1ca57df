"""The learning rate's course, in the form that `configure_optimizers` returns."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, LRScheduler, OneCycleLR, ReduceLROnPlateau

from lsketch.errors import InputError

if TYPE_CHECKING:
    from lsketch.training.learner import ValueLearner


class CosineRestarts(LRScheduler):
    """Falls from `learning_rate` to 0 between two restarts. It follows the Trainer's step, and so keeps no state."""

    def __init__(self, optimizer: Optimizer, learner: ValueLearner) -> None:
        self.learner = learner
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        trainer, restarts = self.learner.trainer, self.learner.restarts
        batches = trainer.num_training_batches or math.inf
        steps = math.ceil(batches / trainer.accumulate_grad_batches) if batches < math.inf else batches
        epoch, within = divmod(trainer.global_step, steps)
        first = max(start for start in [0, *restarts] if start <= epoch)
        last = min(end for end in [*restarts, trainer.max_epochs or 0, math.inf] if end > epoch)
        share = (1 + math.cos(math.pi * ((epoch - first + within / steps) / (last - first)))) / 2
        return [self.learner.hparams["learning_rate"] * share]

    def set_rate(self) -> None:
        (self.optimizer.param_groups[0]["lr"],) = self.get_lr()

    def state_dict(self) -> dict[str, Any]:
        return {}


def scheduled(scheduler: Any, learner: ValueLearner) -> dict[str, Any]:
    """Step a scheduler after each epoch, unless it is made for steps."""
    if isinstance(scheduler, ReduceLROnPlateau):
        return {"scheduler": scheduler, "monitor": getattr(scheduler, "monitor", "val_error")}
    if isinstance(scheduler, OneCycleLR) and scheduler.total_steps < (
        steps := learner.trainer.estimated_stepping_batches
    ):
        raise InputError(f"OneCycleLR ends after {scheduler.total_steps} of {steps} steps. Set total_steps to {steps}.")
    is_for_steps = isinstance(scheduler, CosineRestarts | CyclicLR | OneCycleLR)
    return {"scheduler": scheduler, "interval": "step" if is_for_steps else "epoch"}
