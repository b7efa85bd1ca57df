"""What the learner and its callbacks need of whatever Trainer hosts them: full precision, and its loggers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, cast

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger
from torch import Tensor

from lsketch import threads
from lsketch.errors import InputError
from lsketch.precision import HALVES, full_precision

if TYPE_CHECKING:
    from lsketch.training.learner import ValueLearner

OWN_LABEL = "learned"  # of a run's own sketch, beside its baselines


def learner_of(module: LightningModule) -> ValueLearner:
    if not hasattr(module, "sketches"):
        raise InputError(f"lsketch's callbacks work on a ValueLearner, not on a {type(module).__name__}.")
    return cast("ValueLearner", module)


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """Undo a Trainer's `precision` and TF32: errors are small differences of squared norms, which they would lose."""
    default = torch.get_default_dtype()
    with contextlib.ExitStack() as stack:
        for kind in ("cpu", "cuda"):
            stack.enter_context(full_precision(torch.device(kind)))
        if default in HALVES:
            torch.set_default_dtype(torch.float32)
            stack.callback(torch.set_default_dtype, default)
        stack.enter_context(threads.alone())
        yield


def without_halving(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Wrap a module's conversion so that it still moves tensors, but does not halve their precision."""
    return lambda tensor: tensor.to(new.device) if (new := convert(tensor)).dtype in HALVES else new


def shows_progress(trainer: Trainer) -> bool:
    return trainer.progress_bar_callback is not None and trainer.is_global_zero


def logs_by_method(trainer: Trainer, label: str) -> bool:
    """Tell whether the loggers get `metric/label`. W&B gets that for the run's own method too."""
    return any(label != OWN_LABEL or isinstance(logger, WandbLogger) for logger in trainer.loggers)


def log_point(trainer: Trainer, metrics: dict[str, float], step: int) -> None:
    """Log a point of a curve that begins before the first step, where Lightning does not allow `self.log`."""
    for logger in trainer.loggers if trainer.is_global_zero else ():
        logger.log_metrics(metrics, step=step)


def log_curve(trainer: Trainer, label: str, epoch: int, error: float) -> None:
    key = f"val_error/{label}"
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger) and epoch == 0:
            logger.experiment.define_metric(key, step_metric="epoch")
    log_point(trainer, {"epoch": epoch, key: error}, trainer.global_step)
