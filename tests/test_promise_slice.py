"""A seeded slice of benchmarks/promise.py, and a check that its scoring sees a wrong answer."""

import numpy as np
import pytest

import lsketch
from benchmarks.hard_sequences import setting_of
from benchmarks.promise import Truth, score_long_sums, score_sequence

SEED = 0
SEQUENCES = range(16)


def test_the_slice_has_both_methods_and_both_orientations():
    settings = [setting_of(SEED, index) for index in SEQUENCES]
    assert {setting.is_forced for setting in settings} == {False, True}
    assert {setting.shape[0] > setting.shape[1] for setting in settings} == {False, True}


@pytest.mark.parametrize("index", SEQUENCES)
def test_a_hard_sequence_keeps_the_promise_without_a_warning(index):
    scores = score_sequence(SEED, index)
    assert [score for score in scores if score.is_wrong or score.warned] == []


@pytest.mark.parametrize("step", range(24))
def test_long_sums_keep_the_promise_on_every_path(step):
    score = score_long_sums(SEED, 0, step, longest=40_000)
    assert not score.is_wrong
    assert not score.warned


@pytest.mark.parametrize("offset", [0, 1e5])
def test_scoring_sees_a_missed_direction(offset):
    A = np.random.default_rng(0).standard_normal((60, 20)) * 0.5 ** np.arange(20) + offset
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    assert max(Truth(A).errors(U[:, :3], s[:3], Vt[:3])) < 1e-6
    wrong = [0, 1, 3]
    excess, value_error = Truth(A).errors(U[:, wrong], s[wrong], Vt[wrong])
    assert excess == pytest.approx((s[2] ** 2 - s[3] ** 2) / (s[3:] ** 2).sum(), rel=1e-4)
    assert value_error == pytest.approx(1 - s[3] / s[2], rel=1e-4)


def test_scoring_sees_each_broken_bound():
    A = np.random.default_rng(0).standard_normal((60, 20)) * 0.5 ** np.arange(20)
    U, s, Vt, info = lsketch.svd(A, 3, return_info=True)
    assert not Truth(A).breaks_bounds(U, s, Vt, info)
    assert Truth(A).breaks_bounds(U, s, Vt, info._replace(upper=0.999 * s))
    assert Truth(A).breaks_bounds(U, 0.99 * s, Vt, info)
    assert Truth(A).breaks_bounds(U, s, Vt[[1, 0, 2]], info._replace(excess=1e9))
