"""Packing and no-data rules give the same values from a file's path and from each library's object."""

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray

from lsketch.data.matrices import MatrixFiles
from lsketch.operators.foreign import LazyStack, in_memory

NAN = np.nan
TENTHS = {"scale_factor": np.float32(0.1)}
UNSIGNED = {"_Unsigned": "true"}

# The stored type and values, the attributes, and the values that are meant.
CASES = {
    "float range": ("i2", [0, 2997, 3505, 3506], TENTHS | {"valid_range": [0, 350.5]}, [0, 299.7, 350.5, NAN]),
    "whole float range": ("i2", [-1, 8, 2997, 3500], TENTHS | {"valid_range": [0.0, 350]}, [NAN, 0.8, 299.7, 350]),
    "float minimum": (
        "i2",
        [-9, -1, 0, 9],
        TENTHS | {"add_offset": 273.0, "valid_min": 272.5},
        [NAN, 272.9, 273, 273.9],
    ),
    "packed floats": ("i2", [0, 9, 30000, 30001], TENTHS | {"valid_max": 30000.0}, [0, 0.9, 3000, NAN]),
    "packed range": ("i2", [0, 9, 350, 351], TENTHS | {"valid_range": np.int16([1, 350])}, [NAN, 0.9, 35, NAN]),
    "falling scale": ("i2", [-30, -9, 0, 9], {"scale_factor": -0.1, "valid_range": [0, 2.5]}, [NAN, 0.9, 0, NAN]),
    "double marker": ("f4", [1, 2, 3, 1e20], {"scale_factor": np.float32(2), "missing_value": 1e20}, [2, 4, 6, NAN]),
    "single marker": ("f8", [1, 2, 3, 1e20], {"missing_value": np.float32(1e20)}, [1, 2, 3, NAN]),
    "unpacked marker": ("i2", [1, 2, -9998, -9999], TENTHS | {"missing_value": -999.9}, [0.1, 0.2, -999.8, NAN]),
    "unsigned marker": (
        "i2",
        [1, -32767, -2, -1],
        UNSIGNED | {"missing_value": np.int32(65535)},
        [1, 32769, 65534, NAN],
    ),
    "signed marker": ("i1", [1, 2, -2, -1], UNSIGNED | TENTHS | {"missing_value": np.int8(-1)}, [0.1, 0.2, 25.4, NAN]),
    "unsigned range": ("i1", [0, 1, -6, -5], UNSIGNED | {"valid_range": np.int8([1, -6])}, [NAN, 1, 250, NAN]),
    "wider range": ("i1", [0, 1, -6, -5], UNSIGNED | {"valid_range": np.int16([1, 250])}, [NAN, 1, 250, NAN]),
}


def save(path, case):
    dtype, values, attributes, meant = CASES[case]
    stored = np.array(values, dtype).reshape(1, 2, 2)
    with netCDF4.Dataset(path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        axes = [file.createDimension(*axis).name for axis in zip("tyx", stored.shape, strict=True)]
        file.createVariable("A", dtype, axes)[:] = stored
        file["A"].setncatts(attributes)
    with h5py.File(path / "a.h5", "w") as file:
        file.create_dataset("A", data=stored).attrs.update(attributes)
    return np.reshape(meant, stored.shape)


@pytest.mark.parametrize("case", CASES)
def test_files_and_objects_give_the_meant_values(case, tmp_path):
    meant = save(tmp_path, case)
    found = [[A for _, A in MatrixFiles(path=str(tmp_path / name)).each([])] for name in ("a.nc", "a.h5")]
    with (
        netCDF4.Dataset(tmp_path / "a.nc") as modern,
        scipy.io.netcdf_file(tmp_path / "a.nc", mmap=False, maskandscale=True) as classic,
        h5py.File(tmp_path / "a.h5") as plain,
    ):
        for variable in (modern["A"], classic.variables["A"], plain["A"]):
            found += [list(LazyStack(variable)), in_memory(variable)]
        assert (modern["A"].mask, modern["A"].scale, classic.variables["A"].maskandscale) == (True, True, True)
    for values in found:
        np.testing.assert_allclose(values, meant, rtol=1e-6)


@pytest.mark.parametrize("decoded", [True, False])
@pytest.mark.parametrize("case", ["double marker", "unsigned marker"])
def test_an_xarray_has_the_same_gaps(case, decoded, tmp_path):
    meant = save(tmp_path, case)
    with xarray.open_dataarray(tmp_path / "a.nc", mask_and_scale=decoded) as array:
        np.testing.assert_allclose(list(LazyStack(array)), meant)
