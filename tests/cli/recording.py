"""A callback that lets a test see inside each process of a run."""

import shutil
from pathlib import Path

import torch
from pytorch_lightning import Callback


class Recording(Callback):
    """Writes each process's final state to `folder`, and a copy of the run as it was before the third epoch."""

    def __init__(self, folder: str):
        self.folder = Path(folder)

    def on_train_epoch_start(self, trainer, pl_module):
        if trainer.current_epoch == 2 and trainer.is_global_zero:
            shutil.copytree(self.folder / "run", self.folder / "halfway")

    def on_train_end(self, trainer, pl_module):
        tensors = {key: value for key, value in pl_module.state_dict().items() if torch.is_tensor(value)}
        torch.save(tensors, self.folder / f"rank{trainer.global_rank}.pt")


class WithObjectDefault(Callback):
    def __init__(self, device: torch.device | str = torch.device("cpu")):  # noqa: B008
        assert device == torch.device("cpu")


class Failing(Callback):
    def __init__(self, rank: int):
        self.rank = rank

    def on_train_start(self, trainer, pl_module):
        if trainer.global_rank == self.rank:
            raise OSError("this rank fails")
