import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from lsketch.kernels.small import top_eigenpairs
from lsketch.linalg.subspace import orthonormal, project
from lsketch.linalg.warm import warm_round
from lsketch.matrices.convert import as_matrix
from tests.dense_answers import best_in_row_space, decaying, rebuilt

WIDTHS, DECAYS = st.integers(1, 60), st.sampled_from([1, 0.9, 0.5, 0.01])


@given(WIDTHS, WIDTHS, DECAYS, st.sampled_from([1e-30, 1, 1e30]))
def test_eigenpairs_are_lapacks(width, rank, decay, scale):
    Y = decaying(np.random.default_rng(width), 100, width, rank, decay)
    gram = scale * Y.T @ Y
    values, vectors = top_eigenpairs(gram, width)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(gram)[::-1], atol=1e-13 * scale)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(width), atol=1e-13)
    np.testing.assert_allclose(gram @ vectors, vectors * values, atol=1e-13 * scale)


@given(WIDTHS, WIDTHS, DECAYS)
def test_a_basis_is_orthonormal_and_spans_the_columns_at_any_rank_and_condition(width, rank, decay):
    Z = decaying(np.random.default_rng(width), 300, width, rank, decay).astype(np.float32)
    Q = orthonormal(torch.from_numpy(Z)).double().numpy()
    np.testing.assert_allclose(Q.T @ Q, np.eye(width), atol=4e-6)
    np.testing.assert_allclose(Q @ (Q.T @ Z), Z, atol=2e-6)


@given(st.integers(1, 8), st.sampled_from([0.9, 0.5]), st.sampled_from([np.float32, np.float64]))
def test_projection_and_the_warm_start_are_the_best_in_their_subspaces(rank, decay, dtype):
    rng = np.random.default_rng(rank)
    A, Q = decaying(rng, 200, 120, decay=decay), np.linalg.qr(rng.standard_normal((120, 11))).Q
    matrix, columns = as_matrix(A.astype(dtype)), torch.from_numpy(Q.astype(dtype))
    np.testing.assert_allclose(rebuilt(project(matrix, columns, rank)), best_in_row_space(A, Q.T, rank), atol=1e-5)
    expected = best_in_row_space(A.T, (A @ Q).T, rank).T
    np.testing.assert_allclose(rebuilt(warm_round(matrix, columns, rank)[0]), expected, atol=1e-5)
