import numpy as np
import pytest

import lsketch
from lsketch.data.memory import MemoryData
from lsketch.experiment.methods import rule_model
from lsketch.placement.workers import SOLO
from tests.commands import same_sketches
from tests.dense_answers import dense, optimum, rebuilt, related


def error(model, A, **options):
    excess = np.linalg.norm(A - rebuilt(model.svd(A, **options))) - optimum(A, model.rank)
    return 100 * excess / np.linalg.norm(A, 2)


@pytest.fixture(scope="module")
def model():
    return lsketch.fit(related(12, 200, 60), rank=3, sketch_size=4, epochs=2, sides="left")


def test_validation_chooses_the_solver_by_its_dense_errors(model):
    stack = related(12, 200, 60)
    for solver, key in (("sketch", "validation"), ("two_level", "two_level_validation")):
        errors = [error(model, stack[at], solver=solver) for at in MemoryData(stack).validation]
        assert model.info[key]["mean"] == pytest.approx(np.mean(errors), abs=1e-4)
    new = related(13, 200, 60)[-1]
    assert model.solver == "two_level"
    assert error(model, new) == error(model, new, solver="two_level") < error(model, new, solver="sketch") / 4


def test_the_papers_solver_is_the_default_where_it_validates_better(model, tmp_path):
    model.save(tmp_path / "model.ckpt")
    learner = lsketch.ValueLearner.load_from_checkpoint(tmp_path / "model.ckpt")
    assert same_sketches(learner.to_model(), model)
    assert learner.to_model().solver == "two_level"
    learner.sketches.coarse.errors.fill_(2 * model.info["validation"]["mean"])
    assert learner.to_model().solver == "sketch"


def test_one_option_sizes_the_large_sketch_whose_rows_are_orthonormal(model):
    sized = lsketch.fit(related(), rank=3, epochs=1, sides="left", coarse_size=10)
    for C, size in ((dense(model.sketches.C), 48), (dense(sized.sketches.C), 10)):
        np.testing.assert_allclose(C @ C.T, np.eye(size), atol=1e-6)


def test_pooled_sums_neighbouring_rows_and_columns():
    pooled = rule_model("pooled", {"model": {"rank": 3}}, MemoryData(related()), SOLO)
    np.testing.assert_array_equal(dense(pooled.left), np.kron(np.eye(6), np.ones(8)))
    np.testing.assert_array_equal(dense(pooled.right), np.kron(np.eye(6), np.ones(5)))
    assert pooled.solver == "sketch"


def test_validation_prefers_a_pooled_large_sketch_where_every_matrix_has_a_new_smooth_scene():
    rng = np.random.default_rng(0)
    scenes = np.repeat(np.cumsum(rng.standard_normal((6, 40, 30)), axis=1), 5, axis=1)
    model = lsketch.fit(
        scenes + 3 * rng.standard_normal(scenes.shape), rank=2, epochs=1, search="pooled", coarse_size=40
    )
    assert model.sketches.C.positions.tolist() == [row // 5 for row in range(200)]
