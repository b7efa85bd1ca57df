"""A file's time counts its matrices wherever it is, and an object's is named in a warning."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray

import lsketch
from lsketch.data.hyper import HyperData
from lsketch.data.matrices import MatrixFiles
from lsketch.errors import LsketchWarning

FIELD = np.random.default_rng(0).random((5, 6, 4))
MARKS = [{"axis": "T"}, {"standard_name": "time"}, {"units": "hours since 2000-01-01"}]


def field(marks):
    return xarray.DataArray(FIELD, {"when": ("when", np.arange(4.0), marks)}, ("lat", "lon", "when"), name="v")


def save_with_scale(path):
    with h5py.File(path, "w") as file:
        file["v"], file["when"] = FIELD, np.arange(4.0)
        file["when"].make_scale("time")
        file["v"].dims[2].attach_scale(file["when"])


def save_hyperspy(path):
    with h5py.File(path, "w") as file:
        file["v"] = FIELD
        file.create_group("axis-2").attrs["name"] = "Time"


WRITERS = {f"{at}.nc": field(marks).to_netcdf for at, marks in enumerate(MARKS)} | {
    "a.zarr": lambda path: field(MARKS[0]).to_zarr(path, consolidated=False),
    "a.h5": save_with_scale,
    "a.hspy": save_hyperspy,
}


@pytest.mark.parametrize("name", WRITERS)
def test_time_counts_the_matrices_unless_another_axis_is_named(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    usual, chosen = (MatrixFiles(path=str(path), stack_axis=axis).read() for axis in (None, 0))
    np.testing.assert_array_equal(usual.matrices, np.moveaxis(FIELD, 2, 0))
    np.testing.assert_array_equal(chosen.matrices, FIELD)


def test_time_counts_the_matrices_of_a_cube_without_bands(tmp_path):
    field(MARKS[0]).T.to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(HyperData(path=str(tmp_path / "a.nc")).read().matrices, FIELD.T)


def test_an_object_gets_a_warning(tmp_path, recwarn):
    field(MARKS[2]).to_netcdf(tmp_path / "a.nc")
    save_with_scale(tmp_path / "a.h5")
    decoded = xarray.load_dataarray(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as first, h5py.File(tmp_path / "a.h5") as second:
        for stack, fix in (
            (decoded, r"transpose\('when', \.\.\.\)"),
            (first["v"], "moveaxis"),
            (second["v"], "'time'"),
        ):
            with pytest.warns(LsketchWarning, match=f"time is axis 2.*{fix}"):
                assert lsketch.MemoryData(stack).shape == (6, 4)
    lsketch.MemoryData(decoded.transpose("when", ...))
    assert not [warning for warning in recwarn if warning.category is LsketchWarning]
