"""The "trainer." options: Lightning's own, but for those that a comparison cannot honour."""

import copy
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.loggers import CSVLogger, Logger
from pytorch_lightning.profilers import Profiler

from lsketch.cli.options import Parser
from lsketch.errors import InputError
from lsketch.training.classes import FromConfig
from lsketch.training.job import Job, TrainerOptions
from lsketch.training.pipeline import TRAINING_ARGUMENTS

_OURS = {field.name for field in fields(TrainerOptions)}
_EACH_EPOCH = "each epoch's checkpoint holds the sketch that the whole validation part chose. Set model.steps_per_epoch"
# The values that change nothing, and why no other can work.
_UNUSABLE: dict[str, tuple[tuple[Any, ...], str]] = {
    "precision": ((32, "32", "32-true"), "the errors are small differences, so each matrix keeps its own precision"),
    "check_val_every_n_epoch": ((1,), _EACH_EPOCH),
    "val_check_interval": ((), _EACH_EPOCH),
    "limit_val_batches": ((), "all validation matrices choose the kept sketch. Make that part of the data smaller"),
    "limit_test_batches": ((), "every method is scored on the whole test part. Make that part of the data smaller"),
    "limit_predict_batches": ((), "this command does not predict. `lsketch apply` does"),
    "enable_checkpointing": ((True,), "the checkpoints are a run's result. trainer.fast_dev_run keeps nothing"),
    "barebones": ((False,), "it turns off the checkpoints, which are a run's result"),
    "plugins": ((), "the run chooses its cluster environment and writes its checkpoints. Use a Trainer of your own"),
    "sync_batchnorm": ((False,), "a sketch has no batch normalisation"),
    "use_distributed_sampler": ((True,), "lsketch's loaders divide the matrices between the processes themselves"),
    "reload_dataloaders_every_n_epochs": ((0,), "all methods and epochs draw from the same matrices"),
    "enable_autolog_hparams": ((True,), "the loggers get the run's whole config, once"),
    "model_registry": ((), "the best checkpoint goes to the run directory, and with wandb.log_model to W&B"),
}


def from_config(entry: dict[str, Any], kind: Any) -> FromConfig:
    """The class that a config's entry names, which must be of this kind."""

    def make() -> Any:
        parser = Parser()
        parser.add_argument("--entry", type=kind).sub_add_kwargs = {"fail_untyped": False}
        return parser.instantiate(parser.parse_object({"entry": copy.deepcopy(entry)})).entry

    return FromConfig.of(entry, make)


def declare_trainer(parser: Parser, skip: Collection[str] = ()) -> None:
    parser.add_class_arguments(TrainerOptions, "trainer", skip=set(skip), instantiate=False)
    parser.add_class_arguments(Trainer, "trainer", as_group=False, skip={*_OURS, *skip}, instantiate=False)
    for action in parser._actions:
        if action.dest.startswith("trainer.") and (unusable := _UNUSABLE.get(action.dest.removeprefix("trainer."))):
            action.help = f"It cannot be changed here: {unusable[1]}."


def drop_unusable(options: dict[str, Any]) -> None:
    for name, (harmless, reason) in _UNUSABLE.items():
        if (value := options.pop(name, None)) is not None and value not in harmless:
            raise InputError(f"trainer.{name} cannot be {value} here: {reason}.")


def job_of(options: dict[str, Any]) -> Job:
    """The options that change what is learned are not the job's, but the recipe's."""
    ours = {name: options[name] for name in (_OURS & options.keys()) - {"callbacks"}}
    others = options.keys() - {*_OURS, *TRAINING_ARGUMENTS, "logger"}
    arguments = {name: options[name] for name in others if options[name] is not None}
    if isinstance(arguments.get("profiler"), dict):
        arguments["profiler"] = from_config(arguments["profiler"], Profiler)
    return Job(TrainerOptions(**ours), **arguments)


def loggers_of(options: dict[str, Any], folder: Path) -> list[Logger]:
    given = options.get("logger")
    if not given or options.get("fast_dev_run"):
        return []
    if given is True:
        return [CSVLogger(folder)]
    return [from_config(entry, Logger).make() for entry in (given if isinstance(given, list) else [given])]
