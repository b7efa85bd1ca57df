"""Lightning on the pretend device. Ranks talk over Gloo, but like NCCL take only tensors that are on the device."""

import os
from unittest import mock

import torch.distributed as distributed
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy

from tests.pretend.device import DEVICE, HOST, OnDevice, counts

_all_gather = distributed.all_gather


class PretendAccelerator(CPUAccelerator):
    def setup_device(self, device):
        """There is nothing to select."""

    @staticmethod
    def get_parallel_devices(count):
        return count * [DEVICE]


class PretendRanks(DDPStrategy):
    """DDP's own reducer reads real memory, so this averages the gradients itself."""

    def setup_distributed(self):
        self.set_world_ranks()
        if not distributed.is_initialized():
            cluster = self.cluster_environment
            os.environ["MASTER_ADDR"], os.environ["MASTER_PORT"] = cluster.main_address, str(cluster.main_port)
            distributed.init_process_group("gloo", rank=cluster.global_rank(), world_size=cluster.world_size())

    def configure_ddp(self):
        """The module stays unwrapped."""

    def pre_backward(self, closure_loss):
        """There is no reducer to prepare."""

    def post_backward(self, closure_loss):
        for parameter in self.lightning_module.parameters():
            distributed.all_reduce(parameter.grad.host.div_(self.world_size))

    def barrier(self, *args, **options):
        self.broadcast(None)

    def broadcast(self, obj, src=0):
        parcel = [obj]
        if distributed.is_initialized():
            distributed.broadcast_object_list(parcel, src, device=HOST)
        return parcel[0]


def _gather_on_device(results, tensor, group=None):
    if not all(isinstance(each, OnDevice) for each in [tensor, *results]):
        raise RuntimeError("a collective got a tensor on the host")
    counts["collective"] += 1
    _all_gather([result.host for result in results], tensor.host, group)


def parts_for(options):
    """The accelerator and the strategy that take the place of those in a Trainer's options."""
    devices = options.get("devices", "auto")
    is_alone = options.get("strategy", "auto") == "auto" and devices in ("auto", 1)
    return {
        "accelerator": PretendAccelerator(),
        "strategy": SingleDeviceStrategy(DEVICE) if is_alone else PretendRanks(),
    }


def like_nccl():
    return mock.patch.object(distributed, "all_gather", _gather_on_device)
