"""What the learner and its callbacks need of their Trainer: precision, logs, checkpoints, the console and signals."""

from __future__ import annotations

import contextlib
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.plugins import CheckpointIO
from torch import Tensor

from lsketch import checkpoint, threads
from lsketch.errors import InputError, ignoring_warnings
from lsketch.precision import HALVES, full_precision
from lsketch.progress import progress_bar

if TYPE_CHECKING:
    from lsketch.training.learner import ValueLearner

OWN_LABEL = "learned"  # of a run's own sketch, beside its baselines
_LEVELS = {
    "pytorch_lightning": logging.ERROR,
    "lightning_fabric": logging.ERROR,
    # These speak only when the user asks for it.
    "pytorch_lightning.callbacks": logging.INFO,
    "pytorch_lightning.profilers": logging.INFO,
}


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


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips and its advice about workers and loggers, none of which applies here."""
    loggers = list(map(logging.getLogger, _LEVELS))
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(_LEVELS[logger.name])
        with ignoring_warnings(module=r"pytorch_lightning|lightning_fabric|lightning_utilities"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextlib.contextmanager
def ordinary_interrupts() -> Iterator[None]:
    """Lightning answers Ctrl-C by ignoring it from then on and exiting Python. Raise KeyboardInterrupt instead."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


class KeepTerminationHandler(Callback):
    """Lightning's SIGTERM handler waits for the search to end and then exits with 0. Put the previous one back."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    on_train_start = on_fit_start


class EpochBar(ProgressBar):
    """Shows one bar for all of a method's epochs, with its validation error."""

    _bar: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        title = f"Training {learner_of(pl_module).label}"
        self._bar = progress_bar(title, trainer.max_epochs, "epoch", True, trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.set_postfix_str(f"validation error {learner_of(pl_module).info['history'][-1]:.4g}", refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._bar is not None:
            self._bar.close()


class RunCheckpoints(Checkpoint):
    """Writes `last` after each search and each epoch, and `best` (if given) whenever a kept sketch changes."""

    def __init__(self, last: Path, best: Path | None) -> None:
        self.last = last
        self.best = best

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, content: dict[str, Any]) -> None:
        content["should_stop"] = trainer.should_stop  # Lightning forgets it, and would go on after early stopping

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, content: dict[str, Any]) -> None:
        trainer.should_stop = bool(content.get("should_stop"))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if learner_of(pl_module).improved:
            self.save_best(trainer)
        trainer.save_checkpoint(self.last, weights_only=False)

    def save_best(self, trainer: Trainer) -> None:
        if self.best is not None:
            trainer.save_checkpoint(self.best, weights_only=True)


def save_progress(trainer: Trainer, learner: LightningModule) -> None:
    """Record a finished search, if this Trainer writes a run's checkpoints."""
    learner_of(learner).count_time()
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, RunCheckpoints):
            trainer.save_checkpoint(callback.last, weights_only=False)


class SafeCheckpoints(CheckpointIO):
    """Atomic writes beside the target, and reads that cannot run code."""

    def save_checkpoint(self, content: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        checkpoint.write(path, content)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> dict[str, Any]:
        return checkpoint.read(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
