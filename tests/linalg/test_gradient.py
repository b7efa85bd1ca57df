"""`lsketch.svd`'s gradients beside those of torch's exact SVD."""

import numpy as np
import pytest
import torch

import lsketch
from tests.dense_answers import decaying, decaying_complex

pytestmark = pytest.mark.filterwarnings("error", "ignore:Sparse (CSR|invariant)")
K = 4
LOSSES = {
    "values": lambda U, s, Vt: s.log().sum(),
    "product": lambda U, s, Vt: ((U * s[..., None, :]) @ Vt).real.mul(30).cos().sum(),
    "left": lambda U, s, Vt: (U[..., :5, :].abs() ** 2 * torch.arange(K)).sum(),
    "right": lambda U, s, Vt: (Vt.mH @ Vt)[..., 0, :].real.sum(),
}


def exact_svd(A, rank):
    U, s, Vt = torch.linalg.svd(A.to_dense(), full_matrices=False)
    return U[..., :rank], s[..., :rank], Vt[..., :rank, :]


def gradient(loss, svd, A, **options):
    A = A.detach().requires_grad_()
    return torch.autograd.grad(loss(*svd(A, K, **options)), A)[0]


def matrix(shape, dtype, seed=0, decay=0.9):
    make = decaying_complex if dtype.is_complex else decaying
    return torch.from_numpy(make(np.random.default_rng(seed), *shape, decay=decay)).to(dtype)


def distance(found, exact):
    return float((found - exact).norm() / exact.norm())


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(12, 9), (200, 130), (130, 200)], ids=str)
def test_the_gradient_is_the_exact_svds(loss, dtype, shape):
    A = matrix(shape, dtype)
    exact = gradient(LOSSES[loss], exact_svd, A)
    assert distance(gradient(LOSSES[loss], lsketch.svd, A), exact) < 0.02
    if dtype in (torch.float64, torch.complex128):
        assert distance(gradient(LOSSES[loss], lsketch.svd, A, accuracy=1e-11), exact) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_first_and_second_derivatives_of_every_output_match_differences(dtype):
    A = matrix((6, 5), dtype, decay=0.6).requires_grad_()
    assert torch.autograd.gradcheck(lambda A: lsketch.svd(A, 2), A, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda A: lsketch.svd(A, 2), A, fast_mode=True)


@pytest.mark.parametrize("form", [lambda A: A, list, lambda A: A.reshape(2, 2, 20, 15)])
def test_a_batch_has_a_gradient(form):
    stack = torch.stack([matrix((20, 15), torch.float64, seed) for seed in range(4)])
    found = gradient(LOSSES["product"], lambda A, rank: lsketch.svd(form(A), rank), stack)
    assert distance(found, gradient(LOSSES["product"], exact_svd, stack)) < 1e-8


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr], ids=str)
def test_a_sparse_matrix_has_the_gradient_of_its_stored_entries(layout):
    A = matrix((20, 15), torch.float64)
    stored = A.abs() > 0.05
    found = gradient(LOSSES["product"], lsketch.svd, (A * stored).to_sparse(layout=layout))
    assert distance(found.to_dense(), gradient(LOSSES["product"], exact_svd, A * stored) * stored) < 1e-8


def test_filled_entries_pass_their_gradient_to_the_mean():
    A = matrix((12, 9), torch.float64)
    A[2, 3] = torch.nan
    exact = gradient(LOSSES["product"], lambda A, rank: exact_svd(A.where(A == A, A.nanmean()), rank), A)
    assert distance(gradient(LOSSES["product"], lsketch.svd, A, fill="mean"), exact) < 1e-8


def test_the_values_of_a_matrix_of_lower_rank_have_a_finite_gradient():
    A = torch.from_numpy(decaying(np.random.default_rng(0), 30, 20, rank=2))
    torch.testing.assert_close(gradient(lambda U, s, Vt: s.square().sum(), lsketch.svd, A), 2 * A)


def test_a_tiny_matrix_has_the_same_gradient():
    A = matrix((12, 9), torch.float32)
    plain, tiny = (gradient(lambda U, s, Vt: ((U * s) @ Vt)[0].sum(), lsketch.svd, A * scale) for scale in (1, 1e-25))
    assert distance(tiny, plain) < 1e-3


def test_function_transforms_are_refused():
    with pytest.raises(lsketch.LsketchError, match="torch.func"):
        torch.func.grad(lambda A: lsketch.svd(A, K)[1].sum())(matrix((12, 9), torch.float32))


def test_half_precision_gets_a_gradient_of_its_own_type_and_no_grad_gets_none():
    A = matrix((12, 9), torch.bfloat16).requires_grad_()
    assert gradient(LOSSES["values"], lsketch.svd, A).dtype == torch.bfloat16
    with torch.no_grad():
        assert not lsketch.svd(A, K)[1].requires_grad
