"""The processes that train together, and the Trainers that they run."""

import contextlib
import signal
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from lsketch.errors import InputError, require_integer
from lsketch.placement.workers import Workers
from lsketch.precision import full_precision
from lsketch.training.classes import instance
from lsketch.training.console import KeepTerminationHandler, quiet_lightning
from lsketch.training.processes import launched_shape, patient_threads, usable_gpus, workers_of
from lsketch.training.saving import SafeCheckpoints

Result = TypeVar("Result")
DEFAULT_EPOCHS = 50


@dataclass
class TrainerOptions:
    """Where and how long Lightning's Trainer runs.

    Args:
        max_epochs: Epochs of model.steps_per_epoch steps. Every learned baseline gets as many.
        accelerator: "auto" is CUDA if a card works, else the CPU. Apple's MPS has no float64, so it is not offered.
        devices: GPUs, or CPU processes, per machine; or a list of GPUs. "auto" is every GPU, or one CPU process, or
            what torchrun or SLURM started.
        num_nodes: Machines. "auto" is one, or what torchrun or SLURM started.
        strategy: Several processes always use DDP; "ddp" uses it for a single one too.
        enable_progress_bar: Show progress bars.
        callbacks: Lightning callbacks, for the run's own method. Those that stop training apply to every method.
    """

    max_epochs: int = DEFAULT_EPOCHS
    accelerator: str = "auto"
    devices: int | list[int] | Literal["auto"] = "auto"
    num_nodes: int | Literal["auto"] = "auto"
    strategy: str = "auto"
    enable_progress_bar: bool = True
    callbacks: list[Callback] | None = None


class Job:
    """One or more processes, which run the same code and may train several sketches one after another.

    Attributes:
        arguments: further ones for each Trainer, such as a profiler.
        loggers: those that all its Trainers share.
    """

    def __init__(self, options: TrainerOptions, **arguments: Any) -> None:
        if options.strategy not in ("auto", "ddp"):
            raise InputError(
                f"trainer.strategy is {options.strategy!r}; use 'auto' or 'ddp'. The same processes train and score "
                "every method, and a sketch is too small to shard. A Trainer of your own can use ddp_spawn."
            )
        self.options = options
        self.arguments = arguments
        self.loggers: list[Logger] = []
        gpus = usable_gpus(options.accelerator)
        self.accelerator = "cuda" if gpus else "cpu"
        devices, nodes = launched_shape() or (gpus or 1, 1)
        chosen: Any = devices if options.devices in ("auto", -1) else options.devices
        self._cards = chosen if gpus and isinstance(chosen, list) else None
        chosen = len(self._cards) if self._cards else chosen
        self.devices = require_integer("trainer.devices", chosen, 1, gpus or None, ", the number of GPUs")
        self.nodes = require_integer(
            "trainer.num_nodes", nodes if options.num_nodes == "auto" else options.num_nodes, 1
        )
        self._first_trainer = self.trainer(1, [])

    @property
    def leads(self) -> bool:
        """Whether this is the one process that prints and writes files."""
        return self._first_trainer.is_global_zero

    @property
    def shows_progress(self) -> bool:
        return self.leads and self.options.enable_progress_bar

    @property
    def workers(self) -> Workers:
        return workers_of(self._first_trainer)

    @full_precision(torch.device("cpu"))
    def launch(self, work: Callable[[], Result]) -> Result:
        """Run `work` in full precision on every process, starting those that torchrun or SLURM has not."""
        strategy = self._first_trainer.strategy
        if strategy.launcher is None:
            return work()

        def connect_and_work() -> Result:
            with patient_threads() if self.accelerator == "cpu" else contextlib.nullcontext():
                strategy.setup_environment()
            return work()

        try:
            return strategy.launcher.launch(connect_and_work, trainer=self._first_trainer)
        except BaseException:
            strategy.launcher.kill(signal.SIGTERM)  # or they would wait for this process
            raise

    def broadcast(self, value: Result) -> Result:
        """The leading process's value."""
        return self._first_trainer.strategy.broadcast(value)

    def trainer(self, epochs: int, callbacks: list[Callback], **arguments: Any) -> Trainer:
        together = self.devices * self.nodes > 1 or self.options.strategy == "ddp"
        plugins: list[Any] = [SafeCheckpoints()]
        if not together:
            plugins.append(LightningEnvironment())  # stay alone inside somebody else's cluster job
        elif SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
            plugins.append(SLURMEnvironment(auto_requeue=False))  # --resume does that job
        arguments = {
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "log_every_n_steps": 1,
            **{name: instance(value) for name, value in self.arguments.items()},
            **arguments,
        }
        try:
            with quiet_lightning():
                return Trainer(
                    accelerator=self.accelerator,
                    devices=self._cards or self.devices,
                    num_nodes=self.nodes,
                    # The callbacks leave the same buffers on every process.
                    strategy=DDPStrategy(broadcast_buffers=False) if together else "auto",
                    plugins=plugins,
                    max_epochs=epochs,
                    callbacks=[KeepTerminationHandler(), *callbacks],
                    enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
                    logger=self.loggers or False,
                    enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in callbacks),
                    enable_autolog_hparams=False,  # each method's would replace the last
                    **arguments,
                )
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"Lightning's Trainer refuses these options: {error}") from error
