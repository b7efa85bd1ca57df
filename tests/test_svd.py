"""What `lsketch.svd` offers beyond the contract that all solvers share."""

import dask.array
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lsketch
from lsketch import AccuracyWarning, LsketchError
from tests.dense_answers import assert_well_formed, decaying, decaying_complex, optimum, rebuilt, widened
from tests.ways import two_levels_when_small

pytestmark = pytest.mark.filterwarnings("error")
TYPES = st.sampled_from([np.float32, np.float64, np.complex64, np.complex128])


def noisy(rng, shape, dtype, decay=0.8):
    make = decaying_complex if np.dtype(dtype).kind == "c" else decaying
    return (make(rng, *shape, decay=decay) + 0.002 * rng.standard_normal(shape)).astype(dtype)


def assert_accurate(A, *results, accuracy=0.01):
    A = widened(A)
    exact = np.linalg.svd(A, compute_uv=False)
    for factors in results:
        k = len(factors[1])
        most = (1 + 3 * accuracy) * (exact[k:] ** 2).sum() + 1e-10 * exact[0] ** 2
        assert np.linalg.norm(A - rebuilt(factors)) ** 2 <= most
        np.testing.assert_allclose(factors[1], exact[:k], rtol=3 * accuracy)


@given(st.integers(1, 500), st.integers(1, 500), st.integers(1, 30), TYPES, st.sampled_from("CF"), st.booleans())
def test_any_shape_type_and_order_is_within_the_accuracy(n, d, rank, dtype, order, two_levels):
    A, rank = np.asarray(noisy(np.random.default_rng(n), (n, d), dtype), order=order), min(rank, n, d)
    with two_levels_when_small() if two_levels else np.errstate():
        factors = lsketch.svd(A, rank)
    assert_well_formed(factors, (n, d), rank, dtype)
    assert_accurate(A, factors)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint16, np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.usefixtures("by_lanczos")
def test_a_large_image_takes_two_levels_along_its_longer_side(dtype, order, is_wide):
    rng = np.random.default_rng(0)
    A = np.cumsum(rng.standard_normal((8400, 12)), axis=0) @ rng.standard_normal((12, 260))
    A = 120 + 100 * A / abs(A).max() + (1j * A[::-1] if dtype == np.complex64 else 0)
    A = np.asarray(A.T if is_wide else A, dtype, order=order)
    stream = lsketch.Stream(rank=5)
    assert_accurate(A, lsketch.svd(A, 5), stream.svd(A), stream.svd(A))
    assert stream.passes == 2 + (dtype == np.float64)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_tight_accuracy_is_reached_in_double_precision(dtype):
    A = noisy(np.random.default_rng(0), (400, 300), dtype)
    np.testing.assert_allclose(lsketch.svd(A, 8, accuracy=1e-10)[1], np.linalg.svd(A)[1][:8], rtol=1e-9)


@pytest.mark.parametrize(("top", "rank", "accuracy"), [([1.15], 1, 0.01), ([1.06], 1, 1e-3), ([1.1] * 5, 5, 0.01)])
def test_values_just_above_a_plateau_are_found(top, rank, accuracy):
    values = np.r_[top, np.ones(600)]
    for seed in range(6):
        found = lsketch.svd(scipy.sparse.diags_array(values), rank, accuracy=accuracy, seed=seed)[1]
        np.testing.assert_allclose(found, values[:rank], rtol=3.5 * accuracy)


def test_a_plateau_that_ends_within_the_basis_needs_no_probes():
    values = np.r_[1.2, np.ones(30), np.zeros(300)]
    np.testing.assert_allclose(lsketch.svd(np.diag(values), 10, accuracy=1e-3)[1], values[:10], rtol=1e-6)


def test_nested_lists_keep_what_their_matrices_are():
    A = noisy(np.random.default_rng(0), (30, 20), float)
    A[0, 0] = 0
    masked = np.ma.masked_greater(np.where(A == 0, 1e6, A), 1e5)
    for leaf in (masked, scipy.sparse.csr_array(A), torch.from_numpy(A)):
        s = lsketch.svd([[leaf], [leaf]], 2, fill=0)[1]
        assert isinstance(s, torch.Tensor) == isinstance(leaf, torch.Tensor)
        np.testing.assert_allclose(s, np.tile(np.linalg.svd(A)[1][:2], (2, 1, 1)), rtol=1e-6)


@pytest.mark.usefixtures("by_lanczos")
def test_a_seed_decides_the_result():
    A = np.random.default_rng(0).standard_normal((900, 600))
    first, again, other = (lsketch.svd(A, 5, seed=seed)[0] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 9), TYPES)
def test_a_batch_of_small_matrices_is_exact(n, d, rank, dtype):
    rng, rank = np.random.default_rng(n), min(rank, n, d)
    stack = np.array([noisy(rng, (n, d), dtype) for _ in range(5)])
    *factors, errors = lsketch.svd(stack, rank, return_error=True)
    for A, error, *own in zip(widened(stack), errors, *factors, strict=True):
        assert_well_formed(own, (n, d), rank, dtype)
        assert_accurate(A, own, accuracy=1e-5)
        assert error == pytest.approx(optimum(A, rank) / np.linalg.norm(A), abs=1e-6)


def test_a_batch_may_mix_easy_matrices_with_those_that_its_gram_matrices_cannot_resolve():
    rng = np.random.default_rng(0)
    A = noisy(rng, (40, 30), float)
    stack = np.array([A, 0 * A, 1e-200 * A, 1e200 * A, A + 1e7, decaying(rng, 40, 30, decay=0.01)])
    values = lsketch.svd(stack, 5)[1]
    np.testing.assert_allclose(values, np.linalg.svd(stack)[1][:, :5], rtol=1e-4)
    with pytest.warns(AccuracyWarning, match="Matrix 1 reached"):
        lsketch.svd(np.float32([A, 1e-4 * A + 10]), 5)
    stack[3, 0, 0] = np.nan
    assert lsketch.svd(stack[[0, 3]], 5, fill=0)[1][1, 0] > 1e199


@pytest.mark.parametrize(
    "form",
    [np.asarray, np.asfortranarray, torch.from_numpy, list, np.ndarray.tolist, dask.array.from_array, np.ma.array],
)
@pytest.mark.parametrize("shape", [(9, 7), (260, 200)])
def test_leading_axes_are_kept(form, shape):
    batch = np.random.default_rng(0).standard_normal((2, 1, 3, *shape))
    U, s, Vt, errors = lsketch.svd(form(batch), 2, return_error=True)
    assert (U.shape, Vt.shape, errors.shape) == ((2, 1, 3, shape[0], 2), (2, 1, 3, 2, shape[1]), (2, 1, 3))
    np.testing.assert_allclose(s, np.linalg.svd(batch)[1][..., :2], rtol=0.03)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(300, 200), (200, 300), (20, 300)])
def test_an_operator_is_solved_by_its_products(dtype, shape):
    A = noisy(np.random.default_rng(0), shape, dtype)
    by_vectors = LinearOperator(shape, matvec=A.dot, rmatvec=A.conj().T.dot, dtype=dtype)
    for operator in (by_vectors, aslinearoperator(scipy.sparse.csr_array(A))):
        *factors, error = lsketch.svd(operator, 6, return_error=True)
        assert_well_formed(factors, shape, 6, dtype)
        assert_accurate(A, factors)
        assert error == pytest.approx(np.linalg.norm(A - rebuilt(factors)) / np.linalg.norm(A), rel=1e-3)


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_an_operator_of_low_rank_and_any_scale_is_reproduced(scale):
    A = decaying(np.random.default_rng(0), 200, 150, rank=3)
    U, s, Vt, error = lsketch.svd(aslinearoperator(A * scale), 5, return_error=True)
    np.testing.assert_allclose(rebuilt((U, s / (scale or 1), Vt)), A * bool(scale), atol=1e-13)
    assert error < 1e-13


def test_a_tolerance_needs_no_rank():
    A = decaying(np.random.default_rng(0), 300, 200, decay=0.9)
    for given_as in (A, np.array([A, A]), aslinearoperator(A)):
        *factors, error = lsketch.svd(given_as, tolerance=0.01, return_error=True)
        assert factors[1].shape[-1] == 44  # 0.9⁴⁴ is just under 0.01
        assert np.max(error) <= 0.01


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (np.eye(5), {}, "needs a rank"),
        (np.eye(5), {"rank": 6}, "from 1 to 5"),
        (np.ones((3, 5, 5)), {"rank": 6}, "from 1 to 5"),
        (np.eye(5), {"rank": 2.5}, "must be an integer"),
        (np.eye(5), {"rank": 2, "accuracy": 0}, "accuracy is 0"),
        (np.ones(5), {"rank": 1}, "two dimensions"),
        (np.ones((0, 2, 5, 5)), {"rank": 1}, "empty"),
        ([np.eye(5), np.eye(6)], {"rank": 1}, "Matrix 1 has shape"),
        ([torch.ones(2, 5, 5), torch.ones(3, 5, 5)], {"rank": 1}, "ragged"),
        (torch.ones(2, 2, 5, 5).to_sparse().requires_grad_(), {"rank": 1}, "list of its matrices"),
        ([np.eye(5), torch.eye(5).requires_grad_()], {"rank": 1}, "all tensors"),
        (iter([np.eye(5)]), {"rank": 1}, "iterator"),
        (LinearOperator((99, 99), matvec=np.cumsum), {"rank": 1}, "rmatvec"),
        (aslinearoperator(np.full((99, 99), np.nan)), {"rank": 1}, "NaN or infinity"),
    ],
)
def test_bad_input_is_named(A, options, message):
    with pytest.raises(LsketchError, match=message):
        lsketch.svd(A, **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_tolerance_finds_the_rank_of_a_float32_product(seed):
    rng = np.random.default_rng(seed)
    A = np.float32(rng.random((300, 5)) @ rng.random((5, 200)))
    _, s, _, error = lsketch.svd(A, tolerance=1e-5, return_error=True)
    assert (len(s), error < 3e-7) == (5, True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("scale", [1e-158, 1e-40, 1e100])
def test_double_precision_of_any_scale_is_solved_in_silence(dtype, scale):
    A = decaying(np.random.default_rng(0), 1500, 250).astype(dtype)
    np.testing.assert_allclose(lsketch.svd(A * scale, 8)[1] / scale, np.linalg.svd(A, compute_uv=False)[:8], rtol=1e-3)
