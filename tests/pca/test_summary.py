"""What `partial_fit` keeps, its bounds, and sums of PCAs."""

import json
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.feature_extraction.text import TfidfTransformer

from lsketch import PCA, AccuracyWarning, LsketchError
from tests.commands import python
from tests.pca.movies import assert_bounded, assert_fits, table
from tests.pca.test_options import SAVED, field

pytestmark = pytest.mark.filterwarnings("error")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def fed(pca, X, length):
    for start in range(0, X.shape[0], length):
        pca.partial_fit(X[start : start + length])
    return pca


def decaying(count, features, decay, seed=0):
    rng = np.random.default_rng(seed)
    side = min(count, features)
    left, right = (np.linalg.qr(rng.standard_normal((length, side))).Q for length in (count, features))
    return (left * decay ** np.arange(side)) @ right.T


@pytest.mark.parametrize("length", [100, 1500])
def test_tf_idf_in_blocks_has_the_exact_variances(length):
    frequencies = 1 / np.arange(5, 605)
    counts = np.random.default_rng(0).multinomial(12, frequencies / frequencies.sum(), 1500)
    X = TfidfTransformer().fit_transform(counts)
    pca = fed(PCA(10), X, length)
    assert pca.info_.converged
    assert_bounded(pca, table(X.toarray()))


@pytest.mark.parametrize(("count", "features"), [(2000, 600), (300, 20_000)])
def test_a_faint_pattern_under_noise_is_found(count, features):
    rng = np.random.default_rng(0)
    pattern = rng.standard_normal(features) * 2 / (count * features) ** 0.25
    X = np.float32(rng.standard_normal((count, features)) + rng.standard_normal((count, 1)) * pattern)
    pca, whole = fed(PCA(1), X, 50), PCA(1, accuracy=1e-5).fit(X)
    assert pca.info_.converged
    assert pca.singular_values_ == pytest.approx(whole.singular_values_, rel=3e-4)
    assert abs(pca.components_ @ whole.components_.T) > 0.999


@given(
    st.integers(0, 1000),
    st.sampled_from([None, 40, 4096]),
    st.sampled_from([np.float32, np.float64, np.complex64]),
    st.sampled_from([0.3, 0.7, 1]),
    st.fixed_dictionaries({"center": st.booleans(), "standardize": st.booleans()}),
    st.sampled_from([None, "mean", 0.0]),
)
def test_any_division_of_the_samples_keeps_the_bounds(small_limits, seed, rows, dtype, decay, options, fill):
    rng = np.random.default_rng(seed)
    X = decaying(150, 60, decay, seed) + np.linspace(0, 0.02, 150)[:, None]
    X = (X * np.exp(1j * rng.random(60)) if dtype is np.complex64 else X).astype(dtype)
    X[rng.random(X.shape) < (0 if fill is None else 0.05)] = np.nan
    filled = X.astype(complex)
    filled = np.where(np.isnan(X), np.nanmean(filled, axis=0) if fill else 0, filled)
    A = table(filled, options["center"]) / (filled.std(axis=0) if options["standardize"] else 1)
    parts = [PCA(3, fill=fill, **options) for _ in range(3)]
    with small_limits(rows) if rows else nullcontext(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for block in np.split(X, np.unique(rng.integers(1, 150, 6))):
            parts[rng.integers(3)].partial_fit(block)
        total = sum(parts)
        assert_bounded(total, A)
    assert total.info_.converged != bool(caught)
    assert total.info_.converged or rows == 40


@pytest.mark.parametrize("decay", [0.5, 1])
def test_memory_stops_growing_and_warns_only_if_it_is_too_small(small_limits, decay):
    X = decaying(1200, 200, decay)
    with small_limits(rows=100):
        pca = PCA(3)
        sizes = [len(pickle.dumps(pca.partial_fit(block))) for block in np.split(X, 60)]
        assert max(sizes) < X[: 120 if decay == 1 else 60].nbytes
        with pytest.warns(AccuracyWarning, match="1 GiB") if decay == 1 else nullcontext():
            assert pca.info_.converged == (decay < 1)
    assert_bounded(pca, table(X))


def test_a_full_memory_turns_to_the_covariance_where_that_fits(small_limits, monkeypatch):
    X = decaying(600, 60, 1)
    with small_limits(rows=50):
        monkeypatch.setattr("lsketch.pca.summary._MOST_GRAM_SIDE", 60)
        assert_fits(fed(PCA(3), X, 20), table(X), accuracy=1e-9)
        monkeypatch.undo()


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, list])
@pytest.mark.parametrize("features", [20, 700])
@pytest.mark.parametrize("standardize", [False, True])
def test_partial_fit_after_a_fit_gives_one_fits_variances(form, features, standardize, tmp_path):
    X = np.random.default_rng(0).random((160, features))
    X[X < 0.5] = 0
    first = form(X[:80].copy())
    pca = PCA(3, standardize=standardize).fit(first)
    if form is np.array:
        first[:] = 0
    pickled = pickle.loads(pickle.dumps(PCA(3, standardize=standardize).fit(form(X[:80]))))
    pca.save(tmp_path / "pca.ckpt")
    for each in (pca, pickled, PCA.load(tmp_path / "pca.ckpt")):
        assert_fits(each.partial_fit(X[80:]), table(X) / (X.std(axis=0) if standardize else 1), accuracy=1e-7)
        assert each.info_.converged


def with_time(X):
    return xr.DataArray(X, dims=("time", "x"))


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, scipy.sparse.csr_array, list, with_time])
def test_fits_of_many_features_add_and_go_on_as_one_fit(form):
    X = decaying(40, 5000, 0.95)
    given = X[:20].copy()
    first = PCA(3).fit(form(given))
    given[:] = 0
    pickle.dumps(first)
    for total in (first + PCA(3).fit(form(X[20:])), first.partial_fit(form(X[20:]))):
        assert_fits(total, table(X), accuracy=1e-4)
        assert total.info_.converged


def test_a_stored_fit_of_many_features_holds_no_samples_and_goes_on_with_a_true_bound(tmp_path):
    X = decaying(60, 5000, 0.95)
    fitted = PCA(3).fit(X[:30])
    fitted.save(tmp_path / "pca.ckpt")
    pickled = pickle.dumps(fitted)
    assert max(len(pickled), (tmp_path / "pca.ckpt").stat().st_size) < X[:15].nbytes
    for pca in (pickle.loads(pickled), PCA.load(tmp_path / "pca.ckpt")):
        pca.partial_fit(X[30:])
        with pytest.warns(AccuracyWarning, match="a fit") as caught:
            assert not pca.info_.converged
        assert caught[0].filename == __file__
        assert_bounded(pca, table(X))


@pytest.mark.parametrize(("count", "features"), [(3000, 40), (40, 300), (200, 5000)])
def test_tiny_values_are_right_or_zero(count, features):
    X = decaying(count, 40, 1e-11 ** (1 / 39)) @ decaying(40, features, 1)
    pca = fed(PCA(40, center=False), X, 100)
    found, exact = pca.singular_values_, np.linalg.svd(X, compute_uv=False)[:40]
    np.testing.assert_allclose(found[found > 0], exact[found > 0], rtol=0.003)
    assert found[exact > 2e-6].all()
    assert (exact <= pca.info_.upper + 1e-15).all()


def test_features_in_far_smaller_units_keep_their_variance():
    X = decaying(500, 6, 0.8) * [1, 1e9, 1e-2, 1e4, 1, 0]
    exact = np.linalg.svd(table(X), compute_uv=False)
    np.testing.assert_allclose(fed(PCA(), X, 100).singular_values_[:3], exact[:3], rtol=1e-6)


@pytest.mark.parametrize("value", [0, 1, 0.1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_share_of_a_constant_sparse_table_is_as_for_the_dense_one(value, dtype):
    X = np.full((700, 300), value, dtype)
    X[:, ::2] = 0
    sparse, dense = (PCA(0.5).fit(each) for each in (scipy.sparse.csr_array(X), X))
    assert sparse.explained_variance_.tolist() == dense.explained_variance_.tolist() == [0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_one_hot_table_of_a_million_samples_keeps_its_bounds(dtype, is_sparse, monkeypatch):
    monkeypatch.setattr("lsketch.pca.samples._BLOCK_ENTRIES", 1 << 13)
    counts = np.array([500_000, 300_000, 150_000, 50_000])
    rows = np.eye(4, dtype=dtype) * dtype(0.1)
    X = np.repeat(rows, counts, axis=0)
    pca = PCA(2).fit(scipy.sparse.csr_array(X) if is_sparse else X)
    mean = counts @ rows.astype(float) / counts.sum()
    exact = np.linalg.svd((rows - mean) * np.sqrt(counts)[:, None], compute_uv=False)[:2]
    rounding = 32 * np.finfo(dtype).eps
    np.testing.assert_allclose(pca.mean_, mean, rtol=rounding)
    np.testing.assert_allclose(pca.singular_values_, exact, rtol=rounding)
    assert (exact <= pca.info_.upper).all()


def test_a_sum_leaves_its_terms_alone_and_an_empty_one_adds_nothing():
    X = decaying(60, 9, 0.9)
    first, second = PCA(2).partial_fit(X[:20]), PCA(2).fit(X[20:])
    for total in (first + second, sum([PCA(2), first, PCA(2), second]), (first + PCA(2)).partial_fit(X[20:])):
        assert_fits(total, table(X), accuracy=1e-9)
    assert (first.n_samples_, second.n_samples_) == (20, 40)
    assert not hasattr(PCA(2) + PCA(2), "components_")


FRAME = pd.DataFrame(decaying(9, 3, 1), columns=list("abc"))


@pytest.mark.parametrize(
    ("ours", "theirs", "options", "message"),
    [
        (field(), field(), {"n_components": 3}, "n_components=2 and 3"),
        (field(), field(), {"center": False}, "center"),
        (field(), field(), {"weights": "area"}, "weights"),
        (field(), field()[..., :4], {}, "shapes"),
        (field(), field()[:, ::-1], {}, "one grid"),
        (field(), field().assign_attrs(units="degC"), {}, "K and degC"),
        (field(), field().where(field().lon > 0), {}, "fill"),
        (FRAME, FRAME[list("cba")], {}, "another order"),
    ],
)
def test_pcas_that_do_not_match_are_not_added(ours, theirs, options, message):
    with pytest.raises(LsketchError, match=message):
        PCA(2).partial_fit(ours) + PCA(**{"n_components": 2, **options}).partial_fit(theirs)


def test_a_sum_needs_the_same_fitted_options_and_a_number_of_components():
    with pytest.raises(LsketchError, match="center=True and False"):
        PCA(2).fit(FRAME).set_params(center=False) + PCA(2, center=False).fit(FRAME)
    with pytest.raises(LsketchError, match=r"must be an integer.*adding PCAs"):
        PCA(0.9).fit(FRAME) + PCA(0.9).fit(FRAME)


def test_samples_do_not_add_to_a_pca_and_all_reduce_needs_a_group():
    with pytest.raises(LsketchError, match="call partial_fit"):
        PCA(2) + FRAME
    with pytest.raises(LsketchError, match="init_process_group"):
        PCA(2).all_reduce()


def test_two_gloo_processes_reduce_to_one_fit(tmp_path):
    X = decaying(100, 5000, 0.7)
    np.save(tmp_path / "X.npy", X)
    (tmp_path / "reduce.py").write_text("""
import json, os, sys, numpy as np, torch.distributed as distributed, lsketch
os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
rank = int(sys.argv[1])
distributed.init_process_group("gloo", init_method=f"file://{os.getcwd()}/meeting", rank=rank, world_size=2)
X = np.load("X.npy")
mine = np.split(X, [30])[rank]
lonely = lsketch.PCA(3).partial_fit(X) if rank else lsketch.PCA(3)
wide, narrow = (lsketch.PCA(3).partial_fit(samples) for samples in (mine, mine[:, :9]))
found = [pca.all_reduce() for pca in (wide, lonely, narrow, lsketch.PCA(3).fit(mine))]
stranger = lsketch.PCA(3).partial_fit(mine[:, : 9 + rank])
try:
    stranger.all_reduce()
except lsketch.LsketchError as error:
    assert "shapes" in str(error) and stranger.n_samples_ == len(mine)
    print(json.dumps([[pca.singular_values_.tolist(), pca.info_.upper.tolist()] for pca in found]))
distributed.destroy_process_group()
""")
    with ThreadPoolExecutor(2) as pool:
        done = list(pool.map(lambda rank: python("reduce.py", rank, cwd=tmp_path, fork=True), (0, 1)))
    first, second = (json.loads(each.stdout.splitlines()[-1]) for each in done)
    assert first == second
    for (values, upper), whole in zip(first, (X, X, X[:, :9], X), strict=True):
        exact = np.linalg.svd(table(whole), compute_uv=False)[:3]
        np.testing.assert_allclose(values, exact, rtol=3e-4)
        assert (exact <= upper).all()


@pytest.mark.parametrize("name", ["fit", "partial_fit"])
def test_a_pickle_of_format_2_goes_on_with_a_true_bound(name):
    saved = pickle.loads((FIXTURES / "v2/pca.pickle").read_bytes())
    X = saved["X"]
    pca = saved[name].partial_fit(X[::2])
    with pytest.warns(AccuracyWarning) if name == "fit" else nullcontext():
        assert_bounded(pca, table(np.concatenate([X, X[::2]])))


@pytest.mark.parametrize("version", ["v3", "v4"])
def test_a_checkpoint_goes_on_with_a_true_bound(version):
    pca = PCA.load(FIXTURES / version / "pca.ckpt").partial_fit(field()[:3])
    X = np.concatenate([field(), field()[:3]])
    A = table(X / X.std(axis=0), weights=np.cos(np.deg2rad(field().lat.values))[:, None])
    with pytest.warns(AccuracyWarning) if version == "v3" else nullcontext():
        assert_bounded(pca, A)
    assert pca.get_params() == PCA(2, **SAVED["field"][1]).get_params()
    with pytest.raises(LsketchError, match="K and degC"):
        pca.transform(field().assign_attrs(units="degC"))


def test_a_bound_that_says_nothing_is_not_called_an_accuracy():
    X = decaying(10, 5000, 1)
    pca = pickle.loads(pickle.dumps(PCA(4).fit(X[:8]))).partial_fit(X[8:])
    with pytest.warns(AccuracyWarning, match="no useful accuracy"):
        assert not pca.info_.converged
