import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from lsketch import CountSketch
from lsketch.linalg.basis import row_basis
from lsketch.operators.convert import as_matrix
from lsketch.sketch.loss import narrowed, proxy_loss
from tests.dense_answers import decaying, dense, proxy
from tests.random_models import random_sketch


def loss_and_gradient(S, A, k):
    loss = proxy_loss(CountSketch(S.positions, S.values.requires_grad_(), S.shape[0]), as_matrix(A), k)
    return loss.item(), torch.autograd.grad(loss, S.values)[0]


@given(
    st.integers(1, 25),
    st.integers(1, 25),
    st.integers(1, 10),
    st.integers(1, 6),
    st.integers(1, 25),
    st.integers(0, 99),
)
def test_loss_equals_a_dense_svds_at_any_rank(n, d, m, k, rank, seed):
    rng = np.random.default_rng(seed)
    A, S = decaying(rng, n, d, rank), random_sketch(rng, m, n)
    loss, gradient = loss_and_gradient(S, A, k)
    assert loss == pytest.approx(proxy(A, dense(S), k), abs=1e-10)
    assert gradient.isfinite().all()


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array, np.float32])
@pytest.mark.parametrize("shape", [(40, 25), (330, 200)])
def test_gradient_equals_autograd_through_a_dense_svd(form, shape):
    rng = np.random.default_rng(0)
    A, S = decaying(rng, *shape), random_sketch(rng, 6, shape[0])
    loss, gradient = loss_and_gradient(S, form(A), 3)
    A = torch.from_numpy(A)
    Vt = torch.linalg.svd(S.to_dense() @ A, full_matrices=False).Vh
    expected = A.square().sum() - torch.linalg.svdvals(A @ Vt.T)[:3].square().sum()
    tolerance = 1e-5 if form is np.float32 else 1e-11
    assert loss == pytest.approx(expected.item(), abs=tolerance)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, S.values)[0], atol=tolerance, rtol=0)


def test_gradient_with_empty_bins_and_zero_rows_matches_finite_differences():
    rng = np.random.default_rng(1)
    A, S = decaying(rng, 20, 12), CountSketch(np.arange(20) % 5, rng.standard_normal(20), 8)
    A[::5] = 0
    direction, gradient = rng.standard_normal(20), loss_and_gradient(S, A, 2)[1]
    step = 1e-6 * dense(CountSketch(S.positions, direction, 8))
    slope = (proxy(A, dense(S) + step, 2) - proxy(A, dense(S) - step, 2)) / 2e-6
    assert float(gradient @ torch.from_numpy(direction)) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("A", "expected"),
    [(np.zeros((12, 12)), 0), (np.ones((12, 12)), 0), (np.eye(12), 9), (np.tile(np.eye(2, 12), (6, 1)), 0)],
    ids=["zero", "constant", "repeated singular values", "duplicate rows"],
)
def test_degenerate_matrices_have_the_right_loss_and_no_gradient(A, expected, dtype):
    loss, gradient = loss_and_gradient(random_sketch(np.random.default_rng(2), 6, 12), A.astype(dtype), 3)
    assert loss == pytest.approx(expected, abs=1e-4)
    assert gradient.abs().max() < 1e-4


@pytest.mark.parametrize("decay", [0.9, 0.3, 0.05])
def test_basis_is_orthonormal_however_ill_conditioned_the_rows(decay):
    B = torch.from_numpy(decaying(np.random.default_rng(3), 10, 50, decay=decay))
    rows, mix = row_basis(B)
    torch.testing.assert_close(rows @ rows.T, torch.eye(10).double(), atol=1e-13, rtol=0)
    torch.testing.assert_close(B @ rows.T @ rows, B, atol=1e-14, rtol=0)
    torch.testing.assert_close(mix @ B, rows, atol=1e-3, rtol=0)


def test_a_narrowed_matrix_has_the_same_loss():
    rng = np.random.default_rng(4)
    A, S = decaying(rng, 15, 80), random_sketch(rng, 5, 15)
    A[3], A[7] = 0, A[8]
    narrow = narrowed(as_matrix(A))
    assert narrow.shape == (15, 15)
    assert not narrow.source[3].any()
    assert float(proxy_loss(S, narrow, 3)) == pytest.approx(proxy(A, dense(S), 3), rel=1e-9)


@pytest.mark.parametrize("energy_known", [False, True])
def test_a_scaled_frame_of_bytes_has_the_loss_and_gradient_of_its_floats(energy_known):
    rng = np.random.default_rng(5)
    frame, S = rng.integers(256, size=(330, 200), dtype=np.uint8), random_sketch(rng, 6, 330)
    expected, gradient = loss_and_gradient(S, 0.003 * frame, 3)
    energy = np.sum((0.003 * frame) ** 2) if energy_known else None
    loss = proxy_loss(S, as_matrix(frame).scaled(0.003), 3, energy)
    assert loss.item() == pytest.approx(expected, rel=1e-5)
    torch.testing.assert_close(torch.autograd.grad(loss, S.values)[0], gradient, atol=1e-3, rtol=1e-3)
