"""The processes that train together, and the Trainers that they run."""

import contextlib
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins import CheckpointIO
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch import Tensor
from tqdm.auto import tqdm

from lsketch import checkpoint
from lsketch.errors import InputError, require_integer
from lsketch.placement.team import Team

Result = TypeVar("Result")
DEFAULT_EPOCHS = 50


@dataclass
class TrainerOptions:
    """Where and how long Lightning's Trainer runs.

    Args:
        max_epochs: Epochs of model.steps_per_epoch steps. Every learned baseline gets as many.
        accelerator: "auto" is CUDA if there is one, else the CPU. Apple's MPS has no float64, so it is not offered.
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
        if options.accelerator not in ("auto", "cpu", "cuda", "gpu"):
            raise InputError(f"The accelerator is {options.accelerator!r}; use 'auto', 'cpu' or 'cuda'.")
        gpus = 0 if options.accelerator == "cpu" else torch.cuda.device_count()
        if options.accelerator in ("cuda", "gpu") and not gpus:
            raise InputError("No CUDA device was found. Use the accelerator 'cpu' or 'auto'.")
        self.accelerator = "cuda" if gpus else "cpu"
        devices, nodes = _launched_shape() or (gpus or 1, 1)
        devices = devices if options.devices == "auto" else options.devices
        self.devices = require_integer("trainer.devices", devices, 1, gpus or None, ", the number of GPUs")
        self.nodes = require_integer(
            "trainer.num_nodes", nodes if options.num_nodes == "auto" else options.num_nodes, 1
        )
        self._lead = self.trainer(1, [], checkpoints=False)

    @property
    def leads(self) -> bool:
        """Whether this is the one process that prints and writes files."""
        return self._lead.is_global_zero

    @property
    def shows_progress(self) -> bool:
        return self.leads and self.options.enable_progress_bar

    @property
    def team(self) -> Team:
        return team_of(self._lead)

    def launch(self, work: Callable[[], Result]) -> Result:
        """Run `work` on every process, starting those that torchrun or SLURM has not."""
        strategy = self._lead.strategy
        if strategy.launcher is None:
            return work()

        def connect_and_work() -> Result:
            with _patient_threads() if self.accelerator == "cpu" else contextlib.nullcontext():
                strategy.setup_environment()
            return work()

        try:
            return strategy.launcher.launch(connect_and_work, trainer=self._lead)
        except BaseException:
            strategy.launcher.kill(signal.SIGTERM)  # or they would wait for this process
            raise

    def broadcast(self, value: Result) -> Result:
        """The leading process's value."""
        return self._lead.strategy.broadcast(value)

    def trainer(self, epochs: int, callbacks: list[Callback], checkpoints: bool) -> Trainer:
        together = self.devices * self.nodes > 1 or self.options.strategy == "ddp"
        plugins: list[Any] = [_SafeCheckpoints()]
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
                callbacks=[_KeepTerminationHandler(), *callbacks],
                enable_checkpointing=checkpoints,
                logger=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                num_sanity_val_steps=0,
                use_distributed_sampler=False,
            )


def _launched_shape() -> tuple[int, int] | None:
    """Processes per machine, and machines, if torchrun or srun started this process."""
    if TorchElasticEnvironment.detect():
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        return devices, int(os.environ["WORLD_SIZE"]) // devices
    if SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1:
        nodes = int(os.environ.get("SLURM_NNODES", 1))
        return int(os.environ["SLURM_NTASKS"]) // nodes, nodes
    return None


@contextlib.contextmanager
def _patient_threads() -> Iterator[None]:
    """On Linux, threads started in this block do not pre-empt others when they wake.

    With a process on every core, Gloo's socket thread otherwise interrupts the holder of a lock and then spins on that
    lock for a time slice, which makes each exchange four times as slow.
    """
    with contextlib.ExitStack() as stack:
        if sys.platform == "linux":
            with contextlib.suppress(OSError):  # a sandbox may forbid it
                if os.sched_getscheduler(0) == os.SCHED_OTHER:
                    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                    stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


def team_of(trainer: Trainer) -> Team:
    device = trainer.strategy.root_device

    def collect(tensor: Tensor) -> Tensor:
        everyone = tensor.new_empty(trainer.world_size, *tensor.shape, device=device)
        torch.distributed.all_gather(list(everyone), tensor.to(device).contiguous())
        return everyone.to(tensor.device)

    if trainer.world_size == 1:
        return Team(device=device)
    return Team(trainer.global_rank, trainer.world_size, collect, trainer.strategy.broadcast, device)


def progress_bar(description: str, total: int | None, unit: str, show: bool, initial: int = 0) -> Any:
    interval = 0.2 if sys.stderr.isatty() else 10  # a log file needs few updates
    return tqdm(desc=description, total=total, unit=unit, initial=initial, disable=not show, mininterval=interval)


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips and its advice about workers and loggers, none of which applies here."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric|lightning_utilities")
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


class _KeepTerminationHandler(Callback):
    """Lightning's SIGTERM handler waits for the search to end and then exits with 0. Put the previous one back."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    on_train_start = on_fit_start


class _SafeCheckpoints(CheckpointIO):
    """Atomic writes beside the target, and reads that cannot run code."""

    def save_checkpoint(self, content: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        checkpoint.write(path, content)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> dict[str, Any]:
        return checkpoint.read(path)

    def remove_checkpoint(self, path: Any) -> None:
        os.remove(path)
