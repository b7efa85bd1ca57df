import gc
import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.sparse
import torch

from lsketch import PCA, AccuracyWarning, LsketchError
from lsketch.pca import fitting
from lsketch.sketch.coarsening import Coarsening
from tests.pca.movies import K, assert_fits, movie, table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("center", [True, False])
def test_the_components_scores_and_reconstruction_are_the_exact_svds(route, dtype, center):
    X = movie(dtype=dtype)
    pca, A = PCA(K, center=center).fit(X), table(X, center)
    assert_fits(pca, A)
    scores = pca.transform(X)
    assert scores.dtype == pca.components_.dtype == np.result_type(dtype, np.float32)
    np.testing.assert_allclose(scores, A @ pca.components_.conj().T, atol=1e-4 * abs(scores).max())
    expected = (scores @ pca.components_).reshape(X.shape) + center * X.mean(axis=0)
    np.testing.assert_allclose(pca.inverse_transform(scores), expected, atol=1e-5 * abs(X).max())


@pytest.mark.parametrize("kind", ["noise", "offset", "late mode", "checkerboard", "hot pixel", "tiny", "huge"])
def test_hard_movies_keep_the_promise(route, kind):
    X = movie(noise=1 if kind == "noise" else 0.02)
    if kind == "late mode":
        X[-3:, :4] += 2
    if kind == "checkerboard":
        X[40:50] += 0.2 * (-1) ** np.add.outer(np.arange(20), np.arange(15))
    if kind == "hot pixel":
        X[50, 7, 7] = 12
    X = np.float32({"offset": X + 3e4, "tiny": X * 1e-18, "huge": X * 1e18}.get(kind, X))
    pca = PCA(K).fit(X)
    assert_fits(pca, table(X))
    np.testing.assert_allclose(pca.transform(X), table(X) @ pca.components_.T, atol=1e-4 * pca.singular_values_[0])


@pytest.mark.parametrize("fill", [None, 3.0, "mean"])
@pytest.mark.parametrize("center", [True, False])
def test_masked_features_are_left_out_and_weights_count(route, fill, center):
    X, weights = movie(), np.cos(np.linspace(-1.5, 1.5, 20))[:, None]
    X[:, :3, :5] = np.nan
    pca = PCA(K, weights=weights, fill=fill, center=center).fit(np.ma.masked_invalid(X))
    assert_fits(pca, table(X, center, weights))
    assert pca.n_masked_features_ == 15
    np.testing.assert_array_equal(np.isnan(pca.modes_), np.isnan(X[:K]))
    np.testing.assert_array_equal(pca.components_ == 0, np.isnan(X[:K]).reshape(K, -1))
    V = pca.components_
    expected = (table(X, center, weights) @ V.T @ V).reshape(X.shape) / np.sqrt(weights) + center * X.mean(axis=0)
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(X)), expected, atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_other_gaps_are_an_error_or_are_filled(route, form):
    whole = movie(shape=(300,))
    X = whole.copy()
    X[5:40, 7] = X[70, 2] = np.nan
    with pytest.raises(LsketchError, match="36 missing entries.* in 2 features.*fill"):
        PCA(K).fit(form(X))
    with pytest.raises(LsketchError, match="missing entries.*fill"):
        PCA(K).fit(form(whole)).transform(form(X))
    for fill, value in ((2.0, 2.0), ("mean", np.nanmean(X, axis=0))):
        filled = np.where(np.isnan(X), value, X)
        pca = PCA(K, fill=fill).fit(form(X))
        assert_fits(pca, table(filled))
        np.testing.assert_allclose(pca.transform(form(X)), pca.transform(filled), atol=1e-9)
    assert np.isfinite(PCA(K, fill=0).fit(form(whole)).transform(form(X))).all()


@pytest.mark.parametrize("offset", [0, 1e4])
def test_sparse_samples_are_centred_without_becoming_dense(offset, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.float32(movie(700, (900,)) * (rng.random((700, 900)) < 0.05))
    X[:, 0] += offset
    monkeypatch.setattr("lsketch.operators.matrix.Sparse.rows", None)
    pca = PCA(K).fit(scipy.sparse.csr_array(X))
    assert_fits(pca, table(X))
    np.testing.assert_allclose(pca.transform(scipy.sparse.csc_matrix(X)), table(X) @ pca.components_.T, atol=1e-3)


class Labelled(torch.utils.data.Dataset):
    def __init__(self, X):
        self.X, self.taken = X, 0

    def __len__(self):
        return len(self.X)

    def __getitem__(self, index):
        self.taken += 1
        return torch.from_numpy(self.X[index]), 0


def test_every_holder_of_samples_gives_the_arrays_answer(route, tmp_path):
    X = movie(dtype=np.float32)
    with h5py.File(tmp_path / "movie.h5", "w") as file:
        holders = [file.create_dataset("X", data=X), Labelled(X), list(X), X.tolist(), torch.from_numpy(X)]
        holders += [np.asfortranarray(X), Labelled(X.reshape(90, -1)), [scipy.sparse.csr_array(A) for A in X]]
        for holder in holders:
            assert_fits(PCA(K).fit(holder), table(X))
    last = np.moveaxis(X, 0, -1)
    pca = PCA(K, sample_axis=-1).fit(last)
    assert_fits(pca, table(X))
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(last)), last, atol=0.6)


def test_a_netcdf_variables_markers_and_a_masked_tensors_mask_are_gaps(tmp_path):
    X = movie(dtype=np.float32)
    X[:, 0, 0] = np.nan
    with netCDF4.Dataset(tmp_path / "field.nc", "w") as file, warnings.catch_warnings(action="ignore"):
        dimensions = [file.createDimension(name, side) for name, side in zip("tyx", X.shape, strict=True)]
        variable = file.createVariable("field", "f4", dimensions)
        variable[:] = np.nan_to_num(X, nan=1e20)
        variable.setncattr("missing_value", np.float64(1e20))
        masked = torch.masked.masked_tensor(torch.from_numpy(np.nan_to_num(X, nan=7)), torch.from_numpy(X == X))
        for holder in (variable, masked):
            assert PCA(K).fit(holder).n_masked_features_ == 1


def test_transform_leaves_no_tensor_to_the_garbage_collector():
    X = movie()
    pca = PCA(K).fit(X)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        pca.transform(X)
        gc.collect()
        assert not any(type(item) is torch.Tensor for item in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_smooth_movie_takes_four_reads_and_reports_each_block(monkeypatch):
    monkeypatch.setattr("lsketch.pca.samples._GATHERED_ENTRIES", 0)
    X, blocks = Labelled(np.kron(movie(150, (50, 40), dtype=np.float32), np.ones((4, 4), np.float32))), []
    pca = PCA(K, accuracy=0.01).fit(X, progress=lambda read, length: blocks.append((read, length)))
    assert_fits(pca, table(X.X))
    assert [sum(length for read, length in blocks if read == each) for each in range(1, 6)] == [150] * 4 + [0]
    assert X.taken < 4.2 * 150


@pytest.mark.usefixtures("by_lanczos")
def test_the_bins_that_find_more_are_chosen(monkeypatch):
    chosen = []
    monkeypatch.setattr(fitting, "Coarsening", lambda C: chosen.append(C) or Coarsening(C))
    smooth = np.kron(movie(150, (40, 40), noise=0), np.ones((4, 4))) + np.random.default_rng(0).normal(
        0, 0.1, (150, 160, 160)
    )
    for X in (smooth, smooth * (-1) ** np.arange(160)):
        assert_fits(PCA(K).fit(X), table(X))
    assert [bool((C.values > 0).all()) for C in chosen] == [True, False]


def test_more_components_than_the_rank_have_no_variance(route):
    X = movie(noise=0)
    pca = PCA(12).fit(X)
    np.testing.assert_allclose(pca.singular_values_, np.linalg.svd(table(X))[1][:12], rtol=0.01, atol=1e-6)
    np.testing.assert_allclose(pca.components_ @ pca.components_.T, np.eye(12), atol=1e-10)
    assert not PCA(2, whiten=True).fit_transform(np.ones_like(X)).any()


@pytest.mark.usefixtures("by_lanczos")
def test_an_accuracy_out_of_reach_gets_a_warning(monkeypatch):
    monkeypatch.setattr("lsketch.linalg.lanczos.MAX_PASSES", 2)
    with pytest.warns(AccuracyWarning, match="The PCA reached") as caught:
        PCA(K).fit(np.random.default_rng(0).standard_normal((600, 700)))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"n_components": 91}, movie(), "from 1 to 90"),
        ({"n_components": "mle"}, movie(), "n_components is 'mle'"),
        ({"weights": np.ones(20)}, movie(), r"weights\[:, None\]"),
        ({"weights": -np.ones(15)}, movie(), "not negative"),
        ({"sample_axis": "time"}, movie(), "sample_axis"),
        ({"weights": np.full(15, 1 + 1j)}, movie(), "real numbers"),
        ({"weights": np.ones(6)}, movie(shape=(6, 6)), "which axis"),
        ({"weights": "area"}, movie(), "Give numbers, or .area. for a DataArray"),
        ({}, 1e-170 * movie(), "too small"),
        ({"center": "no"}, movie(), "True or False"),
        ({}, np.full((5, 4), np.nan), "Every entry"),
        ({}, np.full((5, 4), np.inf), "infinity"),
        ({}, np.diag([1, 1, -np.inf, 1]), "infinity.* feature 2 "),
        ({}, iter([movie()]), "partial_fit"),
        ({}, "movie.npy", "Load it first"),
        ({}, [np.ones((2, 3)), np.ones((3, 2))], "Sample 1 has shape"),
    ],
)
def test_bad_input_is_named_and_leaves_a_fit_as_it_was(options, X, message):
    pca = PCA(2).fit(np.eye(5))
    with warnings.catch_warnings(), pytest.raises(LsketchError, match=message):
        pca.set_params(**options).fit(X)
    assert (pca.components_.shape, pca.n_features_in_) == ((2, 5), 5)


def test_transform_reports_each_sample_in_one_read():
    X, blocks = np.random.default_rng(0).standard_normal((50, 6, 5)), []
    pca = PCA(3).fit(X)
    scores = pca.transform(X, progress=lambda read, length: blocks.append((read, length)))
    np.testing.assert_allclose(scores, (X.reshape(50, -1) - pca.mean_) @ pca.components_.T, atol=1e-12)
    assert sum(length for read, length in blocks if read == 1) == 50
