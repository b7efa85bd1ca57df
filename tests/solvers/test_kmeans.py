import numpy as np
import pytest
import scipy.sparse
import torch

from lsketch import LsketchError, LsketchWarning
from tests.dense_answers import kmeans_cost
from tests.random_models import random_model


@pytest.mark.parametrize("form", [np.asarray, np.float32, scipy.sparse.csr_array, torch.from_numpy])
def test_planted_clusters_are_found_and_centres_are_means_of_the_original_rows(form):
    rng, planted = np.random.default_rng(0), np.arange(150) % 5
    A = 5 * rng.standard_normal((5, 40))[planted] + rng.standard_normal((150, 40))
    labels, centers = (np.asarray(part) for part in random_model(A.shape, 5, 10).kmeans(form(A)))
    assert kmeans_cost(A, labels) == pytest.approx(kmeans_cost(A, planted))
    np.testing.assert_allclose(centers, [A[labels == label].mean(axis=0) for label in range(5)], atol=1e-5)


@pytest.mark.parametrize("distinct", [0, 1, 3])
def test_fewer_distinct_points_than_clusters_cost_nothing_and_warn(distinct):
    A = np.eye(4, 9)[np.arange(30) % max(distinct, 1)] * distinct
    with pytest.warns(LsketchWarning, match="fewer distinct rows than the 5 clusters"):
        labels, centers = random_model(A.shape, 2, 6).kmeans(A, n_clusters=5)
    np.testing.assert_allclose(centers[labels], A, atol=1e-12)
    assert all(np.isclose(A, center).all(axis=1).any() for center in centers)


def test_more_clusters_than_rows_is_an_error():
    with pytest.raises(LsketchError, match="n_clusters is 31.* 30, the number of rows"):
        random_model((30, 9), 2, 6).kmeans(np.ones((30, 9)), n_clusters=31)
