"""A ValueLearner's arguments: their checks, and the schedule that its learning rate follows."""

from __future__ import annotations

import inspect
import math
from numbers import Real
from typing import TYPE_CHECKING, Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, LRScheduler, OneCycleLR, ReduceLROnPlateau

from lsketch.checkpoint import Unloaded
from lsketch.data.split import Sampling
from lsketch.errors import InputError, require_integer
from lsketch.sketch.loss import Objective, is_proxy_loss

DEFAULT_RATE = 0.1
MAX_SKETCH_SIZE = 4096  # every step solves m×m eigenproblems
if TYPE_CHECKING:
    from lsketch.training.learner import ValueLearner


def checked_options(
    *,
    rank: int,
    sketch_size: int | None,
    sides: str,
    learning_rate: float,
    batch_size: int,
    steps_per_epoch: int,
    core_size: int | None,
    core_columns: int | None,
    coarse_size: int | None,
    seed: int,
    accumulator_size: float | None,
    nonzeros: int | str | None,
    objective: Any,
    optimizer: object,
    lr_scheduler: object,
) -> dict[str, Any]:
    """The arguments as plain values: with any others, a checkpoint would need code to load."""
    rank = require_integer("rank", rank, 1)
    size = require_integer("sketch_size", 2 * rank if sketch_size is None else sketch_size, 1, MAX_SKETCH_SIZE)
    if rank > size:
        raise InputError(
            f"The rank ({rank}) is above the sketch size ({size}), which bounds it. "
            f"Lower rank, or raise sketch_size; {2 * rank} is a good choice."
        )
    if sides not in ("both", "left"):
        raise InputError(f"sides is {sides!r}; use 'both' or 'left'.")
    if not 0 < learning_rate < math.inf:
        raise InputError(f"learning_rate is {learning_rate}; it must be a positive number.")
    _check_parts(objective, optimizer, lr_scheduler, learning_rate)
    if accumulator_size is not None:
        if not is_proxy_loss(objective, rank):
            raise InputError("An accumulator is learned for the proxy loss. Drop accumulator_size or the objective.")
        if not (isinstance(accumulator_size, Real) and 0 < float(accumulator_size) <= 1):
            raise InputError(f"accumulator_size is {accumulator_size!r}; give a share of the entries, such as 0.2.")
        if sides != "both":
            raise InputError("An accumulator needs R as well as S. Use sides 'both', or drop accumulator_size.")
    sampling = Sampling(steps_per_epoch, batch_size)  # which checks them
    is_free = accumulator_size is not None and sketch_size is None  # validation is to choose it
    least_coarse = rank + 1 if is_free else size
    least_core = size if accumulator_size is None else rank
    if nonzeros not in (None, "all"):
        nonzeros = require_integer("nonzeros", nonzeros, 1, size, ', the sketch size, which is the same as "all"')
    optional = {"accumulator_size": accumulator_size and float(accumulator_size), "nonzeros": nonzeros}
    return {
        "rank": rank,
        "sketch_size": None if is_free else size,
        "sides": str(sides),
        "learning_rate": float(learning_rate),
        "batch_size": int(sampling.batch_size),
        "steps_per_epoch": int(sampling.steps),
        "core_size": None if core_size is None else require_integer("core_size", core_size, least_core),
        "core_columns": None if core_columns is None else require_integer("core_columns", core_columns, least_core),
        "coarse_size": None if coarse_size is None else require_integer("coarse_size", coarse_size, least_coarse),
        "seed": require_integer("seed", seed, 0),
    } | {name: value for name, value in optional.items() if value is not None}


def _check_parts(objective: object, optimizer: object, lr_scheduler: object, learning_rate: float) -> None:
    if not isinstance(objective, Objective | None):
        raise InputError(f"objective is {objective!r}; give an instance of a subclass of lsketch.Objective.")
    for name, make in {"optimizer": optimizer, "lr_scheduler": lr_scheduler}.items():
        if make is not None and not callable(make):
            raise InputError(f"{name} must be a function that makes one, such as partial(torch.optim.SGD, lr=0.01).")
    check_rate(learning_rate, optimizer)


def arguments_for(kind: type, stored: dict[str, Any]) -> dict[str, Any]:
    """Choose the stored hyperparameters that a subclass of the learner takes, and that a checkpoint can hold."""
    parameters = inspect.signature(kind).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    names = [name for name in stored if name in parameters or (takes_any and not name.startswith("_"))]
    return {name: stored[name] for name in names if not isinstance(stored[name], Unloaded)}


def check_rate(learning_rate: float, optimizer: object) -> None:
    if optimizer is not None and learning_rate != DEFAULT_RATE:
        raise InputError(
            f"learning_rate ({learning_rate}) is the default Adam's, and would have no effect on your optimizer. "
            "Set that one's own lr instead."
        )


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
