"""`PCA` among scikit-learn's, pandas', xarray's and Dask's objects."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import sklearn.decomposition
import xarray as xr
from distributed import Client, LocalCluster
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from lsketch import PCA, LsketchError
from tests.pca.movies import K, assert_fits, movie, table


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks_pass():
    expected = {"check_complex_data": "It demands that complex samples be refused, and this PCA takes them."}
    results = check_estimator(PCA(), expected_failed_checks=expected)
    assert [result["check_name"] for result in results if result["status"] == "xfail"] == list(expected)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("n_components", [None, K, 0.9, 0.999])
def test_attributes_and_scores_are_scikit_learns(n_components, whiten):
    X = movie(shape=(40,))
    ours, theirs = (kind(n_components, whiten=whiten).fit(X) for kind in (PCA, sklearn.decomposition.PCA))
    for name in (name for name in vars(theirs) if name.endswith("_")):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9, err_msg=name)
    np.testing.assert_allclose(scores := ours.transform(X), theirs.transform(X), atol=1e-8)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-8)


def test_a_pipeline_of_images_survives_clone_and_pickle():
    X = movie()
    y = X[:, 3, 4] - X[:, 10, 2]
    pipeline = clone(make_pipeline(PCA(9, weights=np.ones((20, 15))), LinearRegression())).fit(X[:70], y[:70])
    assert pickle.loads(pickle.dumps(pipeline)).score(X[70:], y[70:]) > 0.9


def test_a_data_frame_keeps_its_names():
    frame = pd.DataFrame(movie(shape=(3,)), columns=list("abc"))
    pca = PCA(2).set_output(transform="pandas").fit(frame)
    assert (list(pca.feature_names_in_), list(pca.transform(frame).columns)) == (list("abc"), ["pca0", "pca1"])
    with pytest.raises(ValueError, match="feature names"):
        pca.transform(frame[list("cba")])


def test_a_series_of_weights_goes_by_name_and_samples_may_be_columns():
    frame = pd.DataFrame(movie(shape=(3,)), columns=list("abc"))
    expected = PCA(2, weights=[1, 2, 9]).fit_transform(frame)
    weights = pd.Series({"c": 9, "a": 1, "b": 2})
    np.testing.assert_allclose(PCA(2, weights=weights).fit_transform(frame), expected)
    np.testing.assert_allclose(PCA(2, weights=weights, sample_axis=np.int64(1)).fit_transform(frame.T), expected)


def test_attributes_cannot_be_changed_by_accident():
    pca = PCA(K).fit(movie())
    for values in (pca.components_, pca.singular_values_):
        with pytest.raises(ValueError, match="read-only"):
            values *= 2


def field():
    values = movie()
    values[:, :2, :2] = np.nan
    coordinates = {"time": pd.date_range("2000", periods=90), "lat": np.linspace(-80, 80, 20), "lon": np.arange(15)}
    return xr.DataArray(values, coordinates, name="sst", attrs={"units": "K"})


@pytest.mark.parametrize("form", [lambda X: X, lambda X: X.transpose("lat", "lon", "time"), lambda X: X.chunk(lat=7)])
def test_a_data_array_comes_back_with_its_coordinates(form):
    X = field()
    area = np.cos(np.deg2rad(X.lat))
    pca = PCA(9, weights=area).fit(form(X))
    assert_fits(pca, table(X, weights=area.values[:, None]))
    assert pca.modes_.dims == ("mode", "lat", "lon")
    assert pca.modes_.lat.equals(X.lat)
    scores = pca.transform(form(X).transpose("lon", ...))
    assert (scores.dims, scores.time.equals(X.time)) == (("time", "mode"), True)
    np.testing.assert_allclose(pca.transform(form(X).values), scores, atol=1e-9)
    back = pca.inverse_transform(scores.isel(mode=slice(None, None, -1)))
    xr.testing.assert_allclose(back, X, atol=0.15)
    assert (back.name, back.attrs) == ("sst", {"units": "K"})


def test_a_data_array_names_its_samples_and_keeps_its_grid():
    X = field().drop_vars("time").rename(time="member")
    with pytest.raises(LsketchError, match="sample_axis"):
        PCA(K).fit(X)
    pca = PCA(K, sample_axis="member").fit(X.T)
    assert pca.transform(X).dims == ("member", "mode")
    xr.testing.assert_allclose(pca.transform(X.isel(lat=slice(None, None, -1))), pca.transform(X), atol=1e-4)
    with pytest.raises(LsketchError, match="X has other labels along lat"):
        pca.transform(X.assign_coords(lat=X.lat + 1))


@pytest.mark.parametrize("chunks", [(25, -1, -1), (90, 7, 8), ((1, 0, 89), -1, -1)])
def test_a_dask_array_is_fitted_by_every_route(route, chunks):
    X = movie(dtype=np.float32)
    lazy = dask.array.from_array(X, chunks)
    pca = PCA(K).fit(lazy)
    assert_fits(pca, table(X))
    np.testing.assert_allclose(pca.transform(lazy), pca.transform(X), atol=1e-4)


def test_a_cluster_of_two_processes_reduces_the_chunks_where_they_are(monkeypatch):
    X = np.kron(movie(160, (40, 30), dtype=np.float32), np.ones((3, 3), np.float32))
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster):
        lazy = dask.array.from_array(X, (20, -1, -1)).persist()
        gathered = []
        compute = dask.array.Array.compute
        monkeypatch.setattr(dask.array.Array, "compute", lambda A: gathered.append(len(A)) or compute(A))
        for fit in (PCA(K).fit, PCA(K).partial_fit):
            assert_fits(fit(lazy), table(X))
    assert sum(gathered) <= 16  # the samples on which bins are tried
