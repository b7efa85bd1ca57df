"""Reported times, on a clock that moves only when a test says so."""

from unittest import mock

import pytest

import lsketch
from lsketch.data.memory import MemoryData
from lsketch.evaluation import metrics, scoring
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.experiment import methods
from lsketch.placement import methods as placements
from lsketch.placement.workers import SOLO
from lsketch.training import learner
from tests.dense_answers import related
from tests.random_models import random_model


class Clock:
    wall = 100.0

    def slowed(self, function, working=0, first=0):
        """`function`, each of whose calls takes that long. The first call takes `first` seconds more."""
        once = [first]

        def call(*arguments, **options):
            self.wall += working + (once.pop() if once else 0)
            return function(*arguments, **options)

        return call


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(metrics, "perf_counter", lambda: clock.wall)
    return clock


def test_training_time_is_the_searchs_and_the_steps(clock, monkeypatch):
    monkeypatch.setattr(placements, "greedy_placement", clock.slowed(placements.greedy_placement, working=5))
    monkeypatch.setattr(learner, "mean_error", clock.slowed(learner.mean_error, working=1))
    assert lsketch.fit(related(), rank=3, quick=True, search="greedy").info["train_seconds"] == 5 + 12


def test_a_rules_time_is_that_of_both_sides(clock):
    with mock.patch.dict(methods._RULES, pooled=clock.slowed(methods._RULES["pooled"], working=1)):
        model = methods.rule_model("pooled", {"model": {"rank": 3}}, MemoryData(related()), team=SOLO)
    assert model.info["train_seconds"] == 2  # S and R


def test_online_times_leave_out_the_first_call(clock, monkeypatch):
    model = random_model((48, 30), 3, 6, core=24)
    examples = MemoryData(related(count=3)).examples
    solve = clock.slowed(lambda example: model.svd(example.matrix), working=1, first=30)
    assert Scorer(examples, range(3), Solver()).of(solve, 3).solve_seconds == 1
    monkeypatch.setattr(scoring, "scikit_learn_kmeans", clock.slowed(scoring.scikit_learn_kmeans, working=2, first=30))
    assert Scorer(examples, range(3), Solver(task="kmeans")).full_kmeans(3, 0).solve_seconds == 2
