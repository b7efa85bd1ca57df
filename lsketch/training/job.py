"""The processes that train together, their devices, and the Trainers that they run."""

import atexit
import contextlib
import math
import os
import signal
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch import Tensor

from lsketch.errors import InputError, require_integer, warn_caller
from lsketch.placement.workers import Workers
from lsketch.precision import full_precision, has_float64
from lsketch.training.hosting import KeepTerminationHandler, SafeCheckpoints, quiet_lightning

Value = TypeVar("Value")

ALONE = {"accelerator": "cpu", "devices": 1, "num_nodes": 1}
# Of one matrix. Below this, starting a GPU's kernels takes longer than a CPU's arithmetic: see docs/scaling.md.
LEAST_GPU_ENTRIES = 1_000_000
_DEFAULTS: dict[str, Any] = {"enable_model_summary": False, "num_sanity_val_steps": 0, "log_every_n_steps": 1}


class Job:
    """One or more processes, which run the same code and may train several sketches one after another.

    Args:
        options: a config's "trainer" section, whose accelerator, devices, num_nodes and strategy count here.
        shape: of the matrices, by which "auto" chooses the accelerator.

    Attributes:
        choice: a sentence on the accelerator that "auto" chose, and why. Empty if the options chose it.
        leads: whether this is the one process that prints and writes files.
        loggers: those that all its Trainers share.
    """

    def __init__(self, options: Mapping[str, Any], shape: Sequence[int] = ()) -> None:
        wanted = options.get("accelerator", "auto")
        devices = options.get("devices", "auto")
        nodes = options.get("num_nodes", "auto")
        strategy = options.get("strategy", "auto")
        if wanted not in ("auto", "cpu", "cuda", "gpu"):
            raise InputError(f"The accelerator is {wanted!r}; use 'auto', 'cpu' or 'cuda', which have float64.")
        if strategy not in ("auto", "ddp"):
            raise InputError(
                f"trainer.strategy is {strategy!r}; use 'auto' or 'ddp'. The same processes train and score every "
                "method, and a sketch is too small to shard. A Trainer of your own can use ddp_spawn."
            )
        launched = launched_shape()
        launched_devices, launched_nodes = launched or (None, 1)
        devices = launched_devices if devices in ("auto", -1) else devices
        self._nodes = require_integer("trainer.num_nodes", launched_nodes if nodes == "auto" else nodes, 1)
        self._is_alone = devices == 1 == self._nodes and strategy == "auto"  # also inside somebody else's cluster job
        self._cluster = launched_cluster() if launched and not self._is_alone else None
        self.choice = ""
        self.accelerator = "cpu" if wanted == "cpu" else self._choose_accelerator(wanted, devices, math.prod(shape))
        gpus = torch.cuda.device_count() if self.accelerator == "cuda" else None
        self._devices = (gpus or 1) if devices is None else devices
        count = len(devices) if gpus and isinstance(devices, list) else self._devices
        require_integer("trainer.devices", count, 1, gpus, ", the number of GPUs")
        self._uses_ddp = count * self._nodes > 1 or strategy == "ddp"
        self.loggers: list[Logger] = []
        first = self.trainer({}, [])
        self.leads = first.is_global_zero
        self.workers = workers_of(first)
        self._strategy = first.strategy

    def _choose_accelerator(self, wanted: str, devices: Any, entries: int) -> str:
        """Probe this process's own card, if the work is worth one. All processes come to the same answer."""
        is_free = wanted == "auto" and not isinstance(devices, list)
        if is_free and entries < LEAST_GPU_ENTRIES:
            self.choice = f"Running on the CPU: a GPU is taken for matrices of {LEAST_GPU_ENTRIES:,} entries or more."
            return "cpu"
        rank = 0 if self._is_alone else (self._cluster or LightningEnvironment()).local_rank()
        fault = cuda_fault(devices[rank % len(devices)] if devices and isinstance(devices, list) else rank)
        if self._cluster:
            fault = self._first_fault(self._cluster, fault)
        if not fault:
            self.choice = f"Running on CUDA: each matrix has {entries:,} entries." if is_free else ""
            return "cuda"
        # The processes that Lightning starts cannot confer, so they never fall back from a card.
        has_cards = torch.cuda.device_count() > 0
        starts_none = devices in (None, 1) and self._nodes == 1 and rank == 0
        if not is_free or (has_cards and not self._cluster and not starts_none):
            raise InputError(f"CUDA cannot be used ({fault}). Use the accelerator 'cpu', or other devices.")
        if has_cards:
            warn_caller(f"CUDA cannot be used ({fault}), so training runs on the CPU.")
        self.choice = f"Running on the CPU: {fault}."
        return "cpu"

    def _first_fault(self, cluster: Any, own: str) -> str:
        """Exchange the faults before a backend is chosen. The store stays open, since the process group shares it."""
        address = f"tcp://{cluster.main_address}:{cluster.main_port}"
        self._store, rank, world = next(
            torch.distributed.rendezvous(address, cluster.global_rank(), cluster.world_size())
        )
        self._store.set(f"lsketch/fault/{rank}", own)
        faults = [self._store.get(f"lsketch/fault/{other}").decode() for other in range(world)]
        return next(filter(None, faults), "")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Run a block in full precision on every process, starting those that torchrun or SLURM has not."""
        starter = self._strategy.launcher
        try:
            if starter:
                starter.launch(lambda: None)
                with patient_threads() if self.accelerator == "cpu" else contextlib.nullcontext():
                    self._strategy.setup_environment()
                atexit.register(_leave_process_group)
            with full_precision(torch.device("cpu")):
                yield
        except BaseException:
            if starter:
                starter.kill(signal.SIGKILL)  # SIGTERM cannot end a process that waits in a collective
            if starter and self.accelerator == "cuda":
                atexit.register(os._exit, 1)  # runs before the handlers that would wait to destroy NCCL's group
            raise

    def broadcast(self, value: Value) -> Value:
        """Give every process the leading one's value."""
        return self._strategy.broadcast(value)

    def trainer(self, options: Mapping[str, Any], callbacks: list[Callback]) -> Trainer:
        """Make a Trainer on this job's processes, from a config's "trainer" section."""
        cluster = self._cluster if self._uses_ddp else LightningEnvironment()
        ours: dict[str, Any] = {
            "accelerator": self.accelerator,
            "devices": self._devices,
            "num_nodes": self._nodes,
            # The callbacks leave the same buffers on every process.
            "strategy": DDPStrategy(broadcast_buffers=False) if self._uses_ddp else "auto",
            "plugins": [SafeCheckpoints(), *filter(None, [cluster])],
            "callbacks": [KeepTerminationHandler(), *callbacks],
            "logger": self.loggers or False,
            "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
            "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
            "enable_autolog_hparams": False,  # each method's would replace the last
        }
        given = {name: value for name, value in options.items() if value is not None}
        try:
            with quiet_lightning():
                return Trainer(**_DEFAULTS | given | ours)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"Lightning's Trainer refuses these options: {error}") from error


def _leave_process_group() -> None:
    """Lightning does this only for NCCL. Gloo's threads can abort a rank that exits, and that ends the whole run."""
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def require_float64(device: torch.device) -> None:
    if not has_float64(device):
        raise InputError(
            f"The Trainer's device, {device}, has no float64, which lsketch needs. "
            "Choose the CPU: Trainer(accelerator='cpu')."
        )


def cuda_fault(index: int) -> str:
    """Say why a card cannot run torch's kernels, or nothing if it can. One that is counted may still fail."""
    if index >= (count := torch.cuda.device_count()):
        return f"there is no card {index}" if count else "no CUDA device was found"
    if not torch.cuda.is_available():
        return "its driver does not suit this build of torch"
    try:
        float(torch.ones(2, device=torch.device("cuda", index)).sum())
    except Exception as error:  # torch raises several types for a card that has no kernels, or no memory left
        return f"card {index}: {error}".partition("\n")[0]
    return ""


def launched_shape() -> tuple[int, int] | None:
    """Processes per machine, and machines, if torchrun or srun started this process."""
    if TorchElasticEnvironment.detect():
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        return devices, int(os.environ["WORLD_SIZE"]) // devices
    if SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1:
        nodes = int(os.environ.get("SLURM_NNODES", 1))
        return int(os.environ["SLURM_NTASKS"]) // nodes, nodes
    return None


def launched_cluster() -> ClusterEnvironment:
    """Give torchrun's environment, or else srun's. It does not requeue, since --resume does that job."""
    return TorchElasticEnvironment() if TorchElasticEnvironment.detect() else SLURMEnvironment(auto_requeue=False)


@contextlib.contextmanager
def patient_threads() -> Iterator[None]:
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


def workers_of(trainer: Trainer) -> Workers:
    device = trainer.strategy.root_device

    def collect(tensor: Tensor) -> Tensor:
        everyone = tensor.new_empty(trainer.world_size, *tensor.shape, device=device)
        torch.distributed.all_gather(list(everyone), tensor.to(device).contiguous())
        return everyone.to(tensor.device)

    if trainer.world_size == 1:
        return Workers(device=device)
    return Workers(trainer.global_rank, trainer.world_size, collect, trainer.strategy.broadcast, device)
