"""Sums of any length, whose repeated terms would make a running sum drift by thousands of roundings."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lsketch
from lsketch import native
from lsketch.native.torch_forms import RUN, bag_sums, householder_qr, pairwise_sum, product, thin_svd
from lsketch.operators.convert import as_matrix
from tests.ways import on_path

LONG = 600_000
each_path = pytest.mark.parametrize("path", ["kernels", "torch"])
each_type = pytest.mark.parametrize("dtype", [np.float32, np.float64])
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)


@each_path
@each_type
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_every_product_is_within_a_few_roundings(form, dtype, path):
    row = np.array([0.1, 0.7, 1 / 3], dtype)
    A, row = as_matrix(form(np.tile(row, (LONG, 1)))), row.astype(float)
    ones = torch.ones(LONG, 1, dtype=A.dtype)
    mean = lsketch.CountSketch(np.zeros(LONG, int), np.ones(LONG, np.float32), 1)
    with on_path(path):
        pairs = [
            (A.T.matmat(ones)[:, 0], row),
            (A.gram(), np.outer(row, row)),
            (A.gram_times(ones[:3])[:, 0], row * row.sum()),
            (A.squared_norm(), row @ row),
        ]
        sketched = mean.apply(A)[0]
    for found, each_row in pairs:
        np.testing.assert_allclose(found, LONG * each_row, rtol=48 * np.finfo(dtype).eps)
    np.testing.assert_allclose(sketched, LONG * row, rtol=5e-5 if dtype == np.float32 else 1e-10)


@each_path
def test_the_moments_of_a_long_column(path):
    with on_path(path):
        _, sums, squares = native.column_sums(torch.full((LONG, 9), 0.1).double(), torch.zeros(9).double())
    entry = float(np.float32(0.1))
    np.testing.assert_allclose([sums, squares], [[LONG * entry] * 9, [LONG * entry**2] * 9], rtol=1e-14)


@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: A.T, aslinearoperator], ids=["tall", "wide", "operator"])
@each_type
def test_a_column_of_ones_in_a_long_sparse_matrix(dtype, wrap):
    counts = [LONG, *range(59, 0, -1)]  # of the ones in each column, which share no row
    columns = np.repeat(np.arange(60), counts)
    A = scipy.sparse.csr_array((np.full(len(columns), 0.1, dtype), columns, np.arange(len(columns) + 1)))
    exact = float(dtype(0.1)) * np.sqrt(counts[:3])
    _, s, _, info = lsketch.svd(wrap(A), 3, return_info=True)
    assert info.converged
    assert (exact <= info.upper).all()
    assert s[0] == pytest.approx(exact[0], rel=4e-6 if dtype == np.float32 else 1e-10)


@pytest.mark.parametrize("entry", [np.float32(0.1), np.uint8(1)], ids=repr)
@pytest.mark.parametrize("library", ["scipy", "torch"])
def test_many_duplicates_of_an_entry_are_summed_precisely(entry, library):
    places, entries = np.zeros((2, LONG), int), np.full(LONG, entry)
    A = scipy.sparse.coo_array((entries, places), shape=(3, 3))
    if library == "torch":
        A = torch.sparse_coo_tensor(places, entries, (3, 3), check_invariants=True)
    assert float(lsketch.svd(A, 1)[1][0]) == pytest.approx(LONG * float(entry), rel=2e-7)


def test_an_operator_that_rounds_to_single_precision_gets_bounds_that_allow_for_it():
    A = np.random.default_rng(0).standard_normal((200, 100)) * 0.8 ** np.arange(100)
    rounded = LinearOperator(A.shape, lambda x: np.float32(A @ x), lambda y: np.float32(A.T @ y), dtype=float)
    with pytest.warns(lsketch.AccuracyWarning):
        info = lsketch.svd(rounded, 5, accuracy=1e-13, return_info=True)[-1]
    assert (np.linalg.svdvals(A)[:5] <= info.upper).all()


def test_an_operator_with_a_wrong_adjoint_is_refused():
    A, B = np.random.default_rng(0).standard_normal((2, 100, 100))
    with pytest.raises(lsketch.LsketchError, match="not the adjoint"):
        lsketch.svd(LinearOperator(A.shape, A.dot, B.T.dot), 5)


@seeded
@given(st.lists(st.sampled_from([0, 1, 5, RUN - 1, RUN, RUN + 1, 3 * RUN, 20_000]), min_size=1, max_size=6))
def test_bags_of_any_lengths(lengths):
    rng, starts = np.random.default_rng(lengths), np.cumsum([0, *lengths])
    indices, weights, X = rng.integers(7, size=starts[-1]), rng.random(starts[-1]), rng.random((7, 2))
    found = bag_sums(*map(torch.from_numpy, (indices, X, starts, weights)), longest=max(lengths))
    expected = scipy.sparse.csr_array((weights, indices, starts), shape=(len(lengths), 7)).toarray() @ X
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@seeded
@given(st.sampled_from([1, 3, RUN, 1023, 1024, 5000, 70_001]), st.integers(1, 9), st.booleans())
def test_short_runs_give_the_dense_answers(n, width, is_complex):
    Z = torch.randn(n, width, dtype=torch.cdouble if is_complex else torch.double, generator=torch.manual_seed(n))
    Z[:, -1] = Z[:, 0]
    Q, R = householder_qr(Z)
    U, s, Vh = thin_svd(Z)
    torch.testing.assert_close(Q @ R, Z)
    torch.testing.assert_close((U * s) @ Vh, Z)
    torch.testing.assert_close(Q.mH @ Q, torch.eye(len(R)).to(Q))
    torch.testing.assert_close(product(Z.mH, Z), Z.mH @ Z)


@pytest.mark.parametrize("count", [1, 2, 3, 12, 5000])
def test_a_pairwise_sum(count):
    total = pairwise_sum(torch.tensor(0.1, dtype=torch.float64) for _ in range(count))
    assert float(total) == pytest.approx(math.fsum([0.1] * count), rel=1e-15)
