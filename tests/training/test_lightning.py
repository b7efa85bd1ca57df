"""The parts in a Trainer of the user's own."""

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

import lsketch
from lsketch import CountSketch, PositionSearch, Refinement, ValueLearner
from lsketch.data.memory import MemoryData
from lsketch.data.synthetic import SpikedData
from lsketch.experiment.methods import classical_model, config_of
from lsketch.training.job import ALONE, Job
from lsketch.training.pipeline import train_sketch
from lsketch.training.refinement import carry_moments
from tests.commands import same_sketches
from tests.dense_answers import dense, optimum, proxy, related

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


def trainer(folder, *callbacks):
    return Trainer(accelerator="cpu", max_epochs=3, callbacks=list(callbacks), default_root_dir=folder)


def test_a_plain_trainer_learns_what_fit_learns_and_its_checkpoints_load(tmp_path):
    learner, own = ValueLearner(rank=3), trainer(tmp_path, PositionSearch(), Refinement())
    own.fit(learner, datamodule=MemoryData(related()))
    model, path = lsketch.fit(related(), rank=3, epochs=3), own.checkpoint_callback.best_model_path
    assert same_sketches(learner.to_model(), model)
    assert same_sketches(lsketch.load(path), model)
    np.testing.assert_array_equal(ValueLearner.load_from_checkpoint(path)(related()[0])[1], model.svd(related()[0])[1])


def test_trainer_test_reports_the_dense_error(tmp_path):
    data, learner, own = SpikedData(count=10, rows=30, columns=20), ValueLearner(rank=3), trainer(tmp_path)
    own.fit(learner, datamodule=data)
    S, tests = dense(learner.to_model().left), [data.collection[index].astype(float) for index in data.parts.test]
    expected = np.mean([100 * (proxy(A, S, 3) ** 0.5 - optimum(A, 3)) / np.linalg.norm(A, 2) for A in tests])
    assert own.test(learner, datamodule=data)[0]["test_error"] == pytest.approx(expected, rel=1e-3)


def test_ivy19_keeps_the_classical_positions_and_the_runs_budget():
    config = {"seed": 4, "model": {"rank": 3, "steps_per_epoch": 5}, "trainer": {"max_epochs": 3}}
    model = train_sketch(config_of("ivy19", config, {}), MemoryData(related()), Job(ALONE))
    learned, classical = model.left, classical_model(config, (48, 30)).left
    assert (len(model.info["history"]), model.info["model"]["steps_per_epoch"]) == (4, 5)
    assert torch.equal(learned.positions, classical.positions)
    assert not torch.allclose(learned.values, classical.values)


def test_a_moved_entry_loses_its_momentum_and_takes_its_new_bins_scale():
    before, after = CountSketch([0, 0, 1, 1], [1.0] * 4, 2), CountSketch([0, 1, 1, 1], [1.0] * 4, 2)
    state = {"exp_avg": torch.tensor([1.0, 2, 3, 4]), "exp_avg_sq": torch.tensor([1.0, 1, 4, 6])}
    carry_moments(state, before, after, scales=torch.tensor([2.0, 1, 1, 1]))
    assert state["exp_avg"].tolist() == [2, 0, 3, 4]
    assert state["exp_avg_sq"].tolist() == [4, 5, 4, 6]
