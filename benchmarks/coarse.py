"""What learning earns in the two-level solver: its error with a learned, a pooled and a random large sketch."""

from typing import Any

import numpy as np

from benchmarks.common import QUICK, cpu_job
from lsketch import SketchModel
from lsketch.data.base import MatrixData
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.placement.workers import SOLO
from lsketch.training.pipeline import train_sketch
from lsketch.training.stages import learn_coarse

KINDS = {"learned": "clustered", "pooled": "pooled", "random": "random"}


def large_sketches(data: MatrixData, rank: int, seed: int) -> dict[str, Any]:
    """Each C gets a learned start G, so all do the same work. The quick recipe learns the same C as any other."""
    model = train_sketch({**QUICK, "seed": seed, "model": {"rank": rank, "sides": "left"}}, data, cpu_job())
    size, scorer = model.sketches.C.shape[0], Scorer(data.examples, data.parts.test, Solver(solver="two_level"))
    scores = {"default": scorer(model)}
    for name, kind in KINDS.items():
        rng = np.random.default_rng([seed, *b"coarse"])
        sketches, _ = learn_coarse(model, size, data, rng, SOLO, lambda: None, [kind], tune=name == "learned")
        scores[name] = scorer(SketchModel(sketches, rank, seed))
    scores["sketch"] = scorer.using(Solver(solver="sketch"))(model)  # for its time
    return {name: score._asdict() for name, score in scores.items()}
