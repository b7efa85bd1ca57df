"""Placing V and W, the one-pass solver's core sketches."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lsketch.data.base import MatrixData
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.model import SketchModel
from lsketch.operators.matrix import Matrix
from lsketch.placement.cluster import cluster_placement, row_features
from lsketch.placement.workers import Workers
from lsketch.sketch.base import Sketch
from lsketch.sketch.countsketch import CountSketch
from lsketch.training.sizing import Candidates, OnePassValidation

CORE_MATRICES = 8  # to cluster on, and as many to validate on


def place_core(
    random: CountSketch,
    model: SketchModel,
    matrices: Sequence[Matrix],
    data: MatrixData,
    rng: np.random.Generator,
    workers: Workers,
) -> CountSketch:
    """V with similar rows in one bin, which nearly keeps their inner products, or `random` if that does better."""
    features = row_features(matrices, model.sketch_size, rng, workers)
    clustered = cluster_placement(features, random.shape[0], rng)
    # Orthonormal rows make VᵀV a projection, which weighs all of A's rows alike.
    clustered.values /= clustered.positions.bincount()[clustered.positions].sqrt()
    scorer = Scorer(data.examples, data.validation[:CORE_MATRICES], Solver(passes=1), workers)
    return min((clustered, random), key=lambda V: scorer(SketchModel(replace(model.sketches, V=V), model.rank)).error)


def place_both_cores(model: SketchModel, data: MatrixData, workers: Workers) -> tuple[Sketch, Sketch | None]:
    """An accumulator's V and W. Clustering wins where the scene stays, pooling across cuts, and chance on text."""
    start = model.sketches
    assert start.W is not None
    candidates = Candidates(data, model.rank, model.seed, workers)
    kinds = [
        replace(start, V=place("left", start.V.shape[0]), W=place("right", start.W.shape[0]))
        for place in (candidates.clustered, candidates.pooled)
    ]
    validation = OnePassValidation(data, model.rank, workers)
    best = min(workers.agree([*kinds, start]), key=validation.best_ridge)
    return best.V, best.W
