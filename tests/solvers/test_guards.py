from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

from lsketch import CountSketch, SketchModel
from lsketch.operators.convert import as_matrix
from lsketch.sketch.base import StackedSketch
from lsketch.sketch.sketches import Sketches
from lsketch.solvers.base import solve
from lsketch.solvers.guards import Plan, plan
from lsketch.solvers.multi_pass import MultiPass
from tests.dense_answers import decaying, dense, kmeans_cost, rebuilt
from tests.random_models import random_model


def test_the_papers_example_gives_4_mixed_and_6_checked():
    A, identity = np.diag([2, 2, 2**0.5, 2**0.5]), CountSketch(np.arange(4), np.ones(4), 4)
    S, T = CountSketch([0, 0, 1, 1], [1, 0, 1, 0], 2), CountSketch([0, 0, 1, 1], [0, 1, 0, 1], 2)

    def cost(*sketches):
        candidates = tuple(Sketches(sketch, identity, identity) for sketch in sketches)
        return np.linalg.norm(A - rebuilt(solve(MultiPass(Plan(candidates), 2), as_matrix(A), 2).factors)) ** 2

    assert cost(StackedSketch(S, T)) == pytest.approx(4)
    assert cost(S, T) == pytest.approx(6)


def defeating(model, signal, rng):
    """`signal` moved to where S cannot see it, plus a little noise that S does see."""
    blind = scipy.linalg.null_space(dense(model.left))
    return blind @ (blind.T @ signal) + 1e-3 * rng.standard_normal(model.shape)


@pytest.mark.parametrize("passes", [1, 2, 3])
@pytest.mark.parametrize("guard", ["mixed", "check"])
def test_guards_stay_near_the_classical_error_on_a_matrix_built_to_defeat_the_sketch(guard, passes):
    rng, model = np.random.default_rng(0), random_model((700, 600), 4, 12, core=240)
    A = defeating(model, 10 * decaying(rng, 700, 600, rank=30, decay=0.7), rng)
    classical = SketchModel(plan(model.sketches, "check", model.seed).candidates[1], 4)
    unguarded, guarded, fallback = (
        np.linalg.norm(A - rebuilt(solver.svd(A, passes=passes, guard=chosen)))
        for solver, chosen in ((model, None), (model, guard), (classical, None))
    )
    assert guarded <= 1.05 * fallback
    assert passes == 3 or unguarded > 2 * fallback


@pytest.mark.parametrize("passes", [1, 2])
def test_check_keeps_the_learned_solution_where_it_is_better(passes):
    rng = np.random.default_rng(1)
    A = 0.1 * rng.standard_normal((700, 600)) + np.kron(rng.standard_normal((4, 4)), np.ones((175, 150)))
    S, R = (CountSketch(np.arange(n) * 4 // n, np.ones(n), 4) for n in A.shape)
    model = SketchModel(replace(random_model(A.shape, 4, 4, core=200).sketches, S=S, R=R), 4)
    np.testing.assert_array_equal(model.svd(A, passes=passes, guard="check")[0], model.svd(A, passes=passes)[0])


@pytest.mark.parametrize("guard", ["mixed", "check"])
def test_guards_rescue_kmeans_from_a_blind_sketch(guard):
    rng, labels = np.random.default_rng(2), np.arange(240) % 4
    A = np.hstack([3 * rng.standard_normal((4, 200))[labels], rng.standard_normal((240, 200))])
    blind = CountSketch(np.arange(240) // 8 % 8, np.where(np.arange(240) % 8 < 4, 1.0, -1.0), 8)  # cancels every centre
    model = SketchModel(replace(random_model(A.shape, 4, 8).sketches, S=blind), 4)
    assert kmeans_cost(A, model.kmeans(A, solver="sketch")[0]) > 1.1 * kmeans_cost(A, labels)
    assert kmeans_cost(A, model.kmeans(A, guard=guard)[0]) == pytest.approx(kmeans_cost(A, labels))
