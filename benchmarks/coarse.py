"""What learning earns in the two-level solver: its error with a learned, a pooled and a random large sketch."""

from dataclasses import replace
from typing import Any

import numpy as np

from lsketch import CountSketch, SketchModel
from lsketch.data.base import MatrixData
from lsketch.evaluation.scoring import Scorer, Solver


def pooled_by_colour(size: int, n: int, channels: int) -> CountSketch:
    """Neighbouring rows of one colour share a bin."""
    channels, rows = max(channels, 1), np.arange(n)
    bins = size // channels
    positions = rows // channels * bins // (n // channels) * channels + rows % channels
    return CountSketch(positions, np.ones(n, np.float32), size)


def large_sketches(model: SketchModel, data: MatrixData) -> dict[str, Any]:
    """The unlearned ones start from random directions, and so get a second round on B."""
    (size, n), scorer = model.sketches.C.shape, Scorer(data.examples, data.parts.test, Solver(solver="two_level"))
    others = {
        "two-level, pooled": pooled_by_colour(size, n, data.collection.channels),
        "two-level, random": CountSketch.embedding(size, n, np.random.default_rng(model.seed)),
    }
    scores = {"two-level, learned": scorer(model)}
    for name, C in others.items():
        scores[name] = scorer(SketchModel(replace(model.sketches, C=C.orthonormalised(), G=None), model.rank))
    scores["sketch, learned"] = scorer.using(Solver(solver="sketch"))(model)
    scores["default"] = scorer.using(Solver())(model)
    return {name: score._asdict() for name, score in scores.items()}
