import pytest

from lsketch.pca.quantity import other_units


@pytest.mark.parametrize(
    "spellings",
    [
        ("W m-2", "W/m2", "W/m^2", "W m**-2"),
        ("mm/day", "mm d-1", "MM/DAY"),
        ("kg/m2/s", "kg m-2 s-1"),
        ("m/s", "meters/s", "m s**-1"),
        ("degC", "°C", "degrees_Celsius"),
        ("%", "percent"),
        ("hPa", "mbar", "millibars"),
    ],
)
def test_spellings_of_one_unit_agree(spellings):
    assert other_units(*({"units": units} for units in spellings), {}) == ""


@pytest.mark.parametrize("pair", [("mW", "MW"), ("mM", "mm"), ("m/s", "m/s2"), ("Pa", "hPa"), ("mm/day", "mm/s")])
def test_other_units_are_named(pair):
    assert other_units(*({"units": units} for units in pair)) == " and ".join(pair)
