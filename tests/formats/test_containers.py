"""HDF5, NetCDF, Zarr and NIfTI."""

import contextlib
import sys

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import xarray
import zarr

from lsketch.data.hyper import HyperData
from lsketch.data.matrices import MatrixFiles
from lsketch.errors import InputError
from lsketch.formats.kinds.choice import kinds_that_read
from tests.tiny_files import drifting_matrices

STACK = np.float32(15 + drifting_matrices(10, 12, 8))
HOLED = STACK.copy()
HOLED[2:4, 0, :3] = np.nan
PACKING = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 15.5, "_FillValue": -32767}


def field(values, order=("time", "y", "x")):
    grid = {"lat": (("y", "x"), np.ones((12, 8))), "time": np.arange(len(values))}
    return xarray.Dataset({"temp": (("time", "y", "x"), values)}, grid).transpose(*order)


def save_hdf5(path, values=STACK, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/run 1/frames", data=values, **options)
        file["entry/mask"], file["entry/times"], file["title"] = np.ones((12, 8)), np.arange(10), "run"


def save_nifti(path, values):
    nibabel.save(nibabel.Nifti1Image(values.reshape(2, 5, 12, 8).transpose(2, 3, 1, 0), np.eye(4)), path)


def save_packed_hdf5(path, values):
    save_hdf5(path, np.int16(np.nan_to_num(np.rint((values - 15.5) * 1e4), nan=-32767)))
    with h5py.File(path, "r+") as file:
        file["entry/run 1/frames"].attrs.update({key: value for key, value in PACKING.items() if key != "dtype"})


def save_xarray(method, packing=PACKING, order=("time", "y", "x"), **options):
    return lambda path, values: getattr(field(values, order), method)(path, encoding={"temp": packing}, **options)


def save_with_marker(path, values):
    """In double precision and under an unusual name, both of which netCDF4's own mask passes over."""
    dataset = field(np.nan_to_num(values, nan=-999.9))
    dataset["temp"].attrs["NoData"] = -999.9
    dataset.expand_dims("run").rename(time="level", run="time").to_netcdf(path)


WRITERS = {
    "gzip.h5": lambda path, values: save_hdf5(path, values, compression="gzip", chunks=(4, 6, 8)),
    "blank.hdf5": lambda path, values: save_hdf5(path, np.nan_to_num(values, nan=-9.9), fillvalue=-9.9),
    "packed.h5": save_packed_hdf5,
    "four.nc": save_xarray("to_netcdf", PACKING | {"zlib": True}),
    "three.nc": save_xarray("to_netcdf", format="NETCDF3_CLASSIC"),
    "time last.nc": save_xarray("to_netcdf", order=("y", "x", "time")),
    "time last.h5": save_xarray("to_netcdf", order=("y", "x", "time")),
    "marker.nc": save_with_marker,
    "one level.nc": lambda path, values: field(values).expand_dims("depth", 1).to_netcdf(path),
    "two.zarr": save_xarray("to_zarr", zarr_format=2, consolidated=False),
    "three.zarr": save_xarray("to_zarr", {"_FillValue": -9999.0}, zarr_format=3, consolidated=False),
    "bare": lambda path, values: zarr.save_array(path, values),
    "series.nii": save_nifti,
    "series.nii.gz": save_nifti,
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_stack_is_found_and_unpacked_and_its_gaps_are_counted_or_filled(name, tmp_path):
    WRITERS[name](path := tmp_path / name, HOLED)
    np.testing.assert_allclose(MatrixFiles(path=str(path)).read().matrices, HOLED, atol=1e-4)
    with pytest.raises(InputError, match="6 in 2 of the 10 matrices.*data.fill"):
        MatrixFiles(path=str(path)).setup("fit")
    notes = []
    filled = [matrix for _, matrix in MatrixFiles(path=str(path), fill=0).each(notes)]
    np.testing.assert_allclose(filled, np.nan_to_num(HOLED), atol=1e-4)
    assert notes[-1] == "Filled 6 missing entries in 2 matrices with 0.0."


@pytest.mark.parametrize("name", ["gzip.h5", "four.nc", "three.nc", "series.nii", "series.nii.gz"])
@pytest.mark.parametrize("lost", [60, 1500])
def test_a_cut_off_file_is_refused(name, lost, tmp_path):
    WRITERS[name](path := tmp_path / name, STACK)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match=name):
        MatrixFiles(path=str(path)).read()


def test_a_folder_is_read_in_order_and_what_else_it_holds_is_counted(tmp_path):
    for day in range(10):
        field(STACK[day : day + 1]).to_netcdf(tmp_path / f"day{day + 5}.nc")
    (tmp_path / "log.csv").write_text("1,2\n3,4\n")
    found = MatrixFiles(path=str(tmp_path)).collection
    np.testing.assert_array_equal(found.matrices, STACK)
    assert ["log.csv" in note for note in found.notes] == [True]


def test_several_large_arrays_are_listed_and_more_axes_need_naming(tmp_path):
    with h5py.File(path := str(tmp_path / "two.h5"), "w") as file:
        file["a/u"], file["b/v"] = STACK, STACK.reshape(2, 5, 12, 8)
    with pytest.raises(InputError, match=r"'a/u' \(10×12×8\), 'b/v' \(2×5×12×8\).*data.variable"):
        MatrixFiles(path=path).read()
    with pytest.raises(InputError, match=r"data.stack_axis.*\[0, 1\]"):
        MatrixFiles(path=path, variable="/b/v").read()
    np.testing.assert_array_equal(MatrixFiles(path=path, variable="v", stack_axis=[0, 1]).read().matrices, STACK)
    np.testing.assert_array_equal(HyperData(path=path, variable="u").read().matrices, STACK.transpose(2, 0, 1))


def test_values_that_are_not_in_the_file_are_never_read_in_silence(tmp_path):
    with h5py.File(path := str(tmp_path / "a.h5"), "w") as file:
        file.create_dataset("aborted", STACK.shape, "f4", chunks=(1, 12, 8))[:7] = STACK[:7]
        file.create_dataset("elsewhere", STACK.shape, "f4", external=[(str(tmp_path / "raw"), 0, STACK.nbytes)])
        file.create_dataset("huge", (10**6, 1000, 1000), "f4", chunks=(1, 100, 100))
    assert "3 of the 10 chunk(s)" in MatrixFiles(path=path, variable="aborted").read().notes[0]
    for variable, cause in (("elsewhere", "other files"), ("huge", "header is wrong")):
        with pytest.raises(InputError, match=cause):
            MatrixFiles(path=path, variable=variable).read()


@pytest.mark.filterwarnings("ignore:The Pickle codec is deprecated")
def test_a_zarr_store_is_never_unpickled_and_a_change_in_it_is_seen(tmp_path):
    import numcodecs

    array = zarr.create_array(tmp_path / "a.zarr", data=STACK)
    MatrixFiles(path=str(tmp_path / "a.zarr")).read()
    array[0] = 1
    assert (MatrixFiles(path=str(tmp_path / "a.zarr")).read()[0] == 1).all()
    zarr.create_array(tmp_path / "b.zarr", shape=(2, 3, 3), dtype="f4", zarr_format=2, filters=[numcodecs.Pickle()])
    with pytest.raises(InputError, match="pickle"):
        MatrixFiles(path=str(tmp_path / "b.zarr")).read()


@pytest.mark.parametrize(("name", "package"), [("bare", "zarr"), ("series.nii", "nibabel")])
def test_a_missing_package_gets_its_pip_command(name, package, tmp_path, monkeypatch):
    WRITERS[name](tmp_path / name, STACK)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=f"pip install {package}"):
        list(MatrixFiles(path=str(tmp_path / name)).each([]))


def test_links_within_a_file_are_followed_and_those_out_of_it_are_named(tmp_path):
    with h5py.File(path := str(tmp_path / "master.h5"), "w") as file:
        file["raw/counts"] = STACK
        file["entry/soft"], file["second"] = h5py.SoftLink("/raw/counts"), file["raw/counts"]
        file["entry/data"] = h5py.ExternalLink("frames.h5", "x")
    for variable in ("entry/soft", "second"):
        np.testing.assert_array_equal(MatrixFiles(path=path, variable=variable).read().matrices, STACK)
    for variable in (None, "entry/data"):
        with pytest.raises(InputError, match="another file, frames.h5"):
            MatrixFiles(path=path, variable=variable).read()


def test_an_ordinary_fill_value_is_data(tmp_path):
    zarr.ones((2, 3, 4), store=tmp_path / "ones.zarr")
    found = MatrixFiles(path=str(tmp_path / "ones.zarr")).read()
    assert (np.sum(found.matrices), "read as 1" in found.notes[0]) == (24, True)


@pytest.mark.parametrize("name", ["recording.nwb", "scan.hspy", "field.grd", "no suffix"])
def test_a_container_under_any_name_is_found_by_its_signature(name, tmp_path):
    if name.endswith(".grd"):
        WRITERS["three.nc"](tmp_path / name, STACK)
    else:
        with h5py.File(tmp_path / name, "w", userblock_size=1024 if name == "no suffix" else None) as file:
            file["acquisition/movie/data"] = STACK
    for path in (tmp_path / name, tmp_path):
        assert kinds_that_read(path)[:2] == ["matrices", "hyper"]
        np.testing.assert_allclose(MatrixFiles(path=str(path)).read().matrices, STACK, atol=1e-4)
        assert len(HyperData(path=str(path)).read()) == STACK.shape[0 if name.endswith(".grd") else 2]
    save_hdf5(tmp_path / "named.h5", STACK[:2])
    assert len(MatrixFiles(path=str(tmp_path)).read()) == 2


def test_masks_may_be_compressed_to_next_to_nothing(tmp_path):
    masks = zarr.create_array(tmp_path / "a.zarr", shape=(300, 2048, 2048), chunks=(1, 2048, 2048), dtype="u1")
    masks[:2, :9, :9] = 1
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        axes = [file.createDimension(*axis).name for axis in zip("tyx", masks.shape, strict=True)]
        file.createVariable("masks", "u1", axes, compression="zlib", chunksizes=masks.chunks)[0] = masks[0]
    for name in ("a.zarr", "a.nc"):
        with contextlib.closing(MatrixFiles(path=str(tmp_path / name)).each([])) as matrices:
            assert next(matrices)[1].sum() == 81


def test_a_name_that_two_groups_have_lists_both(tmp_path):
    with h5py.File(path := str(tmp_path / "a.h5"), "w") as file:
        file["swaths/A/HH"], file["swaths/B/HH"], file["swaths/B/VV"] = STACK, STACK[:2], STACK
    with pytest.raises(
        InputError, match=r"2 arrays of that name: 'swaths/A/HH' \(10×12×8\), 'swaths/B/HH' \(2×12×8\)\."
    ):
        MatrixFiles(path=path, variable="HH").read()
    assert len(MatrixFiles(path=path, variable="B/HH").read()) == 2


@pytest.mark.parametrize(
    ("name", "content", "line"),
    [
        ("sky.fits.gz", b"\x1f\x8b", "fits.getdata"),
        ("IM0001", bytes(128) + b"DICM", "dcmread"),
        ("tilt.st", bytes(208) + b"MAP ", "mrcfile.read"),
    ],
    ids=["FITS", "DICOM", "MRC"],
)
def test_a_format_that_is_not_read_gets_the_line_that_passes_its_array(name, content, line, tmp_path):
    (tmp_path / name).write_bytes(content)
    for kind, path in ((MatrixFiles, tmp_path / name), (HyperData, tmp_path / name), (MatrixFiles, tmp_path)):
        with pytest.raises(InputError, match=rf"not a kind of matrix file.*{line}\(.*{name}"):
            kind(path=str(path)).read()


def test_a_whole_sharded_store_has_no_missing_chunks(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=STACK, chunks=(1, 6, 8), shards=(5, 12, 8))
    found = MatrixFiles(path=str(tmp_path / "a.zarr")).read()
    np.testing.assert_array_equal(found.matrices, STACK)
    assert found.notes == []
