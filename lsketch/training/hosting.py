"""What the learner and its callbacks need in order to work in a Trainer of the user's own."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger
from torch import Tensor

from lsketch import threads
from lsketch.data.adapter import LoaderData, matrices_in
from lsketch.data.base import MatrixData
from lsketch.data.examples import Example, Examples
from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.operators.convert import as_matrix
from lsketch.operators.missing import Fill
from lsketch.precision import full_precision

_HALVES = (torch.float16, torch.bfloat16)


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """Undo a Trainer's `precision` and TF32: errors are small differences of squared norms, which they would lose."""
    default = torch.get_default_dtype()
    with contextlib.ExitStack() as stack:
        for kind in ("cpu", "cuda"):
            stack.enter_context(full_precision(torch.device(kind)))
        if default in _HALVES:
            torch.set_default_dtype(torch.float32)
            stack.callback(torch.set_default_dtype, default)
        stack.enter_context(threads.alone())
        yield


def without_halving(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A module's conversion that still moves tensors, but leaves their precision if it would halve it."""
    return lambda tensor: tensor.to(new.device) if (new := convert(tensor)).dtype in _HALVES else new


def training_data(trainer: Trainer) -> MatrixData:
    """The matrices that the Trainer is to fit on, whether it has a DataModule or loaders."""
    module = getattr(trainer, "datamodule", None)
    if isinstance(module, MatrixData):
        return module
    # Lightning's public `train_dataloader` is still None when the search needs the matrices.
    sources = trainer.fit_loop._data_source, trainer.fit_loop.epoch_loop.val_loop._data_source
    loaders = [source.dataloader() if source.is_defined() else None for source in sources]
    return LoaderData([*loaders, None], type(module).__name__ if module else "the given loaders", module)


def is_examples(batch: Any) -> bool:
    return isinstance(batch, list) and all(isinstance(item, Example) for item in batch)


def examples_in(batch: Any, trainer: Trainer) -> list[Example]:
    """A batch of any loader, checked and scaled."""
    if is_examples(batch):
        return batch
    matrices = matrices_in(batch)
    _refuse_rounded(matrices[0], trainer)
    examples = Examples(Collection(matrices, [str(at) for at in range(len(matrices))], "a loader's batch"))
    examples.stand_in_entries = 0  # one use would not repay them
    return examples.__getitems__(range(len(matrices)))


def to_predict(batch: Any, module: LightningModule, fill: Fill) -> Any:
    """A DataModule's matrix in its own scale, or a DataLoader's batch without its labels."""
    if is_examples(batch):
        return as_matrix(batch[0].owner.collection[batch[0].index], fill=fill).to(module.device)
    dimensions = [getattr(part, "ndim", 0) for part in batch] if isinstance(batch, list | tuple) else []
    batch = batch[0] if dimensions and dimensions[0] >= 2 and set(dimensions) != {2} else batch
    _refuse_rounded(batch, module.trainer)
    return matrices_in(batch) if isinstance(batch, Mapping) or getattr(batch, "ndim", 0) == 4 else batch


def _refuse_rounded(matrix: Any, trainer: Trainer) -> None:
    if trainer.precision in ("16-true", "bf16-true") and getattr(matrix, "dtype", None) in _HALVES:
        raise InputError(
            f"With precision={trainer.precision!r} the Trainer rounds a DataLoader's matrices on their way. "
            "Give it datamodule=lsketch.MemoryData(matrices), or another precision."
        )


def is_spawned(trainer: Trainer) -> bool:
    """Whether this is a worker of `ddp_spawn` or `ddp_notebook`, whose parent gets only a `state_dict` back."""
    return getattr(trainer.strategy, "_start_method", "popen") != "popen"


def as_tensor(values: dict[str, Any]) -> Tensor:
    return torch.tensor(list(json.dumps(values).encode()), dtype=torch.uint8, device="cpu")


def from_tensor(tensor: Tensor) -> dict[str, Any]:
    return json.loads(bytes(tensor.tolist()))


def log_metrics(trainer: Trainer, metrics: dict[str, float], step: int) -> None:
    for logger in trainer.loggers if trainer.is_global_zero else ():
        logger.log_metrics(metrics, step=step)


def log_curve(trainer: Trainer, label: str, epoch: int, error: float) -> None:
    """A point of the validation curve, which unlike `val_error` begins before the first step."""
    key = f"val_error/{label}"
    for logger in trainer.loggers if trainer.is_global_zero else ():
        if isinstance(logger, WandbLogger):
            logger.experiment.define_metric(key, step_metric="epoch")
    log_metrics(trainer, {"epoch": epoch, key: error}, trainer.global_step)
