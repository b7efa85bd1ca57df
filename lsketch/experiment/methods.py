"""The methods that a run can compare: each is a variation of the run's recipe, or a rule that needs no training."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from lsketch.data.base import MatrixData
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.evaluation.stopwatch import Stopwatch
from lsketch.matrices.matrix import Matrix
from lsketch.model import SketchModel
from lsketch.placement import rivals
from lsketch.placement.workers import Workers
from lsketch.sketch.base import Sketch
from lsketch.sketch.countsketch import CountSketch
from lsketch.training.learner import ValueLearner
from lsketch.training.pipeline import Recipe

Baseline = Literal[
    "greedy", "ivy19", "classical", "exact_svd", "column_sampling", "inner_product", "one_shot", "dense_pca", "pooled"
]

# The start of each trained baseline, and the rate that serves that start best on validation (benchmarks/accuracy.py).
_SEARCH_AND_RATE = {"greedy": ("greedy", 0.1), "ivy19": ("random", 0.3), "inner_product": ("inner_product", 0.1)}

# Each rule gets the shuffled training matrices, m and a generator.
_RULES: dict[str, Callable[[list[Matrix], int, np.random.Generator], Sketch]] = {
    "exact_svd": lambda matrices, size, rng: rivals.exact_svd_sketch(matrices[0], size),
    "column_sampling": lambda matrices, size, rng: rivals.column_sampling_sketch(matrices[0], size, rng),
    "one_shot": lambda matrices, size, rng: rivals.one_shot_sketch(matrices[0], size, rng),
    "dense_pca": rivals.dense_pca_sketch,
    "pooled": lambda matrices, size, rng: CountSketch.pooled(size, matrices[0].shape[0]),
}
_ONE_SHOT_DRAWS = 8  # it depends much on its one matrix, so validation picks the best of several


def recipe_of(name: str, recipe: Recipe) -> Recipe | None:
    """How a method is trained, with the same sizes and steps as the run's own. None for one that is not trained."""
    if name == "learned":
        return recipe
    if name not in _SEARCH_AND_RATE:
        return None
    method, rate = _SEARCH_AND_RATE[name]
    search = {**recipe.search, "method": method, "weighting": 0.0, "core": False, "coarse": False, "batch": 1}
    return Recipe({**recipe.model, "learning_rate": rate}, search, {"enabled": False}, recipe.epochs)


def classical_model(recipe: Recipe, shape: tuple[int, int], seed: int) -> SketchModel:
    """The random sketches that `ivy19` starts from."""
    return ValueLearner(**recipe.model, seed=seed, shape=shape).to_model()


def rule_model(name: str, recipe: Recipe, seed: int, data: MatrixData, team: Workers) -> SketchModel:
    """The sketches of an untrained method, with their validation error and the time that they took to build.

    The processes of `team` divide the validation matrices between them.
    """
    stopwatch = Stopwatch()
    classical = classical_model(recipe, data.shape, seed)
    rng = np.random.default_rng([seed, *name.encode()])
    sides = {"S": "left", "R": "right"} if classical.info["model"]["sides"] == "both" else {"S": "left"}

    def build() -> SketchModel:
        if name == "classical":
            return classical
        examples = data.draw(len(data.parts.train) if name == "dense_pca" else 1, rng)
        sketches = {
            letter: _RULES[name]([example.oriented(side) for example in examples], classical.sketch_size, rng)
            for letter, side in sides.items()
        }
        return SketchModel(replace(classical.sketches, **sketches), classical.rank, seed, classical.info)

    candidates = [build() for _ in range(_ONE_SHOT_DRAWS if name == "one_shot" else 1)]
    seconds = 0.0 if name == "classical" else stopwatch.lap()
    scorer = Scorer(data.examples, data.validation, Solver(), team)
    error, model = min(((scorer(model).error, model) for model in candidates), key=lambda pair: pair[0])
    model.info.update(history=[error], train_seconds=seconds, data=data.describe())
    return model
