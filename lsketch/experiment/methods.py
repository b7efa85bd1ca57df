"""The methods that a run can compare: each is the run's config with other keys, or a rule that needs no training."""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping, GradientAccumulationScheduler, Timer

from lsketch.baselines import Baseline, Cosines, FrequentDirections, LearnedFrequentDirections, Tucker
from lsketch.data.base import MatrixData
from lsketch.errors import InputError, MissingFileError
from lsketch.evaluation.metrics import Stopwatch
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.formats.failures import reading
from lsketch.formats.kinds.arrays import MatrixReader
from lsketch.model import SketchModel, load
from lsketch.operators.matrix import Matrix
from lsketch.placement import rivals
from lsketch.placement.workers import Workers
from lsketch.sketch.base import Sketch
from lsketch.sketch.countsketch import CountSketch, as_sketch
from lsketch.sketch.loss import Objective, is_proxy_loss
from lsketch.training.hosting import ordinary_interrupts, quiet_lightning
from lsketch.training.job import ALONE, Job
from lsketch.training.learner import ValueLearner
from lsketch.training.options import DEFAULT_RATE
from lsketch.training.pipeline import Config, build, overridden, recipe_of
from lsketch.training.sizing import Budget, Candidates, OnePassValidation, Sizes, four
from lsketch.training.stages import further_stages, require_room

_MATRIX_SUFFIXES = (".npz", ".npy", ".mat", ".mtx", ".csv")
_FORMS = f"Give an lsketch checkpoint, or a sparse or dense matrix in one of: {', '.join(_MATRIX_SUFFIXES)}."


def _as_published(search: str, learning_rate: float) -> Config:
    return {
        "search": {"method": search, "weighting": 0.0, "batch": 1, "core": False, "coarse": False},
        "refinement": {"enabled": False},
        "model": {"learning_rate": learning_rate, "nonzeros": 1},
        "optimizer": None,
        "lr_scheduler": None,
    }


# The keys in which each trained baseline differs from the run. Validation chose the rates (benchmarks.accuracy).
TRAINED = {
    "greedy": _as_published("greedy", 0.1),
    "ivy19": _as_published("random", 0.3),
    "inner_product": _as_published("inner_product", 0.1),
}

# Each rule gets some shuffled training matrices, k, m and a generator.
_RULES: dict[str, Callable[[list[Matrix], int, int, np.random.Generator], Sketch]] = {
    "exact_svd": lambda matrices, _, size, rng: rivals.exact_svd_sketch(matrices[0], size),
    "column_sampling": lambda matrices, _, size, rng: rivals.column_sampling_sketch(matrices[0], size, rng),
    "one_shot": lambda matrices, _, size, rng: rivals.one_shot_sketch(matrices[0], size, rng),
    "few_shot_sgd": rivals.few_shot_sketch,
    "dense_pca": lambda matrices, _, size, rng: rivals.dense_pca_sketch(matrices, size, rng),
    "pooled": lambda matrices, _, size, rng: CountSketch.pooled(size, matrices[0].shape[0]),
    "gaussian": lambda matrices, _, size, rng: rivals.gaussian_sketch(size, matrices[0].shape[0], rng),
}
_MATRICES = {"few_shot_sgd": 3, "dense_pca": sys.maxsize}  # the other rules get one
_COSTLY_RULES = ("exact_svd", "few_shot_sgd", "dense_pca")  # the others always make R too
_ONE_SHOT_DRAWS = 8  # it depends much on its one matrix, so validation picks the best of several
ALGORITHMS: dict[str, type[Baseline]] = {
    "tucker": Tucker,
    "cosines": Cosines,
    "frequent_directions": FrequentDirections,
    "learned_frequent_directions": LearnedFrequentDirections,
}
RULES = ("classical", *_RULES, *ALGORITHMS)
BUILT_IN = (*TRAINED, *RULES)
_BUDGETS = (EarlyStopping, Timer, GradientAccumulationScheduler)  # a fair comparison gives every method these


def is_trained(name: str, keys: Config) -> bool:
    return name not in RULES and not {"sketch", "class_path"} & keys.keys()


def is_algorithm(name: str, keys: Config) -> bool:
    """Tell whether a method is a `Baseline`, which has no sketch."""
    return name in ALGORITHMS or "class_path" in keys


def made_algorithm(name: str, config: Config, keys: Config, instantiate: Callable[[Config], Config]) -> Baseline:
    parts = instantiate({"model": config["model"], "baseline": keys or None})
    if config.get("task", "lra") != "lra" or other_objective(parts):
        raise InputError(f"The baseline {name} gives low-rank factors, so it suits neither k-means nor an objective.")
    return parts["baseline"] or ALGORITHMS[name]()


def is_one_pass(config: Config) -> bool:
    return config.get("task", "lra") == "lra" and config.get("passes") == 1


def imported_class(class_path: str) -> type:
    """Find a class without importing anything. One that is not imported yet is just an `object`."""
    module, _, name = class_path.rpartition(".")
    found = getattr(sys.modules.get(module), name, None)
    return found if isinstance(found, type) else object


def config_of(name: str, config: Config, keys: Config, was_stopped: bool = False) -> Config:
    """Give a method's config: the run's, without the sketches that its table does not use, and with its own `keys`.

    If a callback of the run's own has stopped its training early, that is a rule which holds for every method.
    """
    if name == "learned":
        return config
    config = overridden(config, {"search": {"coarse": False}})
    model = config["model"]
    if is_trained(name, keys) and not is_one_pass(config):
        model["accumulator_size"] = None
    if not model.get("accumulator_size"):
        config["search"]["core"] = False  # all methods share the run's V
        if not is_one_pass(config) and (is_trained(name, keys) or name in _COSTLY_RULES):
            model["sides"] = "left"
    if not was_stopped and (callbacks := config["trainer"].get("callbacks")):
        is_budget = [issubclass(imported_class(entry["class_path"]), _BUDGETS) for entry in callbacks]
        config["trainer"]["callbacks"] = list(compress(callbacks, is_budget))
    config = overridden(config, TRAINED.get(name, {}))
    if keys.get("optimizer"):
        config["model"]["learning_rate"] = DEFAULT_RATE
    return overridden(config, recipe_of(keys))


def other_objective(config: Config) -> Objective | None:
    """Give the objective of a config whose classes are instantiated, unless that is the proxy loss."""
    objective = config["model"].get("objective")
    return None if is_proxy_loss(objective, config["model"]["rank"]) else objective


class _Ready(Exception):
    """A Trainer has made its optimizer and scheduler."""


class _StopWhenReady(Callback):
    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        raise _Ready


def check_method(
    name: str,
    config: Config,
    keys: Config,
    instantiate: Callable[[Config], Config],
    data: MatrixData | None = None,
    is_resumed: bool = False,
) -> None:
    """Refuse now what would fail only once the work has begun. Without `data`, this checks the options alone."""
    try:
        if data and "sketch" in keys:
            read_sketches(Path(keys["sketch"]), data.shape, classical_model(config, data.shape).sketch_size)
        if is_algorithm(name, keys):
            made_algorithm(name, config, keys, instantiate)
        elif data and not (is_trained(name, keys) or is_resumed) and config["model"].get("accumulator_size"):
            Budget(data.shape, config["model"]).sketch_sizes()
        if not is_trained(name, keys):
            return
        parts = instantiate(config_of(name, config, keys))
        if parts.get("optimizer") and "learning_rate" in keys.get("model", {}):
            raise InputError("model.learning_rate has no effect on an optimizer. Add optimizer: null.")
        learner, trainer = build(parts, Job(ALONE))
        learner.trainer = trainer
        further_stages(learner)
        if data:
            learner.build(data.shape)
        if data and learner.share and not is_resumed:
            require_room(learner, data)
        if data and (parts.get("optimizer") or parts.get("lr_scheduler")):  # which only a Trainer can make
            bare = overridden(parts, {"trainer": {"callbacks": None, "profiler": None}})
            learner, trainer = build(bare, Job(ALONE), [_StopWhenReady()])
            with quiet_lightning(), ordinary_interrupts(), contextlib.suppress(_Ready):
                trainer.fit(learner, datamodule=data)
    except ValueError as error:
        raise InputError(f"{'' if name == 'learned' else f'In the baseline {name}: '}{error}") from error


def classical_model(config: Config, shape: tuple[int, int]) -> SketchModel:
    """Draw the random sketches that `ivy19` starts from."""
    options = config["model"] | {"objective": None, "nonzeros": 1}
    return ValueLearner(**options, seed=config.get("seed", 0), shape=shape).to_model()


def rule_model(name: str, config: Config, data: MatrixData, team: Workers, file: Path | None = None) -> SketchModel:
    """The sketches of an untrained method, with their validation error and the time that they took to build.

    Those of a `file` are taken as they are. The processes of `team` divide the validation matrices between them.
    """
    stopwatch = Stopwatch()
    classical = classical_model(config, data.shape)
    rank = classical.rank
    rng = np.random.default_rng([classical.seed, *name.encode()])
    sides = {"S": "left", "R": "right"} if classical.info["model"]["sides"] == "both" else {"S": "left"}

    def draw() -> SketchModel:
        if config["model"].get("accumulator_size"):
            return _accumulator_model(name, classical, config["model"], data, team, rng, file)
        if name == "classical":
            return classical
        if file:
            sketches = read_sketches(file, data.shape, classical.sketch_size)
        else:
            examples = data.draw(_MATRICES.get(name, 1), rng)
            sketches = {
                letter: _RULES[name]([each.oriented(side) for each in examples], rank, classical.sketch_size, rng)
                for letter, side in sides.items()
            }
        return SketchModel(replace(classical.sketches, **sketches), rank, classical.seed, classical.info)

    candidates = [draw() for _ in range(_ONE_SHOT_DRAWS if name == "one_shot" else 1)]
    seconds = 0.0 if name == "classical" or file else stopwatch.lap()
    objective = other_objective(config)
    scorer = Scorer(data.examples, data.validation, Solver(), team, objective)
    error, model = min(((scorer(model).error, model) for model in candidates), key=lambda pair: pair[0])
    model.info.update({"history": [error], "train_seconds": seconds, "data": data.describe()})
    model.info["objective"] = type(objective).__name__ if objective else None
    return model


def _accumulator_model(
    name: str,
    classical: SketchModel,
    wanted: Config,
    data: MatrixData,
    team: Workers,
    rng: np.random.Generator,
    file: Path | None,
) -> SketchModel:
    """An untrained method at the sizes that suit it. V and W are random: Gaussian for `gaussian`, else classical."""
    options = classical.info["model"] | {size: wanted.get(size) for size in Sizes._fields}
    options |= {"sketch_size": classical.sketch_size} if file else {}
    random = Candidates(data, classical.rank, classical.seed, team)
    given = read_sketches(file, data.shape, classical.sketch_size) if file else {}
    examples = data.draw(_MATRICES.get(name, 1), rng)

    @cache
    def outer(side: str, size: int) -> Sketch:
        if name in _RULES:
            return _RULES[name]([example.oriented(side) for example in examples], classical.rank, size, rng)
        return given.get("S" if side == "left" else "R") or random.classical(side, size)

    @cache
    def core(side: str, size: int) -> Sketch:
        width = data.shape[side == "right"]
        is_gaussian = name == "gaussian" and size < width
        return rivals.gaussian_sketch(size, width, rng) if is_gaussian else random.random(side, size)

    validation = OnePassValidation(data, classical.rank, team)
    sizes, _ = validation.best_sizes(Budget(data.shape, options), lambda sizes: four(sizes, outer, core))
    sketches = team.agree(four(sizes, outer, core))
    info = classical.info | {"model": options | sizes._asdict(), "is_complex": data.examples.is_complex}
    info |= validation.calibration(sketches, options["accumulator_size"])
    return SketchModel(sketches, classical.rank, classical.seed, info)


def read_sketches(path: Path, shape: tuple[int, int], size: int) -> dict[str, Sketch]:
    """S, and from a checkpoint R too, for matrices of this shape."""
    if not path.is_file():
        raise MissingFileError(f"The sketch {path} does not exist. {_FORMS}")
    if path.suffix in _MATRIX_SUFFIXES:
        sketches: dict[str, Sketch] = {"S": as_sketch(_read_matrix(path), f"The sketch in {path}")}
    else:
        model = load(path)
        model.check_shape(shape, f"For {path}, the data")
        sketches = {"S": model.left, "R": model.right}
    if sketches["S"].shape != (size, shape[0]):
        raise InputError(
            f"The sketch in {path} has shape {sketches['S'].shape}, and this run compares sketches of shape "
            f"{(size, shape[0])}. Transpose it, or make it for these matrices and set model.sketch_size to its rows."
        )
    return sketches


def _read_matrix(path: Path) -> Any:
    """A .npz file may also hold a CountSketch's `positions` and `values`, and perhaps its `size`."""
    if path.suffix == ".npz":
        with reading(path, "a sketch", _FORMS), np.load(path) as stored:
            if "positions" in stored:
                positions = stored["positions"]
                return CountSketch(positions, stored["values"], int(stored.get("size", positions.max() + 1)))
    found = [matrix for _, matrix in MatrixReader(path=str(path)).each([])]
    if len(found) != 1:
        raise InputError(f"{path} holds {len(found)} matrices. Save the one sketch alone.")
    is_mostly_zero = not scipy.sparse.issparse(found[0]) and np.mean(np.asarray(found[0]) == 0) >= 0.5
    return scipy.sparse.csr_array(np.asarray(found[0])) if is_mostly_zero else found[0]
