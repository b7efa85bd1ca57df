import os
import random
import signal
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
import yaml

import lsketch
from lsketch.data.memory import MemoryData
from lsketch.data.synthetic import spiked_matrices
from lsketch.operators.convert import as_matrix
from lsketch.operators.matrix import Sparse
from lsketch.training.search import default_matrices
from tests.commands import ROOT, same_sketches
from tests.dense_answers import dense, optimum, proxy, related


def excess(matrices, sketch, k):
    scaled = [100 * A / np.linalg.norm(A, 2) for A in matrices]
    return [proxy(A, dense(sketch), k) ** 0.5 - optimum(A, k) for A in scaled]


def test_the_same_seed_gives_the_same_sketch():
    first, again, other = (lsketch.fit(related(), rank=3, epochs=3, seed=seed) for seed in (1, 1, 2))
    assert same_sketches(first, again)
    assert not same_sketches(first, other)


def test_quick_is_the_recipe_of_the_quick_config():
    config = yaml.safe_load((ROOT / "configs/quick.yaml").read_text())
    recipe = lsketch.fit(related(), rank=3, quick=True).info["recipe"]
    assert recipe["model"]["sides"] == config["model"]["sides"]
    assert recipe["search"] == config["search"]
    assert recipe["refinement"] == config["refinement"]
    assert recipe["trainer"]["max_epochs"] == config["trainer"]["max_epochs"]


def test_refine_none_is_off_as_it_was_released():
    recipe = lsketch.fit(related(), rank=3, refine=None, search="pooled", epochs=1).info["recipe"]
    assert recipe["refinement"]["enabled"] is False


def test_arguments_that_are_given_win_over_quick():
    given = lsketch.fit(related(), rank=3, quick=True, sides="both", search="greedy", refine=True, epochs=3)
    assert given.info["recipe"] == lsketch.fit(related(), rank=3, epochs=3).info["recipe"]


@pytest.mark.parametrize(
    ("rows", "kind", "count"), [(4096, np.array, 16), (4097, np.array, 8), (4097, scipy.sparse.csr_array, 64)]
)
def test_the_search_sees_fewer_tall_matrices_and_more_sparse_ones(rows, kind, count):
    assert default_matrices(as_matrix(kind(np.eye(rows, 3)))) == count


def test_fitting_and_solving_leave_no_trace(tmp_path, monkeypatch, capfd):
    def state():
        numpy = np.random.get_state()
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return random.getstate(), numpy[1].tobytes(), numpy[2], torch.get_rng_state().tolist(), handlers

    monkeypatch.chdir(tmp_path)
    matrices, before, threads = related(), state(), torch.get_num_threads()
    with warnings.catch_warnings(action="error"):
        model = lsketch.fit(matrices, rank=3, epochs=3)
        model.svd(matrices, passes=1, guard="check")
        model.kmeans(matrices[0], guard="mixed")
    assert state() == before
    assert torch.get_num_threads() == threads
    np.testing.assert_array_equal(matrices, related())
    assert os.listdir() == []
    assert capfd.readouterr() == ("", "")


def test_the_kept_sketch_is_the_best_on_validation_and_its_range_is_stored():
    matrices = related(count=14)
    model = lsketch.fit(matrices, rank=3, epochs=6)
    errors = excess(matrices[MemoryData(matrices).parts.val], model.left, 3)
    expected = {"mean": np.mean(errors), "low": min(errors), "high": max(errors)}
    assert model.info["validation"] == pytest.approx(expected, rel=1e-4)
    assert model.info["validation"]["mean"] == min(model.info["history"])


def test_a_harmful_round_of_refinement_leaves_the_sketch_and_the_optimizer_as_they_were():
    def scramble(sketch, *args, **options):
        return lsketch.CountSketch(torch.zeros_like(sketch.positions), sketch.values, sketch.shape[0])

    with mock.patch("lsketch.training.refinement.refine", scramble):
        harmed = lsketch.fit(related(), rank=3, epochs=4)
    with mock.patch.object(lsketch.Refinement, "_round", return_value=0):
        untouched = lsketch.fit(related(), rank=3, epochs=4)
    assert harmed.info["history"] == untouched.info["history"]


def test_refinement_loses_no_epoch_where_heavy_rows_need_bins_of_their_own():
    matrices, heavy = spiked_matrices(count=20, rows=100, columns=50, heavy_rows=4, heavy_norm=20, seed=0)
    model = lsketch.fit(matrices, rank=5, sides="left", epochs=6)
    assert max(model.info["history"]) < 1.5 * model.info["history"][0]
    assert len(model.left.positions[heavy].unique()) == 4


def test_each_stage_helps_on_unseen_matrices_on_both_sides():
    rng = np.random.default_rng(0)
    rows, columns = (np.cumsum(rng.standard_normal((size, 10)), axis=0) for size in (90, 60))
    rows, columns = np.linalg.qr(rows).Q, np.linalg.qr(columns).Q
    strengths = 0.8 ** np.arange(10)
    matrices = (rows * strengths) @ rng.standard_normal((40, 10, 10)) @ (columns * strengths).T
    matrices += 0.003 * rng.standard_normal(matrices.shape)
    stages = [{"search": "random", "refine": False}, {"refine": False}, {}]
    models = [lsketch.fit(matrices[:30], rank=3, epochs=8, **stage) for stage in stages]
    for side, unseen in (("left", matrices[30:]), ("right", matrices[30:].mT)):
        values_only, greedy, refined = (np.mean(excess(unseen, getattr(model, side), 3)) for model in models)
        assert refined < greedy < values_only


def test_the_left_sketch_does_not_depend_on_the_right_one():
    both, left = (lsketch.fit(related(), rank=3, epochs=3, sides=sides) for sides in ("both", "left"))
    assert torch.equal(both.left.to_dense(), left.left.to_dense())
    assert set(left.right.values.tolist()) == {-1, 1} != set(both.right.values.tolist())


@pytest.mark.parametrize("search", ["greedy", "cluster"])
def test_sparse_matrices_are_never_made_dense_in_training(search):
    rng, largest, rows = np.random.default_rng(0), [], Sparse.rows
    matrices = [scipy.sparse.random_array((700, 300), density=0.01, rng=rng) for _ in range(4)]

    def recorded(self, index, dtype):
        largest.append((block := rows(self, index, dtype)).numel())
        return block

    with mock.patch.object(Sparse, "rows", recorded):
        model = lsketch.fit(matrices, rank=2, epochs=2, search=search)
    assert max(largest, default=0) < 700 * 300 / 2
    validation = matrices[MemoryData(matrices).parts.val[0]].toarray()
    assert model.info["validation"]["mean"] == pytest.approx(excess([validation], model.left, 2)[0], rel=1e-4)


def test_ctrl_c_reaches_the_caller():
    handler = signal.getsignal(signal.SIGINT)
    with (
        mock.patch("lsketch.training.refinement.refine", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        lsketch.fit(related(), rank=3, epochs=3)
    assert signal.getsignal(signal.SIGINT) == handler
