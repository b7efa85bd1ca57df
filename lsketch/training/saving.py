"""Writing checkpoints at the points that a run can resume from."""

from pathlib import Path
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins import CheckpointIO

from lsketch import checkpoint
from lsketch.training.hosting import learner_of


class RunCheckpoints(Checkpoint):
    """Writes `last` after each search and each epoch, and `best` (if given) whenever a kept sketch changes."""

    def __init__(self, last: Path, best: Path | None) -> None:
        self.last = last
        self.best = best

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, content: dict[str, Any]) -> None:
        content["should_stop"] = trainer.should_stop  # Lightning forgets it, and would go on after early stopping

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, content: dict[str, Any]) -> None:
        trainer.should_stop = bool(content.get("should_stop"))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if learner_of(pl_module).improved:
            self.save_best(trainer)
        trainer.save_checkpoint(self.last, weights_only=False)

    def save_best(self, trainer: Trainer) -> None:
        if self.best is not None:
            trainer.save_checkpoint(self.best, weights_only=True)


def save_progress(trainer: Trainer, learner: LightningModule) -> None:
    """Record a finished search, if this Trainer writes a run's checkpoints."""
    learner_of(learner).count_time()
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, RunCheckpoints):
            trainer.save_checkpoint(callback.last, weights_only=False)


class SafeCheckpoints(CheckpointIO):
    """Atomic writes beside the target, and reads that cannot run code."""

    def save_checkpoint(self, content: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        checkpoint.write(path, content)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> dict[str, Any]:
        return checkpoint.read(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
