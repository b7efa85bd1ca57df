import math
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from sklearn.cluster import KMeans

from lsketch.data import examples
from lsketch.data.memory import MemoryData
from lsketch.evaluation.metrics import Tally
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.placement.workers import SOLO
from tests.dense_answers import kmeans_cost, optimum, rebuilt, related
from tests.random_models import random_model

MODEL = random_model((48, 30), 3, 6, core=24)


def scorer(matrices, **solver):
    return Scorer(MemoryData(matrices).examples, range(len(matrices)), Solver(**solver))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("passes", [1, 2, 3])
def test_errors_are_the_dense_ones_whatever_the_scale(form, passes):
    matrices = [100 * A / np.linalg.norm(A, 2) for A in related(count=3)]
    ours = np.array([np.linalg.norm(A - rebuilt(MODEL.svd(A, passes=passes))) for A in matrices])
    best = np.array([optimum(A, 3) for A in matrices])
    score = scorer([form(A * scale) for A, scale in zip(matrices, (1e-9, 1, 1e9), strict=True)], passes=passes)(MODEL)
    assert score.error == pytest.approx(np.mean(ours - best))
    assert score.relative_excess == pytest.approx(np.mean((ours / best) ** 2 - 1))


def test_the_kmeans_ratio_compares_costs_in_the_original_space():
    (A,) = related(count=1)
    full = KMeans(8, random_state=0).fit(A).labels_
    expected = kmeans_cost(A, MODEL.kmeans(A, 8, solver=MODEL.solver)[0]) / kmeans_cost(A, full)
    assert scorer([A], task="kmeans", clusters=8)(MODEL).error == pytest.approx(expected)


def test_matrices_without_a_residual_have_no_error_and_no_ratio():
    score = scorer([np.zeros((48, 30)), np.ones((48, 30))])(MODEL)
    assert score.error == pytest.approx(0, abs=1e-4)
    assert math.isnan(score.relative_excess)


def test_each_optimum_is_computed_once():
    score = scorer(related(count=3))
    with mock.patch.object(examples, "least_residuals", wraps=examples.least_residuals) as exact:
        score(MODEL)
        score(random_model((48, 30), 5, 10))
    assert exact.call_count == 3


def test_the_metric_sums_in_float64_and_keeps_a_nan():
    metric = Tally(SOLO)
    metric.update([1e9, 1.0, -1e9, 3.0])
    assert metric.summarise() == (1, -1e9, 1e9)
    metric.update([1.0, math.nan])
    assert math.isnan(metric.summarise().mean)
