"""Placing V, the one-pass solver's core sketch."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lsketch.data.base import MatrixData
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.matrices.matrix import Matrix
from lsketch.model import SketchModel
from lsketch.placement.cluster import cluster_placement, row_features
from lsketch.placement.workers import Workers
from lsketch.sketch.countsketch import CountSketch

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
