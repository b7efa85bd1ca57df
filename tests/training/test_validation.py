"""Validation reads each matrix once."""

from collections import Counter
from unittest import mock

import pytest
from pytorch_lightning import Trainer

from lsketch import MemoryData, ValueLearner
from lsketch.data.examples import Examples
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.training import steps
from tests.dense_answers import related
from tests.random_models import random_model

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


@pytest.fixture
def reads(monkeypatch):
    counts = Counter()
    read = Examples.__getitem__

    def counted(self, index):
        counts[index] += 1
        return read(self, index)

    monkeypatch.setattr(Examples, "__getitem__", counted)
    return counts


def history(data, **options):
    learner = ValueLearner(rank=3, steps_per_epoch=2)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "num_sanity_val_steps": 0}
    Trainer(accelerator="cpu", max_epochs=2, **quiet, **options).fit(learner, datamodule=data)
    return learner.info["history"]


@pytest.mark.parametrize("loaded", [1.0, 2])
def test_each_validation_reads_each_matrix_once_however_many_the_trainer_loads(loaded, reads):
    data = MemoryData(related(count=30))
    errors = history(data, limit_val_batches=loaded)
    assert len(data.validation) > 2
    assert {reads[index] for index in data.validation} == {len(errors)}
    assert errors == history(MemoryData(related(count=30)))


def test_no_more_matrices_wait_than_may_be_held():
    data = MemoryData(related(count=30))
    data.examples.most_held = 3
    with mock.patch.object(steps, "validation_errors", wraps=steps.validation_errors) as measure:
        errors = history(data)
    assert max(len(call.args[1]) for call in measure.call_args_list) == 3 < len(data.validation)
    assert errors == history(MemoryData(related(count=30)))


def test_the_two_level_solvers_validation_reads_each_matrix_once(reads):
    scorer = Scorer(MemoryData(related(count=5)).examples, range(5), Solver())
    scorer.projection_errors(random_model((48, 30), 3, 6, core=24))
    assert reads == Counter(range(5))
