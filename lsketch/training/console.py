"""What the console shows of a Trainer, and how signals end its run."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar

from lsketch.errors import ignoring_warnings
from lsketch.progress import progress_bar
from lsketch.training.hosting import learner_of

_LEVELS = {
    "pytorch_lightning": logging.ERROR,
    "lightning_fabric": logging.ERROR,
    # These speak only when the user asks for it.
    "pytorch_lightning.callbacks": logging.INFO,
    "pytorch_lightning.profilers": logging.INFO,
}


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
