import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from lsketch.linalg.basis import orthonormal
from lsketch.linalg.subspace import project, warm_round
from lsketch.operators.convert import as_matrix
from tests.dense_answers import best_in_row_space, decaying, rebuilt

WIDTHS, DECAYS = st.integers(1, 60), st.sampled_from([1, 0.9, 0.5, 0.01])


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
