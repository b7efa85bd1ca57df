"""From a config to a trained sketch: search, then value epochs with refinement between them."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from lsketch import threads
from lsketch.data.base import MatrixData
from lsketch.errors import InputError, require_integer
from lsketch.model import SketchModel, load
from lsketch.precision import full_precision
from lsketch.training.hosting import (
    OWN_LABEL,
    EpochBar,
    RunCheckpoints,
    log_curve,
    ordinary_interrupts,
    quiet_lightning,
)
from lsketch.training.job import Job
from lsketch.training.learner import ValueLearner
from lsketch.training.refinement import Refinement
from lsketch.training.search import PositionSearch

Config = dict[str, Any]  # has the keys of config.yaml. One that is left out has its default.

DEFAULT_EPOCHS = 50
# The keys that decide what is learned, besides the data and the seed.
METHOD_KEYS = ("model", "search", "refinement", "optimizer", "lr_scheduler")
METHOD_TRAINER_KEYS = (
    *("max_epochs", "min_epochs", "max_steps", "min_steps", "max_time", "limit_train_batches", "overfit_batches"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "callbacks"),
)
_SECTIONS = ("model", "search", "refinement", "trainer")


def overridden(config: Config, keys: Config) -> Config:
    """Merge `keys` into a copy of the config. A class is replaced whole."""
    sections = {name: config.get(name, {}) | keys.get(name, {}) for name in _SECTIONS}
    return config | keys | sections


def recipe_of(config: Config) -> Config:
    """Give the keys that decide what is learned, as plain values in which an object is the name of its class."""
    recipe = {name: config[name] for name in METHOD_KEYS if name in config}
    recipe["trainer"] = {
        name: value for name, value in config.get("trainer", {}).items() if name in METHOD_TRAINER_KEYS
    }
    named = json.dumps(
        recipe, default=lambda part: {"class_path": f"{type(part).__module__}.{type(part).__qualname__}"}
    )
    return json.loads(named)


def build(config: Config, job: Job, callbacks: Sequence[Callback] = ()) -> tuple[ValueLearner, Trainer]:
    """Make the learner and its Trainer from a config whose classes are instantiated. Their constructors check it."""
    config = overridden({"seed": 0, "trainer": {"max_epochs": DEFAULT_EPOCHS}}, config)
    require_integer("The number of epochs", config["trainer"]["max_epochs"], 0)
    learner = ValueLearner(
        **config["model"],
        seed=config["seed"],
        optimizer=config.get("optimizer"),
        lr_scheduler=config.get("lr_scheduler"),
    )
    given = config["trainer"].get("callbacks") or []
    if staged := [each for each in given if isinstance(each, PositionSearch | Refinement)]:
        raise InputError(
            f"trainer.callbacks holds {type(staged[0]).__name__}, but the run has that stage already. Set it up with "
            "the keys of search and refinement: search.method takes a subclass of lsketch.Placement."
        )
    callbacks = [*callbacks, PositionSearch(**config["search"]), Refinement(**config["refinement"]), *given]
    has_bar = any(isinstance(each, ProgressBar) for each in given)
    if config["trainer"].get("enable_progress_bar") and job.leads and not has_bar:
        callbacks.append(EpochBar())
    return learner, job.trainer(config["trainer"], callbacks)


def train_sketch(
    config: Config,
    data: MatrixData,
    job: Job,
    *,
    instantiate: Callable[[Config], Config] = dict,
    label: str = OWN_LABEL,
    checkpoints: RunCheckpoints | None = None,
    info: Any = (),
) -> SketchModel:
    """Train on every process of `job`, going on from `checkpoints.last` if that exists.

    Args:
        instantiate: replaces each `class_path` of a config with a new object.
        label: names the method in progress bars and logs.
        info: goes into the checkpoints.
    """
    last = checkpoints.last if checkpoints and job.broadcast(checkpoints.last.exists()) else None
    # The caller may be anywhere: under no_grad, inference_mode, autocast or TF32.
    with torch.inference_mode(False), torch.enable_grad(), full_precision(torch.device(job.accelerator)):
        learner, trainer = build(instantiate(config), job, [checkpoints] if checkpoints else [])
        learner.label = label
        learner.is_resumed = last is not None
        learner.info.update(info)
        learner.info["recipe"] = recipe_of(config)
        for epoch, error in enumerate(load(last).info["history"] if last else []):  # a logger may have lost them
            log_curve(trainer, label, epoch, error)
        with quiet_lightning(), ordinary_interrupts(), threads.alone():
            try:
                trainer.fit(learner, datamodule=data, ckpt_path=last)
            except MisconfigurationException as error:
                raise InputError(f"Lightning refuses these options: {error}") from error
            learner.info["stopped_early"] = trainer.should_stop
            if checkpoints:
                checkpoints.save_best(trainer)
        return learner.to_model()
