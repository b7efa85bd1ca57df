"""Untrained sketches with random positions and real values, for testing what holds for any sketch."""

import numpy as np

from lsketch import CountSketch, SketchModel
from lsketch.sketch.sketches import Sketches


def random_sketch(rng, m, n):
    return CountSketch(rng.integers(m, size=n), rng.standard_normal(n), m)


def random_model(shape, rank, size, seed=0, core=None, core_columns=None):
    rng, (n, d) = np.random.default_rng(seed), shape
    S, R, V = random_sketch(rng, size, n), random_sketch(rng, size, d), CountSketch.embedding(core or n, n, rng)
    return SketchModel(Sketches(S, R, V, core_columns and random_sketch(rng, core_columns, d)), rank)
