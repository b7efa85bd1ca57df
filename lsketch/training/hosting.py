"""What the learner and its callbacks need in order to work in a Trainer of the user's own."""

import contextlib
import json
from collections.abc import Callable, Iterator
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from lsketch import threads
from lsketch.data.base import MatrixData
from lsketch.data.examples import Example
from lsketch.errors import InputError
from lsketch.matrices.convert import as_matrix
from lsketch.matrices.missing import Fill

_HALVES = (torch.float16, torch.bfloat16)
_NEEDS_DATAMODULE = (
    "Give the Trainer one of lsketch's DataModules. For your own arrays or torch Dataset: "
    "trainer.fit(learner, datamodule=lsketch.MemoryData(matrices))."
)


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """Undo a Trainer's `precision`: errors are small differences of energies, and half precision has none left."""
    default = torch.get_default_dtype()
    with contextlib.ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if default in _HALVES:
            torch.set_default_dtype(torch.float32)
            stack.callback(torch.set_default_dtype, default)
        stack.enter_context(threads.alone())
        yield


def without_halving(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A module's conversion that still moves tensors, but leaves their precision if it would halve it."""
    return lambda tensor: tensor.to(new.device) if (new := convert(tensor)).dtype in _HALVES else new


def data_of(trainer: Trainer) -> MatrixData:
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, MatrixData):
        raise InputError(_NEEDS_DATAMODULE)
    return data


def is_examples(batch: Any) -> bool:
    return isinstance(batch, list) and all(isinstance(item, Example) for item in batch)


def examples_in(batch: Any) -> list[Example]:
    if not is_examples(batch):
        raise InputError(_NEEDS_DATAMODULE)
    return batch


def matrices_in(batch: Any, module: LightningModule, fill: Fill) -> Any:
    """A DataModule's matrix in its own scale, or a DataLoader's batch without its labels."""
    if is_examples(batch):
        return as_matrix(batch[0].owner.collection[batch[0].index], fill=fill).to(module.device)
    precision = module.trainer.precision
    dimensions = [getattr(part, "ndim", 0) for part in batch] if isinstance(batch, list | tuple) else []
    batch = batch[0] if dimensions and dimensions[0] >= 2 and set(dimensions) != {2} else batch
    if precision in ("16-true", "bf16-true") and getattr(batch, "dtype", None) in _HALVES:
        raise InputError(
            f"With precision={precision!r} the Trainer rounds a DataLoader's matrices on their way. "
            "Predict with datamodule=lsketch.MemoryData(matrices), or with another precision."
        )
    return batch


def is_spawned(trainer: Trainer) -> bool:
    """Whether this is a worker of `ddp_spawn` or `ddp_notebook`, whose parent gets only a `state_dict` back."""
    return getattr(trainer.strategy, "_start_method", "popen") != "popen"


def as_tensor(values: dict[str, Any]) -> Tensor:
    return torch.tensor(list(json.dumps(values).encode()), dtype=torch.uint8, device="cpu")


def from_tensor(tensor: Tensor) -> dict[str, Any]:
    return json.loads(bytes(tensor.tolist()))


def log_curve(trainer: Trainer, epoch: int, error: float) -> None:
    """Give the Trainer's loggers a point of the validation curve, under the names that `lsketch train` uses."""
    for logger in trainer.loggers if trainer.is_global_zero else ():
        if define := getattr(getattr(logger, "experiment", None), "define_metric", None):  # W&B
            define("val_error/learned", step_metric="epoch")
        logger.log_metrics({"epoch": epoch, "val_error/learned": error}, step=trainer.global_step)
