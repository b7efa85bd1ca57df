"""What the machine and the launcher offer: devices and processes."""

import contextlib
import os
import sys
from collections.abc import Iterator

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import ClusterEnvironment, SLURMEnvironment, TorchElasticEnvironment
from torch import Tensor

from lsketch.errors import InputError
from lsketch.operators.devices import has_float64
from lsketch.placement.workers import Workers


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
