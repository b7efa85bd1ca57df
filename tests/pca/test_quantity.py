"""New data must measure what was fitted."""

import h5py
import numpy as np
import pytest
import xarray as xr

from lsketch import PCA, LsketchError
from tests.pca.test_options import field

DAY = np.datetime64("2000-01-01", "ns")
AIR = field().rename("air").assign_coords(level=((), 500, {"units": "hPa"}), issued=DAY, member=1, band="red")
OTHERS = {
    "level = 850": AIR.assign_coords(level=850),
    "level = 500 Pa": AIR.assign_coords(level=((), 500, {"units": "Pa"})),
    "level = 700": AIR.assign_coords(level=("time", [500, 500, 700, 700])),
    "band = green": AIR.assign_coords(band="green"),
    "K and degC": AIR.assign_attrs(units="degC"),
    "'wind'": AIR.rename("wind"),
}


@pytest.mark.parametrize("message", OTHERS)
def test_another_level_unit_or_variable_is_refused(message, tmp_path):
    pca = PCA(2).fit(AIR)
    pca.save(tmp_path / "pca.ckpt")
    for fitted in (pca, PCA.load(tmp_path / "pca.ckpt"), PCA(2).partial_fit(AIR)):
        for method in (fitted.transform, fitted.partial_fit):
            with pytest.raises(LsketchError, match=message):
                method(OTHERS[message])
        assert fitted.n_samples_ == len(AIR)


@pytest.mark.parametrize(
    "same",
    [
        AIR.assign_coords(issued=DAY + np.timedelta64(1, "D"), member=2),
        AIR.assign_coords(level=((), np.float32(500), {"units": "millibars"})),
        AIR.assign_attrs(units="kelvin").rename("AIR"),
        AIR.reset_coords(drop=True).drop_attrs().rename(None),
        xr.DataArray(AIR.chunk().data, dims=AIR.dims),
        list(AIR),
    ],
)
def test_another_time_or_spelling_is_taken(same):
    pca = PCA(2).fit(AIR)
    np.testing.assert_allclose(pca.transform(same), pca.transform(AIR))


def test_a_standard_name_joins_two_names_but_not_two_heights():
    wind = AIR.assign_attrs(standard_name="eastward_wind")
    pca = PCA(2).fit(wind.rename("u10"))
    np.testing.assert_allclose(pca.transform(wind.rename("uas")), pca.transform(wind.values))
    for other in (wind.rename("u100"), wind.rename("u10").assign_attrs(standard_name="northward_wind")):
        with pytest.raises(LsketchError, match="Give that variable"):
            pca.transform(other)


def test_units_count_in_lists_in_files_and_from_a_later_block(tmp_path):
    celsius = OTHERS["K and degC"]
    with pytest.raises(LsketchError, match="K and degC"):
        PCA(2).fit([*AIR, *celsius])
    with pytest.raises(LsketchError, match="K and degC"):
        PCA(2).partial_fit(AIR.values).partial_fit(AIR).partial_fit(celsius)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["air"] = AIR.values
        file["air"].attrs["units"] = "degC"
        with pytest.raises(LsketchError, match="K and degC"):
            PCA(2).fit(AIR).transform(file["air"])


BARE = AIR.reset_coords(drop=True).drop_attrs()


def assert_joined(first, second):
    assert PCA(2).partial_fit(first).partial_fit(second).n_samples_ == len(first) + len(second)


@pytest.mark.parametrize("name", ["subject", "trial", "session", "scenario", "model", "split", "chunk", "patient"])
def test_a_scalar_that_is_no_level_may_differ(name):
    assert_joined(BARE.assign_coords({name: 1}), BARE.assign_coords({name: 2}))


@pytest.mark.parametrize(
    ("name", "attributes"),
    [(name, {}) for name in ("plev", "depth", "z", "isobaricInhPa", "pressure_level", "channel", "wavelength")]
    + [("s", said) for said in ({"axis": "Z"}, {"positive": "up"}, {"units": "mbar"}, {"units": "kilometres"})],
)
def test_a_level_is_known_by_its_name_or_attributes(name, attributes):
    with pytest.raises(LsketchError, match=f"{name} = 2"):
        assert_joined(*(BARE.assign_coords({name: ((), value, attributes)}) for value in (1, 2)))


@pytest.mark.parametrize("names", [("train", "test"), ("sst", "sst_val"), ("trial1", "trial2"), ("u_jan", "u_feb")])
def test_a_name_may_say_which_samples_these_are(names):
    assert_joined(*map(BARE.rename, names))


@pytest.mark.parametrize("names", [("t2m", "sst"), ("t2m_train", "sst_test"), ("u_2000m", "u_1900m")])
def test_another_variable_is_refused_without_attributes(names):
    with pytest.raises(LsketchError, match="Give that variable"):
        assert_joined(*map(BARE.rename, names))


@pytest.mark.parametrize("units", [("Pa", "pascal"), ("s", "seconds"), ("", "K"), ("K", "unknown")])
def test_units_that_are_one_or_unstated_are_taken(units):
    assert_joined(*(BARE.assign_attrs(units=each) for each in units))


def test_a_list_has_the_level_that_its_items_share():
    higher = OTHERS["level = 850"]
    for other in (list(higher), [*AIR, *higher], higher):
        with pytest.raises(LsketchError, match="level = 850"):
            PCA(2).fit(list(AIR)).transform(other)
    assert_joined([*AIR, *higher], list(higher))
    assert_joined([AIR[0]], list(higher))
