"""Sample axes, standardizing, areas, the first few modes, and saving."""

from pathlib import Path

import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.decomposition
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import lsketch
from lsketch import PCA, LsketchError
from lsketch.pca.samples import boxes

RNG = np.random.default_rng(0)
SCAN = RNG.random((4, 3, 5, 2))
TABLE = RNG.random((30, 6)) * (RNG.random((30, 6)) < 0.6) * [1, 10, 1e3, 1e-3, 1, 0] + [0, 0, 0, 0, 50, 0.1]
FRAME = pd.DataFrame(TABLE[:, :3], [f"r{at}" for at in range(30)], list("abc"))


def field(times=None):
    times = xr.date_range("2000", periods=4) if times is None else times
    coordinates = {"time": times, "lat": [70.0, 40, 0], "lon": np.arange(5)}
    return xr.DataArray(SCAN[..., 0], coordinates, name="sst", attrs={"units": "K"})


@given(st.permutations(range(4)), st.integers(1, 4), st.integers(0, 119), st.integers(1, 120))
def test_boxes_hold_exactly_the_samples(order, count, start, length):
    axes = order[:count]
    flat = np.moveaxis(SCAN, axes, range(count)).reshape(np.prod([SCAN.shape[axis] for axis in axes]), -1)
    start %= len(flat)
    stop = min(start + length, len(flat))
    parts = [np.moveaxis(SCAN[index], axes, range(count)).ravel() for index in boxes(SCAN.shape, axes, start, stop)]
    np.testing.assert_array_equal(np.concatenate(parts), flat[start:stop].ravel())


FORMS = {
    "numpy": np.asarray,
    "torch": torch.from_numpy,
    "sparse": scipy.sparse.coo_array,
    "dask": lambda X: dask.array.from_array(X, 2),
    "xarray": lambda X: xr.DataArray(X, dims=list("abcd")),
}


@pytest.mark.parametrize("axes", [(0, 1), [2, 0], (-1, 1, 0)])
@pytest.mark.parametrize("form", FORMS)
def test_several_axes_count_the_samples(form, axes, monkeypatch):
    monkeypatch.setattr("lsketch.pca.samples.block_length", lambda features: 7)
    ordered = np.moveaxis(SCAN, axes, range(len(axes)))
    flat = ordered.reshape(-1, np.prod(ordered.shape[len(axes) :]))
    X = FORMS[form](SCAN)
    pca = PCA(min(flat.shape), sample_axis=["abcd"[axis] for axis in axes] if form == "xarray" else axes).fit(X)
    scores = pca.transform(X)
    expected = sklearn.decomposition.PCA(3).fit_transform(flat)
    np.testing.assert_allclose(np.reshape(np.asarray(scores), (len(flat), -1))[:, :3], expected, atol=1e-7)
    assert pca.modes_.shape[1:] == ordered.shape[len(axes) :]
    back = pca.inverse_transform(scores)
    np.testing.assert_allclose(back.transpose(*"abcd") if form == "xarray" else back, SCAN, atol=1e-7)


@pytest.mark.parametrize("axes", [(0, 0), (0, 1, 2, 3), 4, "time", ()])
def test_axes_that_cannot_be_meant_are_named(axes):
    with pytest.raises(LsketchError, match="sample_axis is .*0, 1, 2, 3"):
        PCA(1, sample_axis=axes).fit(SCAN)


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, lambda X: torch.tensor(X).to_sparse()]
)
def test_sparse_columns_can_be_the_samples(form):
    np.testing.assert_allclose(
        PCA(2, sample_axis=1).fit_transform(form(TABLE.T)), PCA(2).fit_transform(TABLE), atol=1e-6
    )


@pytest.mark.parametrize("axis", [1, -1, "columns"])
def test_a_frames_columns_as_samples_name_the_scores(axis):
    pca = PCA(2, sample_axis=axis).set_output(transform="pandas")
    scores = pca.fit_transform(FRAME.T)
    pd.testing.assert_frame_equal(scores, PCA(2).set_output(transform="pandas").fit_transform(FRAME))
    with pytest.raises(ValueError, match="feature names"):
        pca.transform(FRAME.T[::-1])


def test_swapped_features_are_refused_however_they_are_labelled():
    with pytest.raises(ValueError, match="feature names"):
        PCA(2, sample_axis=-2).fit(FRAME).transform(FRAME[list("cba")])
    curved = field().drop_vars(["lat", "lon"]).assign_coords(nav_lat=(("lat", "lon"), SCAN[0, ..., 1]))
    with pytest.raises(LsketchError, match="X has other labels 'nav_lat'"):
        PCA(2).fit(curved).transform(curved[:, ::-1])
    with pytest.raises(LsketchError, match="weights has other labels 'nav_lat'"):
        PCA(2, weights=curved.nav_lat[::-1]).fit(curved)


@pytest.mark.parametrize("name", ["time_counter", "when"])
def test_dates_of_any_calendar_mark_the_samples(name):
    X = field(xr.date_range("2000", periods=4, calendar="360_day", use_cftime=True)).rename(time=name).T
    assert PCA(2).fit_transform(X).dims == (name, "mode")


def test_a_stored_array_whose_time_is_not_first_has_its_samples_along_it(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = TABLE
        file["A"].dims[1].label = "time"
        np.testing.assert_allclose(PCA(2).fit_transform(file["A"]), PCA(2).fit_transform(TABLE.T))
        assert PCA(2, sample_axis=0).fit(file["A"]).n_samples_ == len(TABLE)


def test_an_anndata_gives_its_matrix():
    cells = type("AnnData", (), {"X": scipy.sparse.csr_array(TABLE), "shape": TABLE.shape})()
    np.testing.assert_allclose(PCA(2).fit_transform(cells), PCA(2).fit_transform(TABLE), atol=1e-6)


@pytest.mark.parametrize("way", ["dense", "sparse", "blocks", "goes on"])
def test_standardizing_is_scikit_learns_scaler(way):
    pca = PCA(5, standardize=True)
    if way == "blocks":
        pca.partial_fit(TABLE[:7]).partial_fit(TABLE[7:])
    elif way == "goes on":
        pca.fit(TABLE[:12]).partial_fit(TABLE[12:])
    else:
        pca.fit(TABLE if way == "dense" else scipy.sparse.csr_array(TABLE))
    theirs = make_pipeline(StandardScaler(), sklearn.decomposition.PCA(5)).fit(TABLE)
    np.testing.assert_allclose(pca.transform(TABLE), theirs.transform(TABLE), atol=1e-7)
    np.testing.assert_allclose(pca.explained_variance_ratio_, theirs[1].explained_variance_ratio_)
    np.testing.assert_allclose(pca.scale_, theirs[0].scale_)
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(TABLE)), TABLE, atol=1e-6)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_wide_samples_are_standardized(method):
    X = np.float32(RNG.random((12, 5000)) * RNG.random(5000) + 5)
    expected = np.linalg.svd(StandardScaler().fit_transform(np.float64(X)), compute_uv=False)
    np.testing.assert_allclose(getattr(PCA(2, standardize=True), method)(X).singular_values_, expected[:2], rtol=1e-4)


def test_area_is_the_cosine_of_the_latitude():
    by_hand = PCA(2, weights=np.cos(np.deg2rad(field().lat))).fit(field())
    xr.testing.assert_allclose(
        PCA(2, weights="area").fit(field().T).modes_.transpose("mode", "lat", ...), by_hand.modes_
    )
    with pytest.raises(LsketchError, match="latitudes"):
        PCA(2, weights="area").fit(field().rename(lat="row"))


@pytest.mark.parametrize("whiten", [False, True])
def test_the_first_few_modes_reconstruct_as_a_smaller_pca(whiten):
    pca, smaller = (PCA(count, whiten=whiten).fit(field()) for count in (3, 2))
    scores = pca.transform(field())
    expected = smaller.inverse_transform(smaller.transform(field()))
    np.testing.assert_allclose(pca.inverse_transform(scores.values[:, :2]), expected)
    second = pca.inverse_transform(scores.sel(mode=1))
    xr.testing.assert_allclose(second, pca.inverse_transform(scores.where(scores.mode == 1, 0)))
    with pytest.raises(LsketchError, match="other than the 2"):
        smaller.inverse_transform(scores)


SAVED = {
    "field": (field(), {"weights": "area", "standardize": True, "whiten": True}),
    "weights": (field().where(field().lon > 0), {"weights": field().lat + 1, "fill": 0}),
    "frame": (FRAME, {"center": False, "random_state": np.random.RandomState(0)}),
    "scan": (np.complex64(SCAN + 1j), {"sample_axis": (1, 0)}),
}


@pytest.mark.parametrize("fit", ["fit", "partial_fit"])
@pytest.mark.parametrize("name", SAVED)
def test_a_saved_pca_transforms_and_goes_on_alike(name, fit, tmp_path):
    X, options = SAVED[name]
    pca = getattr(PCA(2, **options), fit)(X)
    pca.save(tmp_path / "a.ckpt")
    torch.load(tmp_path / "a.ckpt", weights_only=True)
    loaded = PCA.load(tmp_path / "a.ckpt")
    same = xr.testing.assert_identical if isinstance(X, xr.DataArray) else np.testing.assert_array_equal
    same(loaded.inverse_transform(loaded.transform(X)), pca.inverse_transform(pca.transform(X)))
    same(loaded.partial_fit(X).modes_, pca.partial_fit(X).modes_)
    same(loaded.fit(X).modes_, pca.fit(X).modes_)


def test_the_saved_pca_of_format_3_opens_and_other_files_are_named(tmp_path):
    fixtures = Path(__file__).parents[1] / "fixtures"
    expected = PCA(2, **SAVED["field"][1]).fit_transform(field())
    xr.testing.assert_allclose(PCA.load(fixtures / "v3/pca.ckpt").transform(field()), expected)
    with pytest.raises(LsketchError, match="holds no PCA"):
        PCA.load(fixtures / "v2/saved.ckpt")
    with pytest.raises(LsketchError, match="PCA.load"):
        lsketch.load(fixtures / "v3/pca.ckpt")
    (tmp_path / "cut.ckpt").write_bytes((fixtures / "v3/pca.ckpt").read_bytes()[:-99])
    with pytest.raises(LsketchError, match="truncated"):
        PCA.load(tmp_path / "cut.ckpt")


@pytest.mark.filterwarnings("ignore:X has feature names")
def test_features_in_another_order_are_refused_between_a_data_frame_and_a_dataarray():
    array = xr.DataArray(FRAME.values, {"name": list("abc")}, ("time", "name"))
    for fitted, later in ((FRAME, array), (array, FRAME)):
        pca = PCA(2).fit(fitted)
        with pytest.raises(LsketchError, match="another order"):
            pca.transform(later[:, ::-1] if later is array else later.iloc[:, ::-1])
    np.testing.assert_allclose(PCA(2).fit(FRAME).transform(array), PCA(2).fit_transform(FRAME))


@pytest.mark.parametrize(
    ("samples", "turned"),
    [
        (list(field()), lambda sample: sample[::-1]),
        (list(field()[..., :3]), lambda sample: sample.T),
        ([row for _, row in FRAME.iterrows()], lambda sample: sample[::-1]),
    ],
)
def test_a_list_of_labelled_samples_must_have_one_order(samples, turned, tmp_path):
    np.testing.assert_allclose(PCA(2).fit(samples).mean_, np.mean(samples, axis=0).ravel())
    with pytest.raises(LsketchError, match="Sample 2 .* another order"):
        PCA(2).fit([*samples[:2], turned(samples[2])])
    pca = PCA(2).fit(samples)
    pca.save(tmp_path / "pca.ckpt")
    for fitted in (pca, PCA.load(tmp_path / "pca.ckpt")):
        np.testing.assert_allclose(fitted.transform(samples[:2]), pca.transform(np.array(samples))[:2])
        with pytest.raises(LsketchError, match="another order"):
            fitted.transform([*map(turned, samples)])


def test_a_list_of_labelled_samples_must_lie_on_the_fitted_grid():
    X = field()[..., :3]
    pca = PCA(2).fit(X)
    np.testing.assert_allclose(pca.transform(list(X)), pca.transform(X))
    for other in (X[:, ::-1], X.transpose("time", "lon", "lat"), X.assign_coords(lon=X.lon + 1)):
        with pytest.raises(LsketchError, match="another order|one grid"):
            pca.transform(list(other))


@pytest.mark.parametrize("columns", [range(3), range(400, 430, 10)])
def test_columns_that_are_a_range_must_keep_their_order(columns):
    frame = pd.DataFrame(FRAME.values, columns=columns)
    pca = PCA(2).fit(frame)
    for method in (pca.transform, pca.partial_fit):
        with pytest.raises(LsketchError, match="order"):
            method(frame.iloc[:, ::-1])


def test_counted_columns_may_be_shifted_and_wavelengths_may_not():
    def over(*bounds):
        return pd.DataFrame(FRAME.values, columns=range(*bounds))

    np.testing.assert_allclose(PCA(2).fit(over(1, 4)).transform(over(2, 5)), PCA(2).fit_transform(FRAME))
    with pytest.raises(LsketchError, match="names differ"):
        PCA(2).fit(over(400, 430, 10)).transform(over(500, 530, 10))


def test_weights_in_another_order_are_refused_between_pandas_and_xarray():
    array = xr.DataArray(FRAME.values, {"name": list("abc")}, ("time", "name"))
    series = pd.Series([1.0, 2, 3], list("abc"))
    for X, weights in ((array, series), (FRAME, series.to_xarray())):
        expected = np.linalg.svd((FRAME - FRAME.mean()) * np.sqrt(series), compute_uv=False)
        np.testing.assert_allclose(PCA(3, weights=weights).fit(X).singular_values_, expected)
        with pytest.raises(LsketchError, match="weights .* another order"):
            PCA(2, weights=weights[::-1]).fit(X)


def test_a_further_coordinate_on_the_fitted_grid_is_no_other_order():
    X = field()
    pca = PCA(2).fit(X)
    np.testing.assert_allclose(pca.transform(X.assign_coords(mirror=("lat", X.lat.values[::-1]))), pca.transform(X))


def test_area_weights_refuse_what_cannot_be_a_latitude():
    with pytest.raises(LsketchError, match="latitudes from"):
        PCA(2, weights="area").fit(field().assign_coords(lat=[10, 90, 170]))


def test_flipped_latitudes_of_two_dimensions_are_found_under_another_name():
    X = xr.DataArray(SCAN[..., 0], {"lat": (("y", "x"), SCAN[0, ..., 1])}, ("time", "y", "x"))
    with pytest.raises(LsketchError, match="'lat'"):
        PCA(2).fit(X).transform(X[:, ::-1].rename(lat="latitude"))


def test_columns_of_scores_stand_for_the_modes_that_they_name():
    pca = PCA(3).set_output(transform="pandas").fit(FRAME)
    second = pca.transform(FRAME)[["pca1"]]
    np.testing.assert_allclose(pca.inverse_transform(second), pca.mean_ + second.values * pca.components_[1])


@pytest.mark.parametrize(
    ("X", "axis"),
    [
        (field().stack(cell=("lat", "lon")), "time"),
        (field(xr.date_range("2000", periods=4, calendar="360_day", use_cftime=True)), "lon"),
    ],
    ids=["stacked", "cftime"],
)
def test_a_loaded_pca_gives_fields_that_align_with_the_fitted_ones(X, axis, tmp_path):
    PCA(sample_axis=axis).fit(X).save(tmp_path / "a.ckpt")
    loaded = PCA.load(tmp_path / "a.ckpt")
    np.testing.assert_allclose(X - loaded.inverse_transform(loaded.transform(X)), np.zeros(X.shape), atol=1e-12)
