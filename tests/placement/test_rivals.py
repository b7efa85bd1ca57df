import numpy as np
import pytest
import scipy.sparse

from lsketch.operators.convert import as_matrix
from lsketch.placement import rivals
from lsketch.placement.cluster import cluster_placement, row_features
from tests.dense_answers import decaying, related


def assert_same_space(sketch, columns, tolerance):
    rows = sketch.to_dense().numpy()
    np.testing.assert_allclose(rows.T @ rows, columns @ columns.T, atol=tolerance)


def assert_bins_hold_top_vectors(sketch, A):
    for j in np.unique(sketch.positions):
        rows = (sketch.positions == j).numpy()
        values = sketch.values.numpy()[rows]
        assert abs(values @ np.linalg.svd(A[rows])[0][:, 0]) == pytest.approx(np.linalg.norm(values), rel=1e-5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_dense_baselines_are_top_left_singular_vectors(form):
    matrices = related(5)
    assert_same_space(
        rivals.exact_svd_sketch(as_matrix(form(matrices[0])), 5), np.linalg.svd(matrices[0])[0][:, :5], 1e-6
    )
    pca = rivals.dense_pca_sketch([as_matrix(form(A)) for A in matrices], 5, np.random.default_rng(0))
    assert_same_space(pca, np.linalg.svd(np.hstack(matrices))[0][:, :5], 1e-3)


def test_column_sampling_draws_by_norm_and_weighs_by_the_inverse():
    A, rng = np.diag([1.0, 2, 5, 0]), np.random.default_rng(0)
    drawn = np.array([rivals.column_sampling_sketch(as_matrix(A), 1, rng) @ A for _ in range(1500)])[:, 0]
    np.testing.assert_allclose(drawn.sum(axis=1), 1, rtol=1e-6)
    np.testing.assert_allclose(drawn.mean(axis=0), np.diag(A) / 8, atol=0.04)


def test_one_shot_gives_each_bin_its_blocks_top_vector():
    A = decaying(np.random.default_rng(1), 40, 12)
    assert_bins_hold_top_vectors(rivals.one_shot_sketch(as_matrix(A), 5, np.random.default_rng(0)), A)


def test_inner_product_sends_each_row_to_the_most_parallel_drawn_row():
    rng, groups = np.random.default_rng(2), np.arange(40) % 4
    mean = np.eye(4, 12)[groups] * rng.choice([-2, 1], (40, 1)) + 0.01 * rng.standard_normal((40, 12))
    noise = rng.standard_normal((40, 12))
    sketch = rivals.inner_product_sketch([as_matrix(mean + noise), as_matrix(mean - noise)], 4, 16, rng)
    assert all(len(set(groups[sketch.positions == j])) == 1 for j in range(16))
    assert_bins_hold_top_vectors(sketch, mean)


def test_clustering_keeps_unrelated_rows_apart_and_gives_zero_rows_a_value():
    rng, groups = np.random.default_rng(3), np.arange(60) % 3
    matrices = (np.eye(3)[groups] * rng.choice([-1, 2], (60, 1))) @ rng.standard_normal((5, 3, 20))
    matrices[:, -3:] = 0
    sketch = cluster_placement(row_features([as_matrix(A) for A in matrices], 3, rng), 12, rng)
    assert all(len(set(groups[:-3][sketch.positions[:-3] == j])) <= 1 for j in range(12))
    assert (sketch.values != 0).all()
