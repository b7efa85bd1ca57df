"""The processes that train together, and the Trainers that they run."""

import contextlib
import signal
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy

from lsketch.errors import require_integer
from lsketch.placement.workers import Workers
from lsketch.progress import progress_bar as progress_bar
from lsketch.training.console import KeepTerminationHandler, quiet_lightning
from lsketch.training.console import ordinary_interrupts as ordinary_interrupts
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
        devices: GPUs, or CPU processes, per machine. "auto" is every GPU, or one CPU process, or what torchrun or
            SLURM started.
        num_nodes: Machines. "auto" is one, or what torchrun or SLURM started.
        strategy: Several processes always use DDP; "ddp" uses it for a single one too.
        enable_progress_bar: Show progress bars.
        callbacks: Lightning callbacks of your own, added when the run's own sketch is trained.
    """

    max_epochs: int = DEFAULT_EPOCHS
    accelerator: Literal["auto", "cpu", "cuda", "gpu"] = "auto"
    devices: int | Literal["auto"] = "auto"
    num_nodes: int | Literal["auto"] = "auto"
    strategy: Literal["auto", "ddp"] = "auto"
    enable_progress_bar: bool = True
    callbacks: list[Callback] | None = None


class Job:
    """One or more processes, which run the same code and may train several sketches one after another."""

    def __init__(self, options: TrainerOptions) -> None:
        self.options = options
        gpus = usable_gpus(options.accelerator)
        self.accelerator = "cuda" if gpus else "cpu"
        devices, nodes = launched_shape() or (gpus or 1, 1)
        devices = devices if options.devices == "auto" else options.devices
        self.devices = require_integer("trainer.devices", devices, 1, gpus or None, ", the number of GPUs")
        self.nodes = require_integer(
            "trainer.num_nodes", nodes if options.num_nodes == "auto" else options.num_nodes, 1
        )
        self._first_trainer = self.trainer(1, [], checkpoints=False)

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

    def launch(self, work: Callable[[], Result]) -> Result:
        """Run `work` on every process, starting those that torchrun or SLURM has not."""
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

    def trainer(self, epochs: int, callbacks: list[Callback], checkpoints: bool) -> Trainer:
        together = self.devices * self.nodes > 1 or self.options.strategy == "ddp"
        plugins: list[Any] = [SafeCheckpoints()]
        if not together:
            plugins.append(LightningEnvironment())  # stay alone inside somebody else's cluster job
        elif SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
            plugins.append(SLURMEnvironment(auto_requeue=False))  # --resume does that job
        with quiet_lightning():
            return Trainer(
                accelerator=self.accelerator,
                devices=self.devices,
                num_nodes=self.nodes,
                # The callbacks leave the same buffers on every process.
                strategy=DDPStrategy(broadcast_buffers=False) if together else "auto",
                plugins=plugins,
                max_epochs=epochs,
                callbacks=[KeepTerminationHandler(), *callbacks],
                enable_checkpointing=checkpoints,
                logger=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                num_sanity_val_steps=0,
            )
