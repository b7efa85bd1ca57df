"""Every way to solve a matrix behind one interface, for the suite that all of them must pass."""

import contextlib
import copy
import math
from dataclasses import dataclass, replace
from functools import cache
from unittest import mock

import numpy as np

from lsketch import SketchModel, Stream, svd
from lsketch.operators.convert import as_matrix
from lsketch.placement.large_sketch import cluster_rows, learn_start, top_vectors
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


def on_path(path):
    """Through the "kernels", or through "torch" as without the extension."""
    return mock.patch("lsketch.native.kernels", None) if path == "torch" else contextlib.nullcontext()


def iterating():
    return mock.patch("lsketch.solvers.routes.most_lanczos_rank", lambda A, *_, **__: (min(A.shape) - 24) // 2)


@contextlib.contextmanager
def two_levels_when_small():
    """Makes the checked solver iterate on a few hundred rows, and start from a small copy if they are dense."""
    with (
        iterating(),
        mock.patch.multiple("lsketch.solvers.routes", LEAST_ENTRIES=0, _LEAST_ROWS_PER_BIN=1, _ALIKE=math.inf),
    ):
        yield


def levels(forced):
    return two_levels_when_small() if forced else contextlib.nullcontext()


@dataclass(frozen=True)
class Accurate:
    """A model that is given an accuracy; `forced` into two levels on small matrices too."""

    solver: str
    forced: bool = False
    passes, slack = 2, 0.01

    def __str__(self):
        return f"accuracy-{self.solver}" + "-forced" * self.forced

    def svd(self, shape, A, **options):
        with levels(self.forced):
            return two_level_model(shape).svd(A, solver=self.solver, accuracy=0.01, **options)

    def kmeans(self, shape, A):
        return two_level_model(shape).kmeans(A, solver=self.solver)


@dataclass(frozen=True)
class Untrained:
    """`lsketch.svd`, which has no k-means of its own."""

    forced: bool = False
    passes, slack = 2, 0.01

    def __str__(self):
        return "svd" + "-forced" * self.forced

    def svd(self, shape, A, **options):
        with levels(self.forced):
            return svd(A, K, **options)

    def kmeans(self, shape, A):
        return two_level_model(shape).kmeans(A)


class Streamed:
    """A stream that has solved a few related matrices; `forced` into two levels on small matrices too."""

    passes, slack = 2, 0.01

    def __init__(self, forced):
        self.forced, self.started = forced, {}

    def __str__(self):
        return "stream-two_level" if self.forced else "stream"

    def _stream(self, shape):
        if shape not in self.started:
            self.started[shape] = Stream(rank=K)
            self.started[shape].svd(related(3, *shape))
        return copy.copy(self.started[shape])

    def svd(self, shape, A, **options):
        with levels(self.forced):
            return self._stream(shape).svd(A, **options)

    def kmeans(self, shape, A):
        with levels(self.forced):
            return self._stream(shape).kmeans(A)


MODELS = [*(Way("sketch", passes) for passes in (1, 2, 3)), *(Way("two_level", passes) for passes in (2, 3))]
ACCURATE = [Accurate("sketch"), Accurate("two_level"), Accurate("two_level", forced=True)]
ACCURATE += [Untrained(), Untrained(forced=True)]
PLAIN = [*MODELS, *ACCURATE, Streamed(forced=False), Streamed(forced=True)]
GUARDED = [replace(way, guard=guard) for way in MODELS for guard in ("mixed", "check")]
EVERY = [*PLAIN, *GUARDED, Way("sketch", 4), Way("two_level", 4)]
