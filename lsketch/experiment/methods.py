"""The methods that a run can compare: each is a variation of the run's recipe, or a rule that needs no training."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from lsketch.data.base import MatrixData
from lsketch.errors import InputError
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.evaluation.stopwatch import Stopwatch
from lsketch.experiment.outside import read_sketches
from lsketch.model import SketchModel
from lsketch.operators.matrix import Matrix
from lsketch.placement import rivals
from lsketch.placement.workers import Workers
from lsketch.sketch.base import Sketch
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.objective import Objective, is_proxy_loss
from lsketch.training.classes import instance
from lsketch.training.job import Job
from lsketch.training.learner import ValueLearner
from lsketch.training.pipeline import Recipe
from lsketch.training.sizing import Budget, Candidates, OnePassValidation, four

Keys = Mapping[str, Any]  # as in a config

Baseline = Literal[
    "greedy",
    "ivy19",
    "classical",
    "exact_svd",
    "column_sampling",
    "inner_product",
    "one_shot",
    "dense_pca",
    "pooled",
    "gaussian",
]

BUILT_IN: tuple[str, ...] = get_args(Baseline)


def _as_published(search: str, learning_rate: float) -> Keys:
    return {
        "search": {"method": search, "weighting": 0.0, "batch": 1, "core": False, "coarse": False},
        "refinement": {"enabled": False},
        "model": {"learning_rate": learning_rate},
        "optimizer": None,
        "lr_scheduler": None,
    }


# The keys in which each trained baseline differs from the run. Validation chose the rates (benchmarks.accuracy).
TRAINED = {
    "greedy": _as_published("greedy", 0.1),
    "ivy19": _as_published("random", 0.3),
    "inner_product": _as_published("inner_product", 0.1),
}
RULES = [name for name in BUILT_IN if name not in TRAINED]

# Each rule gets the shuffled training matrices, m and a generator.
_RULES: dict[str, Callable[[list[Matrix], int, np.random.Generator], Sketch]] = {
    "exact_svd": lambda matrices, size, rng: rivals.exact_svd_sketch(matrices[0], size),
    "column_sampling": lambda matrices, size, rng: rivals.column_sampling_sketch(matrices[0], size, rng),
    "one_shot": lambda matrices, size, rng: rivals.one_shot_sketch(matrices[0], size, rng),
    "dense_pca": rivals.dense_pca_sketch,
    "pooled": lambda matrices, size, rng: CountSketch.pooled(size, matrices[0].shape[0]),
    "gaussian": lambda matrices, size, rng: rivals.gaussian_sketch(size, matrices[0].shape[0], rng),
}
_ONE_SHOT_DRAWS = 8  # it depends much on its one matrix, so validation picks the best of several


def overridden(recipe: Recipe, keys: Keys) -> Recipe:
    model = {**recipe.model, **{name: keys[name] for name in ("optimizer", "lr_scheduler") if name in keys}}
    if keys.get("optimizer"):
        model.pop("learning_rate", None)
    trainer = {**recipe.trainer, **keys.get("trainer", {})}
    return Recipe(
        {**model, **keys.get("model", {})},
        {**recipe.search, **keys.get("search", {})},
        {**recipe.refinement, **keys.get("refinement", {})},
        trainer.pop("max_epochs", recipe.epochs),
        trainer,
    )


def recipe_of(name: str, recipe: Recipe, keys: Keys | None = None) -> Recipe | None:
    """How a method is trained: as the run's own, but for its `keys`. None for one that is not trained."""
    if name == "learned":
        return recipe
    if not (name in TRAINED or keys) or "sketch" in (keys or {}):
        return None
    inherited = overridden(recipe, {"trainer": {"own_callbacks": []}})
    return overridden(overridden(inherited, TRAINED.get(name, {})), keys or {})


def other_objective(recipe: Recipe) -> Objective | None:
    """The recipe's objective, unless that is the proxy loss."""
    objective = instance(recipe.model.get("objective"))
    return None if is_proxy_loss(objective, recipe.model["rank"]) else objective


def check_methods(
    names: Sequence[str], definitions: Mapping[str, Keys], recipe: Recipe, shape: tuple[int, int], job: Job
) -> None:
    """Refuse now what would fail only once the earlier methods have been trained."""
    for name in ["learned", *(name for name in names if name in definitions)]:
        keys = definitions.get(name, {})
        try:
            if own := recipe_of(name, recipe, keys):
                if own.model.get("optimizer") and "learning_rate" in keys.get("model", {}):
                    raise InputError("model.learning_rate has no effect on an optimizer. Add optimizer: null.")
                learner = own.parts(0)[0]
                learner.build(shape)
                learner.configure_optimizers()
                job.trainer(own.epochs, own.callbacks(), **own.arguments())
            else:
                read_sketches(Path(keys["sketch"]), shape, classical_model(recipe, shape, 0).sketch_size)
        except ValueError as error:
            raise InputError(f"{'' if name == 'learned' else f'In the baseline {name}: '}{error}") from error


def classical_model(recipe: Recipe, shape: tuple[int, int], seed: int) -> SketchModel:
    """The random sketches that `ivy19` starts from."""
    sizes = {key: value for key, value in recipe.model.items() if key not in ("objective", "optimizer", "lr_scheduler")}
    return ValueLearner(**sizes, seed=seed, shape=shape).to_model()


def rule_model(
    name: str, recipe: Recipe, seed: int, data: MatrixData, team: Workers, file: Path | None = None
) -> SketchModel:
    """The sketches of an untrained method, with their validation error and the time that they took to build.

    Those of a `file` are taken as they are. The processes of `team` divide the validation matrices between them.
    """
    stopwatch = Stopwatch()
    classical = classical_model(recipe, data.shape, seed)
    rng = np.random.default_rng([seed, *name.encode()])
    sides = {"S": "left", "R": "right"} if classical.info["model"]["sides"] == "both" else {"S": "left"}

    def build() -> SketchModel:
        if recipe.model.get("accumulator_size"):
            return _accumulator_model(name, classical, data, team, rng, file)
        if name == "classical":
            return classical
        if file:
            sketches = read_sketches(file, data.shape, classical.sketch_size)
        else:
            examples = data.draw(len(data.parts.train) if name == "dense_pca" else 1, rng)
            sketches = {
                letter: _RULES[name]([example.oriented(side) for example in examples], classical.sketch_size, rng)
                for letter, side in sides.items()
            }
        return SketchModel(replace(classical.sketches, **sketches), classical.rank, seed, classical.info)

    candidates = [build() for _ in range(_ONE_SHOT_DRAWS if name == "one_shot" else 1)]
    seconds = 0.0 if name == "classical" or file else stopwatch.lap()
    objective = other_objective(recipe)
    scorer = Scorer(data.examples, data.validation, Solver(), team, objective)
    error, model = min(((scorer(model).error, model) for model in candidates), key=lambda pair: pair[0])
    model.info.update(history=[error], train_seconds=seconds, data=data.describe())
    model.info["objective"] = objective and type(objective).__name__
    return model


def _accumulator_model(
    name: str, classical: SketchModel, data: MatrixData, team: Workers, rng: np.random.Generator, file: Path | None
) -> SketchModel:
    """An untrained method at the sizes that suit it. V and W are random: Gaussian for `gaussian`, else classical."""
    options = classical.info["model"] | ({"sketch_size": classical.sketch_size} if file else {})
    random = Candidates(data, classical.rank, classical.seed, team)
    given = read_sketches(file, data.shape, classical.sketch_size) if file else {}
    examples = data.draw(len(data.parts.train) if name == "dense_pca" else 1, rng)

    @cache
    def outer(side: str, size: int) -> Sketch:
        if name in _RULES:
            return _RULES[name]([example.oriented(side) for example in examples], size, rng)
        return given.get("S" if side == "left" else "R") or random.classical(side, size)

    @cache
    def core(side: str, size: int) -> Sketch:
        width = data.shape[side == "right"]
        is_gaussian = name == "gaussian" and size < width
        return rivals.gaussian_sketch(size, width, rng) if is_gaussian else random.random(side, size)

    validation = OnePassValidation(data, classical.rank, team)
    sizes = validation.best_sizes(Budget(data.shape, options), lambda sizes: four(sizes, outer, core))
    sketches = team.agree(four(sizes, outer, core))
    info = classical.info | {"model": options | sizes._asdict(), "is_complex": data.examples.is_complex}
    info |= validation.calibration(sketches, options["accumulator_size"])
    return SketchModel(sketches, classical.rank, classical.seed, info)
