import tracemalloc
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans

from lsketch import CountSketch, SketchModel
from lsketch.operators.convert import as_matrix
from lsketch.operators.matrix import Dense
from lsketch.placement.large_sketch import cluster_rows, error_gradient
from lsketch.sketch.coarsening import Coarsening
from lsketch.solvers.kmeans import lloyd_labels
from lsketch.solvers.two_level import Start, TwoLevel
from tests.dense_answers import best_in_row_space, decaying, dense, kmeans_cost, optimum, rebuilt, related
from tests.random_models import random_model
from tests.ways import K, two_level_model

SHAPE = (401, 203)


def excess(A, factors):
    return np.linalg.norm(A - rebuilt(factors)) / optimum(A, len(factors[1])) - 1


@given(st.integers(1, 8), st.sampled_from([np.float32, np.float64, scipy.sparse.csr_array]))
def test_the_result_is_a_projection_close_to_the_optimum_at_any_rank(rank, form):
    A = related(6, *SHAPE)[5]
    U, s, Vt = two_level_model(SHAPE).svd(form(A), rank=rank)
    np.testing.assert_allclose(rebuilt((U, s, Vt)), A @ Vt.T @ Vt, atol=1e-4)
    assert -1e-7 < excess(A, (U, s, Vt)) < 0.01


def test_further_passes_lower_the_error():
    A = decaying(np.random.default_rng(0), *SHAPE, decay=0.95)
    errors = [excess(A, two_level_model(SHAPE).svd(A, passes=passes)) for passes in (2, 3, 4, 8)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.1 * errors[0]


@pytest.mark.parametrize("guard", ["mixed", "check"])
def test_a_guard_sees_rows_that_cancel_in_their_bins(guard):
    rng, base = np.random.default_rng(0), random_model((400, 200), K, 8)
    model = SketchModel(replace(base.sketches, C=CountSketch.pooled(200, 400).orthonormalised()), K)
    hidden = np.repeat(decaying(rng, 200, 200, rank=2), 2, axis=0) * np.resize([1, -1], (400, 1))
    A = hidden + 1e-4 * rng.standard_normal((400, 200))
    assert excess(A, model.svd(A, solver="two_level")) > 10
    assert excess(A, model.svd(A, solver="two_level", guard=guard)) < 1


@pytest.mark.parametrize("order", "CF")
def test_bytes_are_solved_without_a_float_copy(order):
    A = np.asarray((related(1, 1200, 900)[0] * 8 + 100).clip(0, 255), np.uint8, order=order)
    model, floats = two_level_model(A.shape, size=60), Dense._floats

    def only_small(self, part, dtype):
        assert part.dtype != torch.uint8 or part.numel() < A.size // 4
        return floats(self, part, dtype)

    for solver in ("two_level", "sketch"):
        model.kmeans(A, solver=solver), model.svd(A, solver=solver, return_error=True)  # loads the kernels
        tracemalloc.start()
        with mock.patch.object(Dense, "_floats", only_small):
            *factors, error = model.svd(A, solver=solver, return_error=True)
            model.kmeans(A, solver=solver)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < A.size
        assert error == pytest.approx(model.svd(A.astype(float), solver=solver, return_error=True)[3], rel=1e-3)


def test_the_estimated_gradient_points_the_way_of_finite_differences():
    rng = np.random.default_rng(0)
    C = CountSketch(np.arange(48) % 40, rng.uniform(0.5, 1, 48), 40).orthonormalised()
    A = decaying(rng, 48, 30, decay=0.6)

    def error(values):
        top = np.linalg.svd(dense(CountSketch(C.positions, values, 40)) @ A)[2][:8]
        return np.linalg.norm(A - best_in_row_space(A, top, K))

    scaled, values = as_matrix(100 * A), C.values.numpy()
    slope = error_gradient(TwoLevel(Coarsening(C), Start(40, None, 0)), scaled, 1e4 * (A**2).sum(), K).numpy()
    numeric = np.array([100 * (error(values + step) - error(values - step)) / 2e-5 for step in 1e-5 * np.eye(48)])
    assert slope @ numeric > 0.9 * np.linalg.norm(slope) * np.linalg.norm(numeric)


def test_clustering_finds_planted_bins_and_keeps_unseen_rows_apart():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((12, 30))[rng.integers(12, size=200)] * rng.uniform(-2, 2, (200, 1))
    features[:20] = 0
    C = dense(cluster_rows(torch.from_numpy(features).float(), 32, rng))
    np.testing.assert_allclose(C.T @ C @ features, features, atol=1e-4)
    assert C[:, :20].any(axis=0).all()
    assert not (C[:, :20].any(axis=1) & C[:, 20:].any(axis=1)).any()


@given(st.integers(1, 40), st.integers(1, 9))
def test_lloyd_ends_at_a_fixed_point_as_good_as_scikit_learns(clusters, width):
    points = np.random.default_rng(clusters).standard_normal((600, width), np.float32)
    labels = lloyd_labels(torch.from_numpy(points), clusters, seed=0).numpy()
    centres = np.stack([points[labels == label].mean(axis=0) for label in range(clusters)])
    assert (((points[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1) == labels).mean() > 0.98
    reference = KMeans(clusters, random_state=0).fit(points).labels_
    assert kmeans_cost(points, labels) < (1.1 if width > 1 else 1.3) * kmeans_cost(points, reference)


def test_one_huge_entry_does_not_merge_the_other_rows():
    rng = np.random.default_rng(0)
    A = np.float32(rng.standard_normal((8, 203))[rng.integers(8, size=401)] + 0.1 * rng.standard_normal(SHAPE))
    A[5, 3] = 1e7
    assert kmeans_cost(A.astype(float), two_level_model(SHAPE).kmeans(A, 9)[0]) < 1.1 * 0.01 * A.size


def test_long_nearly_equal_rows_get_orthonormal_factors():
    A = np.float32(np.random.default_rng(0).random((3, 30001)) + 1e4)
    Vt = random_model(A.shape, 2, 4).svd(A, solver="two_level", guard="mixed")[2].astype(float)
    np.testing.assert_allclose(Vt @ Vt.T, np.eye(2), atol=1e-6)
