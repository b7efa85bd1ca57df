"""Which route the checked solver takes, and that none does its work twice."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch

import lsketch
from lsketch import native
from lsketch.operators.convert import as_matrix
from lsketch.operators.matrix import Dense
from lsketch.solvers import routes
from tests.dense_answers import assert_well_formed, optimum, rebuilt


def power_law(n, d, decay):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((side, d))).Q for side in (n, d))
    return np.float32(U * np.arange(1, d + 1) ** (-decay / 2) @ V.T)


def large_grams(solve, shape):
    """The precision of each Gram matrix that reads all entries."""
    with mock.patch.object(native, "gram", wraps=native.gram) as gram:
        solve()
    return [call.args[1] for call in gram.call_args_list if call.args[0].numel() == np.prod(shape)]


@pytest.mark.parametrize("decay", [1.5, 2, 3])
def test_a_sample_shows_the_decay_and_the_kth_value_at_any_scale_and_in_either_layout(decay):
    A = power_law(600, 300, decay)
    for form in (A, A.T, A * 1e-30, A + 1j * A):
        spectrum = routes.sampled_spectrum(as_matrix(form))
        assert spectrum.decay == pytest.approx(decay, abs=0.6)
        assert 1 / 5 < spectrum.share(40) * 40**decay < 5


@pytest.mark.parametrize("entry", [0, np.nan, np.inf, 1e200, 1e-200])
def test_a_sample_without_digits_shows_nothing(entry):
    assert routes.sampled_spectrum(as_matrix(np.full((40, 40), float(entry)))) is None


@pytest.mark.parametrize(("decay", "iterates"), [(0, False), (2.5, True)])
def test_a_falling_spectrum_is_iterated_on_where_a_flat_one_is_solved_exactly(decay, iterates):
    info = lsketch.svd(power_law(1500, 700, decay), 25, return_info=True)[3]
    assert info.converged
    assert (info.passes > 2) == iterates


@pytest.mark.parametrize(("decay", "precision"), [(1, torch.float32), (3.5, torch.float64)])
def test_a_gram_matrix_is_formed_once_in_the_precision_that_it_needs(decay, precision):
    A = power_law(1500, 200, decay)
    assert large_grams(lambda: lsketch.svd(A, 30), A.shape) == [precision]


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_a_movies_mean_costs_no_second_gram_matrix(dtype):
    A = power_law(30_000, 200, 1.5).T
    X = np.ascontiguousarray(128 + 16 * A / A.std()).clip(0, 255).astype(dtype)
    pca = lsketch.PCA(20)
    assert large_grams(lambda: pca.fit(X), X.shape) == [torch.float32]
    centred = X - X.mean(axis=0, dtype=float)
    exact = np.sqrt(np.linalg.eigvalsh(centred @ centred.T)[::-1][:20])
    np.testing.assert_allclose(pca.singular_values_, exact, rtol=3e-4)
    assert (exact <= pca.info_.upper).all()


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("rank", [3, 20, 69, 70, 90])
def test_empty_rows_and_columns_change_nothing(rank, dtype):
    rng = np.random.default_rng(0)
    A = np.zeros((300, 200), dtype)
    used = np.ix_(rng.permutation(300)[:120], rng.permutation(200)[:70])
    A[used] = rng.standard_normal((120, 70)) * (rng.random((120, 70)) < 0.3)
    A *= np.exp(1j * rng.random(A.shape)) if A.dtype.kind == "c" else 1
    stream = lsketch.Stream(rank=rank)
    for solve in (lambda A: lsketch.svd(A, rank), stream.svd, stream.svd):
        factors = solve(scipy.sparse.csr_array(A))
        assert_well_formed(factors, A.shape, rank, dtype)
        assert np.linalg.norm(A - rebuilt(factors)) <= 1.005 * optimum(A, rank) + 1e-4


@pytest.mark.usefixtures("either_path")
def test_a_matrix_with_one_occupied_column_is_solved():
    A = scipy.sparse.csr_array((np.float32([81, 93, 25]), ([153, 226, 285], [0, 0, 0])), shape=(300, 200))
    for form in (A, A.astype(float)):
        np.testing.assert_allclose(rebuilt(lsketch.svd(form, 1)), A.toarray(), atol=1e-4)


@pytest.mark.parametrize("scale", [1e-158, 1e-160, 1e-162])
def test_complex_entries_whose_squares_are_subnormal_give_no_warning(scale):
    A = np.random.default_rng(0).standard_normal((200, 150)) + 0j
    s = lsketch.svd(scipy.sparse.csr_array(A * scale), 3)[1]
    np.testing.assert_allclose(s / scale, np.linalg.svdvals(A)[:3], rtol=0.03)


@pytest.mark.parametrize(
    ("shape", "rank", "iterates"),
    [((5760, 1080), 100, False), ((3072, 768), 16, False), ((20_000, 2000), 10, True), ((20_000, 4000), 50, True)],
)
def test_a_device_iterates_only_where_its_eigenproblem_would_be_large(shape, rank, iterates):
    A = Dense(torch.empty(shape, device="meta"))
    assert (rank <= routes.most_lanczos_rank(A, rank, 0.01, None, has_start=False)) == iterates
