"""Every way to solve a matrix behind one interface, for the suite that all of them must pass."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from lsketch import SketchModel
from lsketch.placement.coarse import cluster_rows, learn_start, top_vectors
from lsketch.sketch.convert import as_matrix
from tests.dense_answers import related
from tests.random_models import random_model

K = 4


@cache
def two_level_model(shape, rank=K, size=None):
    """Random S, R and V, with C and G learned from `related` matrices. C has a third of the rows."""
    rng, model = np.random.default_rng(0), random_model(shape, rank, 2 * rank)
    vectors, values = top_vectors([as_matrix(A) for A in related(4, *shape)], rank + 2, seed=0)
    C = cluster_rows(vectors, size or shape[0] // 3, rng)
    sketches = replace(model.sketches, C=C, G=learn_start(C, vectors, values, 24, rng))
    return SketchModel(sketches, rank, info={"solver": "two_level"})


@dataclass(frozen=True)
class Way:
    solver: str
    passes: int = 2
    guard: str | None = None
    slack = 1e-9  # by which the errors of two solves of one matrix may differ

    def __str__(self):
        return f"{self.solver}-{self.passes}-{self.guard}"

    def svd(self, shape, A, **options):
        return two_level_model(shape).svd(A, solver=self.solver, passes=self.passes, guard=self.guard, **options)

    def kmeans(self, shape, A):
        return two_level_model(shape).kmeans(A, solver=self.solver, guard=self.guard)


PLAIN = [*(Way("sketch", passes) for passes in (1, 2, 3)), *(Way("two_level", passes) for passes in (2, 3))]
GUARDED = [replace(way, guard=guard) for way in PLAIN for guard in ("mixed", "check")]
EVERY = [*PLAIN, *GUARDED, Way("sketch", 4), Way("two_level", 4)]
