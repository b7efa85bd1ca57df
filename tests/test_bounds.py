"""What `return_info` and `PCA.info_` report, against LAPACK; and inputs that once cost too much or misled."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import lsketch
from benchmarks.promise import Truth, score_sequence
from lsketch import PCA, LsketchError, Stream
from lsketch.linalg.basis import qr
from lsketch.linalg.probes import PROBES, Probes
from tests.dense_answers import decaying, rebuilt, related
from tests.ways import levels, two_level_model

pytestmark = pytest.mark.filterwarnings("error::lsketch.AccuracyWarning")


def with_values(rng, n, values, dtype):
    def basis(side):
        Z = rng.standard_normal((side, len(values), 2)) @ [1, 1j * np.issubdtype(dtype, np.complexfloating)]
        return np.linalg.qr(Z if Z.imag.any() else Z.real).Q

    return (basis(n) * values @ basis(len(values)).T).astype(dtype)


def assert_enclosed(A, U, s, Vt, info, accuracy):
    k, rounding = len(s), 32 * np.finfo(s.dtype).eps * np.linalg.norm(A)
    A = A.astype(complex)
    exact_U, exact, exact_Vt = np.linalg.svd(A, full_matrices=False)
    assert info.converged
    assert (s - rounding <= exact[:k]).all()
    assert (exact[:k] <= info.upper).all()
    assert np.linalg.norm(A - rebuilt((U, s, Vt))) ** 2 / (exact[k:] ** 2).sum() - 1 <= info.excess + 1e-13
    assert info.excess <= accuracy
    for found, wanted in ((U.T, exact_U.T[:k]), (Vt, exact_Vt[:k])):
        along = (wanted.conj() * found).sum(axis=1, keepdims=True)
        assert (np.linalg.norm(found - along * wanted, axis=1) <= info.angles + 1e-13).all()


SPECTRA = {
    "geometric": 0.9 ** np.arange(150),
    "slow": 1 / np.arange(1, 151) ** 0.3,
    "flat": np.linspace(1, 0.9, 150),
    "tied": np.repeat([1, 0.8, 0.1], [20, 40, 90]),
}


@given(
    st.sampled_from(sorted(SPECTRA)),
    st.integers(1, 25),
    st.sampled_from([0.1, 0.01, 1e-4]),
    st.sampled_from([np.float32, np.float64, np.complex64, np.complex128]),
    st.sampled_from([np.asarray, scipy.sparse.csr_array, aslinearoperator]),
    st.booleans(),
    st.booleans(),
)
def test_the_bounds_enclose_the_exact_svd(spectrum, rank, accuracy, dtype, form, is_wide, forced):
    A = with_values(np.random.default_rng(rank), 260, SPECTRA[spectrum], dtype)
    A = A.T if is_wide else A
    with levels(forced):
        assert_enclosed(A, *lsketch.svd(form(A), rank, accuracy=accuracy, return_info=True), accuracy)


def test_ten_digits_come_with_bounds_as_tight():
    A = with_values(np.random.default_rng(0), 260, SPECTRA["slow"], np.float64)
    U, s, Vt, info = lsketch.svd(aslinearoperator(A), 10, accuracy=1e-10, return_info=True)
    assert_enclosed(A, U, s, Vt, info, 1e-10)
    np.testing.assert_allclose(info.upper, s, rtol=3e-10)
    assert info.angles.max() < 1e-3


def test_a_model_and_a_stream_give_bounds_for_each_matrix_of_a_stack():
    stack = related(3, 401, 203)
    model, stream = two_level_model((401, 203)), Stream(rank=4)
    with levels(forced=True):
        results = model.svd(stack, accuracy=0.01, return_info=True), stream.svd(stack, return_info=True)
    for *factors, info in results:
        for at, A in enumerate(stack):
            assert_enclosed(A, *(part[at] for part in factors), info._make(part[at] for part in info), 0.01)


def test_fixed_passes_have_no_bounds_to_give():
    with pytest.raises(LsketchError, match="accuracy"):
        two_level_model((48, 30)).svd(related()[0], return_info=True)


def test_the_probes_are_wrong_no_more_often_than_their_risk():
    rng, risk, trials = np.random.default_rng(0), 0.2, 200
    values = torch.from_numpy(np.r_[1, np.linspace(0.9, 0, 299)])[:, None]
    wrong = 0
    for _ in range(trials):
        probes = Probes(values.new_zeros(0, 300), torch.from_numpy(rng.standard_normal((300, PROBES))), risk)
        for _ in range(8):
            probes.advance(values * probes.vectors)
        assert probes.estimate <= 1 + 1e-12
        assert probes.bound < 1.2
        wrong += probes.bound < 1
    assert wrong <= scipy.stats.binom.ppf(0.999, trials, risk)


def test_a_kernel_matrix_of_lower_numerical_rank_takes_few_passes():
    x = np.linspace(0, 1, 2000)
    A = np.exp(-((x[:, None] - x) ** 2) / 0.05)
    *factors, info = lsketch.svd(A, 40, return_info=True)
    assert info.passes <= 16
    assert np.linalg.norm(A - rebuilt(factors)) < 1e-13 * np.linalg.norm(A)


@pytest.mark.parametrize("gathered", [0, 1 << 25])
def test_a_share_of_the_variance_takes_one_solve(gathered, monkeypatch):
    monkeypatch.setattr("lsketch.pca.samples._GATHERED_ENTRIES", gathered)
    X = decaying(np.random.default_rng(0), 200, 4000, rank=200, decay=0.95)
    pca = PCA(0.95).fit(X)
    variances = np.linalg.svd(X - X.mean(axis=0), compute_uv=False) ** 2
    assert pca.n_components_ == 1 + (np.cumsum(variances) < 0.95 * variances.sum()).sum()
    assert pca.info_.passes <= 16
    assert (np.sqrt(variances[: pca.n_components_]) <= pca.info_.upper).all()


def test_all_components_of_a_large_sparse_table_are_an_error_that_asks_for_a_number():
    with pytest.raises(LsketchError, match="n_components"):
        PCA().fit(scipy.sparse.eye_array(100_000, 20_000, format="csr"))


def test_the_last_components_of_counts_are_the_exact_ones_whatever_the_seed():
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.3, 1, (3000, 30)) @ (rng.gamma(0.1, 0.1, (30, 600)) * 0.9 ** np.arange(30)[:, None])
    X = np.log1p(rng.poisson(rates)).astype(np.float32)
    exact = np.linalg.svd(X - X.mean(axis=0, dtype=float), full_matrices=False)[2][:50]
    first, second = (PCA(50, random_state=seed).fit(scipy.sparse.csr_array(X)).components_ for seed in (0, 1))
    assert abs((first * exact).sum(axis=1)).min() > 0.999
    assert (first * second).sum(axis=1).min() > 0.999


def test_whitening_gives_no_score_along_a_component_without_variance():
    X = np.random.default_rng(0).standard_normal((6, 100))
    scores = PCA(whiten=True).fit(X[:5]).transform(X[5:])
    assert scores[0, -1] == 0
    assert scores[0, :-1].all()


def test_a_pickled_pca_of_format_2_transforms_and_goes_on():
    saved = pickle.loads((Path(__file__).parent / "fixtures/v2/pca.pickle").read_bytes())
    X = saved["X"]
    for name in ("fit", "partial_fit"):
        old = saved[name]
        new = PCA(**old.get_params()).fit(X)
        np.testing.assert_allclose(old.transform(X), new.transform(X), atol=1e-4)
        assert old.partial_fit(X).n_samples_seen_ == 2 * len(X)


@pytest.mark.parametrize("index", [42, 56, 131])
def test_the_bases_stay_orthogonal_over_many_blocks_that_cancel(index):
    assert not any(score.is_wrong for score in score_sequence(0, index))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_triangle_gives_back_a_block_whose_first_columns_are_nearly_parallel(dtype):
    Z = torch.from_numpy(np.random.default_rng(0).standard_normal((5000, 4)))
    Z = (Z @ torch.tensor([[1, 1, 0, 0], [0, 1e-3, 1, 1], [0, 0, 1, 0], [0, 0, 0, 1]]).double()).to(dtype)
    Q, triangle = qr(Z)
    assert (Q.double() @ torch.from_numpy(triangle) - Z).norm() < 16 * torch.finfo(dtype).eps * Z.norm()


@pytest.mark.parametrize("offset", [1.7e9, 1.7e12, 1.7e15])
def test_a_column_of_timestamps_in_sparse_samples_costs_no_digits(offset):
    X = np.c_[scipy.sparse.random(400, 200, 0.05, random_state=0).toarray(), np.arange(400.0)]
    exact = np.linalg.svd(X - X.mean(axis=0), compute_uv=False)[:8]
    X[:, -1] += offset
    pca = PCA(8, accuracy=1e-7).fit(scipy.sparse.csr_array(X))
    np.testing.assert_allclose(pca.singular_values_, exact, rtol=3e-7)
    assert (exact <= pca.info_.upper).all()


@pytest.mark.parametrize("scale", [0, 1e-300, 1e-160, 1e-100, 1e-30, 1e100])
def test_an_operator_of_any_scale_takes_few_passes(scale):
    A = decaying(np.random.default_rng(0), 300, 200)
    _, s, _, info = lsketch.svd(aslinearoperator(scale * A), 5, return_info=True)
    np.testing.assert_allclose(s, scale * np.linalg.svd(A, compute_uv=False)[:5], rtol=0.03)
    assert info.passes < 40


@pytest.mark.parametrize(("side", "rank"), [(50, 8), (100, 9), (300, 10)])
def test_the_excess_includes_storing_symmetric_factors_in_float32(side, rank):
    A = np.float32(scipy.linalg.hilbert(side))
    *factors, info = lsketch.svd(A, rank, accuracy=0.02, return_info=True)
    assert Truth(A).errors(*factors)[0] <= info.excess


@pytest.mark.parametrize(("noise", "accuracy"), [(2e-5, 1e-4), (1e-5, 1e-3), (1e-4, 1e-4)])
@pytest.mark.filterwarnings("ignore::lsketch.AccuracyWarning")
def test_the_bound_on_the_excess_covers_the_phases_of_complex64_factors(noise, accuracy):
    rng = np.random.default_rng(0)
    left, right, floor = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((300, 3), (3, 40), (300, 40)))
    A = np.complex64(left @ right + noise * floor).astype(complex)
    *factors, info = lsketch.svd(np.complex64(A), 3, accuracy=accuracy, return_info=True)
    assert np.linalg.norm(A - rebuilt(factors)) ** 2 / (np.linalg.svdvals(A)[3:] ** 2).sum() - 1 <= info.excess


@pytest.mark.usefixtures("by_lanczos")
def test_small_overlaps_of_the_left_vectors_do_not_add_up_along_a_dominant_one():
    A = np.random.default_rng(2).integers(0, 256, (1500, 1200)).astype(np.uint8)
    assert_enclosed(A, *lsketch.svd(A, 3, return_info=True), 0.01)


def test_repeated_rows_whose_roundings_add_up_stay_within_the_bounds():
    for seed in range(1750, 1850):
        groups = np.random.default_rng(seed).standard_normal((4, 4)) * np.c_[[1, 0.02, 0.02, 0.02]]
        A = np.float32(np.repeat(groups, 256, axis=0))
        assert_enclosed(A, *lsketch.svd(A, 2, return_info=True), 0.01)
        exact = np.linalg.svdvals(A - A.mean(axis=0, dtype=float))
        np.testing.assert_allclose(PCA(2, accuracy=0.01).fit(A).singular_values_, exact[:2], rtol=1e-6)


def test_a_tensor_off_its_types_alignment_is_solved_and_results_are_contiguous():
    A = torch.frombuffer(bytearray(2 + 4 * 300 * 220), dtype=torch.float32, offset=2).view(300, 220)
    A.copy_(torch.from_numpy(decaying(np.random.default_rng(0), 300, 220)))
    pca = PCA(3, center=False).fit(A)
    U, s, Vt, errors = Stream(rank=3).svd([A, A], return_error=True)
    for found in (lsketch.svd(A, 3)[1], s[1], pca.singular_values_):
        np.testing.assert_allclose(found, torch.linalg.svdvals(A.double())[:3], rtol=1e-4)
    assert all(np.asarray(part).flags.c_contiguous for part in (U, Vt, errors, pca.transform(A)))
