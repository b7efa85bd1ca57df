import os
from fractions import Fraction
from pathlib import Path
from unittest import mock

import av
import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray

from lsketch.formats import video
from tests import tiny_files
from tests.commands import contents, run

LOSSLESS = [".npy", ".tif", ".nc", ".h5"]
STACK = np.float32(tiny_files.drifting_matrices(5, 8, 6))


def read(path, name="data"):
    match Path(path).suffix:
        case ".npy":
            return np.load(path)
        case ".tif":
            return tifffile.imread(path)
        case ".nc":
            with netCDF4.Dataset(path, auto_complex=True) as file:
                return np.ma.filled(file[name][:], np.nan)
        case ".h5":
            with h5py.File(path) as file:
                return file[name][:]
    with av.open(path) as container:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])


def back(source, rank, file, *more, name="data"):
    assert run("stream", source, "--rank", rank, "--out", f"{file}-factors", "--reconstruct", file, *more) == 0
    return read(file, name)


def assert_same(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=2e-5 * np.nanmax(np.abs(expected)))


@pytest.mark.parametrize("suffix", LOSSLESS)
def test_a_colour_clip_comes_back_as_frames(suffix):
    clip = tiny_files.write_video("clip.mkv", frames=3, width=10, height=8)
    assert_same(back(clip, 8, f"back{suffix}"), tiny_files.drifting_frames(3, 10, 8))


@pytest.mark.parametrize("suffix", LOSSLESS)
def test_a_cube_keeps_its_bands_where_they_were(suffix):
    cube = tiny_files.write_envi("cube", bands=5, height=8, width=6)
    with mock.patch("lsketch.formats.labelled._INTERLEAVED_BYTES", 2 * 8 * 6 * 4):
        assert_same(back(cube, 6, f"back{suffix}"), tiny_files.drifting_cube(5, 8, 6))


@pytest.mark.parametrize("suffix", LOSSLESS)
def test_a_packed_field_keeps_its_units_and_its_mask(suffix, field):
    assert_same(back("field.nc", 8, f"back{suffix}", "--data.fill", "mean", name="sst"), field)


@pytest.mark.parametrize("suffix", LOSSLESS)
def test_complex_values_come_back(suffix):
    np.save("waves.npy", STACK + 1j * STACK[::-1])
    assert_same(back("waves.npy", 6, f"back{suffix}"), np.load("waves.npy"))
    with np.load(next(Path(f"back{suffix}-factors").glob("*.npz"))) as factors:
        assert [part.dtype for part in factors.values()] == [np.complex64, np.float32, np.complex64]


@pytest.mark.parametrize(("shape", "axes"), [((8, 6), None), ((8, 5, 6), 1), ((2, 8, 6, 3), "[3,0]")])
def test_any_axes_may_count_the_matrices(shape, axes):
    np.save("array.npy", np.random.default_rng(0).random(shape))
    found = back("array.npy", 6, "back.npy", "--data.stack_axis", axes or "null")
    np.testing.assert_allclose(found, np.load("array.npy"), atol=1e-12)


def test_coordinates_pass_from_format_to_format(field):
    original = xarray.load_dataset("field.nc")
    original.to_zarr("field.zarr", consolidated=False)
    for source, file in [("field.zarr", "a.nc"), ("a.nc", "b.h5"), ("b.h5", "c.nc")]:
        back(source, 8, file, "--data.fill", 0, "--data.variable", "sst", name="sst")
    found = xarray.load_dataset("c.nc")
    xarray.testing.assert_allclose(found, original)
    assert (found.sst.attrs, found.attrs) == ({"units": "K"}, {"Conventions": "CF-1.8"})


def test_the_files_of_a_folder_are_joined_in_time(field):
    original = xarray.load_dataset("field.nc", decode_times=False)
    Path("years").mkdir()
    original.isel(time=slice(5)).to_netcdf("years/1.nc")
    original.isel(time=slice(5, None)).to_netcdf("years/2.nc")
    back("years", 8, "back.nc", "--data.fill", 0, name="sst")
    xarray.testing.assert_allclose(xarray.load_dataset("back.nc", decode_times=False), original)


def test_a_hyperstack_keeps_its_axes_and_its_scale():
    movie = np.uint16(4000 * tiny_files.drifting_matrices(6, 8, 6)).reshape(3, 2, 8, 6)
    tifffile.imwrite("movie.tif", movie, imagej=True, resolution=(4, 4), metadata={"axes": "TZYX", "unit": "um"})
    assert_same(back("movie.tif", 6, "back.tif"), movie)
    with tifffile.TiffFile("back.tif") as file:
        assert (file.series[0].axes, file.imagej_metadata["unit"], file.pages[0].resolution) == ("TZYX", "um", (4, 4))


@pytest.mark.parametrize(("stride", "dtype"), [(1, np.uint16), (2, np.float64)])
def test_an_ome_tiff_keeps_its_physical_sizes(stride, dtype):
    movie = dtype(4000 * tiny_files.drifting_matrices(6, 8, 6)).reshape(3, 2, 8, 6)
    scales = {"PhysicalSizeX": 0.25, "PhysicalSizeXUnit": "µm", "TimeIncrement": 1.5}
    tifffile.imwrite("movie.ome.tif", movie, metadata={"axes": "TZYX", **scales})
    assert_same(back("movie.ome.tif", 6, "back.tif", "--data.stride", stride), movie[:, ::stride].squeeze())
    with tifffile.TiffFile("back.tif") as file:
        assert tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"].items() >= scales.items()


@pytest.mark.parametrize(("listed", "kept"), [("4, 5, 6, 7, 8.5", [4, 6, 8.5]), ("4, 5", None), ("a,b,c,d,e", None)])
def test_an_envi_cube_keeps_its_wavelengths(listed, kept):
    header = tiny_files.write_envi("cube", bands=5, height=8, width=6)
    header.write_text(f"{header.read_text()}wavelength units = nm\nwavelength = {{{listed}}}\n")
    back(header, 6, "back.nc", "--data.stride", 2)
    found = xarray.load_dataset("back.nc").coords.get("wavelength")
    assert found is None if kept is None else (list(found), found.dims, found.units) == (kept, ("band",), "nm")


def test_a_geotiff_keeps_its_place():
    cube = np.moveaxis(STACK, 0, 2)
    place = [(33550, "d", 3, (30, 30, 0), True), (34737, "s", 0, "WGS 84|", True)]
    tifffile.imwrite("scene.tif", cube, photometric="minisblack", planarconfig="contig", extratags=place)
    assert_same(back("scene.tif", 6, "back.tif", "--data.kind", "hyper"), cube)
    with tifffile.TiffFile("back.tif") as file:
        assert [file.pages[0].tags[code].value for code, *_ in place] == [(30, 30, 0), "WGS 84|"]


def test_an_mp4_has_the_pictures_and_their_pace(capsys):
    clip = tiny_files.write_video("clip.mkv", frames=6, width=31, height=24)
    frames = back(clip, 24, "back.mp4", "--data.stride", 2)
    assert np.abs(np.float32(frames) - tiny_files.drifting_frames(6, 31, 24)[::2]).mean() < 8
    with av.open("back.mp4") as container:
        assert container.streams.video[0].average_rate == 12.5
    np.save("kelvin.npy", 280 + STACK)
    assert np.corrcoef(back("kelvin.npy", 6, "grey.mp4")[..., 1].ravel(), STACK.ravel())[0, 1] > 0.95
    assert "its black is 280" in capsys.readouterr().err


@pytest.mark.parametrize("task", ["lra", "kmeans"])
def test_apply_writes_what_its_results_stand_for(trained, clip, task):
    assert run("apply", trained.best, clip, "--task", task, "--out", "out", "--reconstruct", "out/back.npy") == 0
    parts = np.load(sorted(Path("out").glob("*.npz"))[-1])
    last = (parts["U"] * parts["s"]) @ parts["Vt"] if task == "lra" else parts["centers"][parts["labels"]]
    assert_same(np.load("out/back.npy")[-1], last.T.reshape(24, 32, 3))


@pytest.mark.parametrize("command", ["stream", "pca"])
def test_the_input_is_never_replaced(command, refused):
    folder = tiny_files.write_matrix_folder("matrices", count=3)
    np.save("stack.npy", STACK)
    os.symlink("stack.npy", "soft.npy")
    os.link("stack.npy", "hard.npy")
    os.symlink("matrices", "alias")
    before = contents(Path())
    pairs = [("stack.npy", file) for file in ("./stack.npy", "soft.npy", "hard.npy")] + [("soft.npy", "stack.npy")]
    for source, file in [*pairs, (folder, "alias/matrix1.npy"), ("alias", "matrices/new.npy")]:
        assert "the input" in refused(
            command, source, "--rank", 2, "--out", "out", "--reconstruct", file, "--overwrite"
        )
    assert contents(Path()) == before


@pytest.mark.parametrize(
    ("source", "file", "cause"),
    [
        ("stack.npy", "back.csv", ".npy, .tif"),
        ("stack.npy", "mine.npy", "--overwrite"),
        ("stack.npy", "mine.npy/back.npy", "no folder"),
        ("waves.npy", "back.mp4", "complex"),
    ],
)
def test_a_bad_combination_is_refused_before_solving(source, file, cause, refused):
    for name, values in [("stack", STACK), ("mine", STACK), ("waves", 1j * STACK)]:
        np.save(name, values)
    assert cause in refused("stream", source, "--rank", 2, "--out", "out", "--reconstruct", file)
    assert not Path("out").exists()


@pytest.mark.parametrize("suffix", LOSSLESS)
def test_a_full_disk_leaves_the_earlier_file_and_results(suffix, trained, clip, refused, full_disk):
    command = ["apply", trained.best, clip, "--out", "out", "--reconstruct", f"back{suffix}", "--overwrite"]
    assert run(*command, "--task", "kmeans") == 0
    before = contents(Path())
    with full_disk(100_000):
        assert f"Could not write back{suffix}" in refused(*command, status=1)
    assert contents(Path()) == before


def test_a_range_of_matrices_keeps_its_own_times(field):
    selection = ["--data.start", 1, "--data.stride", 3, "--data.max_frames", 3]
    back("field.nc", 8, "back.nc", "--data.fill", 0, *selection, name="sst")
    expected = xarray.load_dataset("field.nc").isel(time=[1, 4, 7])
    xarray.testing.assert_allclose(xarray.load_dataset("back.nc"), expected)


def test_an_ome_image_keeps_its_axes():
    movie = np.uint16(4000 * tiny_files.drifting_matrices(6, 8, 6)).reshape(2, 3, 8, 6)
    tifffile.imwrite("movie.ome.tif", movie, photometric="minisblack", metadata={"axes": "CTYX"})
    assert_same(back("movie.ome.tif", 6, "back.ome.tif"), movie)
    with tifffile.TiffFile("back.ome.tif") as file:
        assert file.series[0].axes == "CTYX"


def volumes():
    values = np.float32(np.random.default_rng(0).normal(size=(4, 3, 5, 6)))
    coordinates = {"time": [10, 20, 30, 40], "depth": [1, 2, 4], "lat": np.arange(5.0), "lon": np.arange(6.0)}
    return xarray.DataArray(values, coordinates, name="heat", attrs={"units": "K"})


@pytest.mark.parametrize(
    ("chosen", "block"),
    [(["--data.start", 3], np.s_[1:]), (["--data.start", 1, "--data.stride", 3], np.s_[:, 1:2])],
)
def test_a_block_of_two_counting_axes_keeps_them(chosen, block):
    volumes().to_netcdf("sea.nc")
    back("sea.nc", 5, "back.nc", "--data.stack_axis", "[0,1]", *chosen, name="heat")
    xarray.testing.assert_allclose(xarray.load_dataarray("back.nc"), volumes()[block], atol=1e-4)


def test_any_other_range_gives_each_matrix_its_coordinates(capsys):
    volumes().to_netcdf("sea.nc")
    found = back("sea.nc", 5, "back.nc", "--data.stack_axis", "[0,1]", "--data.stride", 5, name="heat")
    assert_same(found, volumes().values.reshape(12, 5, 6)[::5])
    assert "no whole block of time × depth" in capsys.readouterr().err
    heat = xarray.load_dataarray("back.nc")
    assert (heat.dims, heat.units) == (("sample", "lat", "lon"), "K")
    assert (list(heat.time), list(heat.depth)) == ([10, 20, 40], [1, 4, 2])


def test_a_file_for_each_time_keeps_the_times():
    Path("days").mkdir()
    for at in range(4):
        volumes()[at, 0].to_netcdf(f"days/{at}.nc")
    assert_same(back("days", 5, "back.nc", "--data.start", 1, name="heat"), volumes().values[1:, 0])
    assert list(xarray.load_dataarray("back.nc").time) == [20, 30, 40]


def test_a_complex_tiff_opens_without_a_complaint(caplog):
    np.save("waves.npy", STACK + 1j * STACK[::-1])
    back("waves.npy", 6, "back.tif")
    assert "GDAL_NODATA" not in caplog.text


def test_one_band_of_a_tiff_picture_comes_back():
    tifffile.imwrite("bands.tif", STACK.transpose(1, 2, 0), photometric="minisblack", planarconfig="contig")
    assert_same(back("bands.tif", 6, "back.tif", "--data.start", 4), STACK[4, ..., None])


def test_names_and_types_that_netcdf_lacks_are_converted():
    with h5py.File("odd.h5", "w") as file:
        file["#data"] = STACK
        file["time"] = np.arange(5, dtype=np.float16)
        file["time"].make_scale("time")
        file["#data"].dims[0].attach_scale(file["time"])
        file["#data"].dims[1].label = "<row>"
        file["#data"].attrs.update({"gain ": np.float16(2), "window": np.array([1, 2], ">i4")})
        file.attrs["#run"] = "first"
    assert_same(back("odd.h5", 6, "back.nc", name="_data"), STACK)
    with netCDF4.Dataset("back.nc") as file:
        assert (file["_data"].gain_, list(file["_data"].window), list(file["time"][:])) == (2, [1, 2], [*range(5)])


def test_netcdf_names_the_axes_of_an_hdf5_file_that_have_no_coordinate():
    xarray.DataArray(STACK[:, :5], {"lat": np.arange(5.0)}, ("time", "lat", "lon"), "heat").to_netcdf("sea.nc")
    back("sea.nc", 5, "back.h5", name="heat")
    assert xarray.load_dataarray("back.h5", engine="netcdf4").dims == ("time", "lat", "lon")
    assert_same(back("back.h5", 5, "again.nc", name="heat"), STACK[:, :5])


def test_results_in_the_folder_of_the_input_are_not_read_as_input(capsys):
    Path("stacks").mkdir()
    np.save("stacks/a.npy", STACK)
    assert run("stream", "stacks", "--rank", 2, "--out", "stacks", "--reconstruct", "back.npy") == 2
    assert "is the folder of the input" in capsys.readouterr().err
    assert run("stream", "stacks", "--rank", 2, "--out", "stacks") == 0
    assert "a later run will read the results" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["stream", "pca"])
def test_the_residual_is_the_input_minus_the_reconstruction(command, field, no_report):
    files = ["--reconstruct", "back.nc", "--residual", "left.nc", "--data.fill", "mean"]
    assert run(command, "field.nc", "--rank", 2, "--out", "out", *files) == 0
    assert_same(read("back.nc", "sst") + read("left.nc", "sst"), field)
    assert 0 < np.nanstd(read("left.nc", "sst")) < np.nanstd(field)
    assert xarray.load_dataset("left.nc").sst.attrs == {"units": "K", "long_name": "residual of sst"}


def test_a_foreground_in_an_mp4_is_bright_whatever_its_sign(trained, clip, refused):
    assert run("apply", trained.best, clip, "--out", "a", "--residual", "left.npy") == 0
    assert run("apply", trained.best, clip, "--out", "b", "--residual", "left.mp4") == 0
    assert abs(read("left.mp4").mean() - np.abs(read("left.npy")).mean()) < 2
    assert "same file" in refused("stream", clip, "--out", "c", "--residual", "x.npy", "--reconstruct", "./x.npy")


@pytest.mark.parametrize("command", ["stream", "pca"])
@pytest.mark.parametrize(
    ("axes", "key", "ome_key"), [("TYX", "finterval", "TimeIncrement"), ("ZYX", "spacing", "PhysicalSizeZ")]
)
def test_a_stride_multiplies_a_tiffs_steps(command, axes, key, ome_key, no_report):
    movie = np.float32(tiny_files.drifting_matrices(9, 6, 8))
    tifffile.imwrite("a.tif", movie, imagej=True, metadata={"axes": axes, key: 0.1, "unit": "um", "fps": 10})
    tifffile.imwrite("a.ome.tif", movie, metadata={"axes": axes, ome_key: 0.1})
    for source, file in [("a.tif", "b.tif"), ("a.tif", "c.ome.tif"), ("a.ome.tif", "d.tif")]:
        assert run(command, source, "--rank", 2, "--out", f"{file}-out", "--data.stride", 3, "--reconstruct", file) == 0
        with tifffile.TiffFile(file) as tiff:
            assert tiff.series[0].axes == axes
            if file == "b.tif":
                assert tiff.imagej_metadata[key] == 0.3
                assert tiff.imagej_metadata["fps"] == pytest.approx(10 / 3 if "T" in axes else 10)
            else:
                assert tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"][ome_key] == 0.3


def test_a_stride_through_short_movies_keeps_their_pace():
    Path("takes").mkdir()
    for take in range(5):
        tifffile.imwrite(f"takes/{take}.tif", STACK[:2], imagej=True, metadata={"axes": "TYX", "finterval": 0.5})
    back("takes", 6, "back.nc", "--data.stride", 4)
    assert list(xarray.load_dataset("back.nc").time) == [0, 2, 4]


@pytest.mark.parametrize(("source", "axes"), [("a.npy", "TYX"), ("a.mkv", "TYXS"), ("cube", "CYX"), ("a.nc", "TZYX")])
def test_any_input_can_become_an_ome_tiff(source, axes):
    np.save("a.npy", STACK)
    tiny_files.write_video("a.mkv", frames=5, width=6, height=8)
    tiny_files.write_envi("cube", bands=5, height=8, width=6)
    volumes().to_netcdf("a.nc")
    expected = {"a.mkv": tiny_files.drifting_frames(5, 6, 8), "a.nc": volumes().values, "a.npy": STACK}
    expected["cube"] = np.moveaxis(tiny_files.drifting_cube(5, 8, 6), 2, 0)
    options = ["--data.stack_axis", "[0,1]"] * (source == "a.nc")
    assert_same(
        back(source, min(expected[source].shape[1:3]) + 2 * (source in ("a.mkv", "a.nc")), "b.ome.tif", *options),
        expected[source],
    )
    with tifffile.TiffFile("b.ome.tif") as file:
        assert (file.is_ome, file.series[0].axes) == (True, axes)


@pytest.mark.parametrize("command", [["stream", "--rank", 6], ["pca", "--rank", 2]], ids=lambda command: command[0])
@pytest.mark.parametrize("file", ["back.tif", "back.nc"])
def test_gdals_scale_and_offset_are_applied(command, file, no_report):
    stored = np.int16(1000 * STACK)
    item = '<Item name="{0}" sample="{1}" role="{2}">{3}</Item>'
    items = [
        item.format(role.upper(), band, role, size * (band + 1))
        for band in range(5)
        for role, size in (("scale", 0.01), ("offset", 100))
    ]
    tag = (42112, "s", 0, f"<GDALMetadata>{''.join(items)}</GDALMetadata>", True)
    tifffile.imwrite("a.tif", stored, photometric="minisblack", planarconfig="separate", extratags=[tag])
    assert run(*command, "a.tif", "--out", "out", "--data.stride", 2, "--reconstruct", file) == 0
    assert_same(read(file), ((0.01 * stored + 100) * np.arange(1, 6)[:, None, None])[::2])


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_no_attribute_names_what_was_not_copied_and_strings_and_unlimited_time_stay(model, no_report):
    sea = volumes().to_dataset().assign_coords(station=("lon", list("abcdeé")), lat=["one", "two", "3", "4", "5"])
    sea["area"], sea["sigma"], sea["flags"] = sea.heat[0, 0].reset_coords(drop=True), sea.depth / 4, sea.heat > 0
    sea["surface"] = sea.heat[:, 0].reset_coords(drop=True)
    sea.heat.attrs |= {"cell_measures": "area: area", "ancillary_variables": "flags", "grid_mapping": "absent"}
    sea.depth.attrs["formula_terms"] = "sigma: sigma eta: surface"
    sea.attrs = {"tracking_id": "hdl:1", "title": "Sea"}
    sea.to_netcdf("sea.nc", format=model, unlimited_dims=["time"])
    assert run("pca", "sea.nc", "--data.variable", "heat", "--rank", 2, "--out", "out", "--reconstruct", "back.nc") == 0
    with netCDF4.Dataset("back.nc") as file:
        assert (vars(file), file.dimensions["time"].isunlimited()) == ({"title": "Sea"}, True)
        assert vars(file["heat"]).keys() == {"_FillValue", "units", "cell_measures", "coordinates"}
        assert "formula_terms" not in vars(file["depth"])
        np.testing.assert_array_equal(file["area"][:], sea.area)
    for name in ("back.nc", "out/pca.nc"):
        found = xarray.load_dataset(name)
        assert (list(found.station.values), found.lat.values[0]) == (list("abcdeé"), "one")


@pytest.mark.parametrize(("width", "aspect"), [(32, Fraction(4, 3)), (16, Fraction(8, 3))])
def test_an_anamorphic_hlg_clip_keeps_its_shape_and_its_colours(width, aspect):
    tags = {"sample_aspect_ratio": Fraction(4, 3), "color_trc": 18, "color_primaries": 9, "colorspace": 9}
    with av.open("a.mp4", "w") as container:
        stream = container.add_stream("h264", 25, width=32, height=24, pix_fmt="yuv420p")
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        pixels = np.full((24, 32, 3), [200, 60, 30], np.uint8)
        container.mux([*stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")), *stream.encode()])
    frames = back("a.mp4", 2, "b.mp4", "--data.width", width, "--data.height", 24)
    np.testing.assert_allclose(frames.mean(axis=(0, 1, 2)), read("a.mp4").mean(axis=(0, 1, 2)), atol=3)
    with av.open("b.mp4") as container:
        found = container.streams.video[0].codec_context
        assert {name: getattr(found, name) for name in tags} == tags | {"sample_aspect_ratio": aspect}


@pytest.mark.parametrize("rate", [Fraction(2147483629, 71582788), Fraction(30000, 1001), Fraction(1, 1000)])
def test_any_frame_rate_and_stride_give_a_bounded_rate(rate):
    clip = tiny_files.write_video("clip.mkv", frames=98, width=4, height=4)
    decode = video.read_video
    with mock.patch.object(video, "read_video", lambda *given: (each._replace(rate=rate) for each in decode(*given))):
        assert len(back(clip, 2, "back.mp4", "--data.stride", 97)) == 2
    with av.open("back.mp4") as container:
        assert container.streams.video[0].average_rate == pytest.approx(max(rate / 97, 1 / 60), rel=1e-4)


@pytest.mark.parametrize(
    ("change", "warning", "kept"),
    [
        (lambda later: later.assign_attrs(units="degC"), "K and degC", {"time", "lat", "lon"}),
        (lambda later: later.assign_coords(lat=later.lat + 9), "agree on lat", {"time", "lon"}),
        (
            lambda later: later.assign_coords(time=later.time.copy(data=[1, 2])),
            "not that of their times",
            {"time", "lat", "lon"},
        ),
    ],
)
def test_what_a_folders_files_disagree_on_is_not_claimed(change, warning, kept, capsys):
    heat = volumes()[:, 0, :, :5].reset_coords(drop=True)
    heat.time.attrs["units"] = "days since 2000-01-01"
    Path("years").mkdir()
    heat[:2].to_netcdf("years/1.nc")
    change(heat[2:]).to_netcdf("years/2.nc")
    back("years", 5, "back.nc", name="heat")
    assert warning in capsys.readouterr().err
    found = xarray.load_dataarray("back.nc")
    assert ({*found.coords}, "units" in found.attrs) == (kept, "degC" not in warning)


@pytest.mark.parametrize(("east", "system", "cause"), [(3000, 32633, "along x"), (0, 32634, "EPSG:32634")])
def test_tiles_of_other_places_are_not_pooled(east, system, cause, refused):
    Path("tiles").mkdir()
    for at, (left, code) in enumerate([(0, 32633), (east, system)]):
        place = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, left, 0, 0))]
        tifffile.imwrite(
            f"tiles/{at}.tif", STACK[at], extratags=[*place, (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, code))]
        )
    assert cause in refused("pca", "tiles", "--out", "out")
    back("tiles", 6, "back.tif")
    with tifffile.TiffFile("back.tif") as file:
        assert 33922 not in file.pages[0].tags


@pytest.mark.parametrize("scales", [(1, 0.2), (0.2, 1)])
def test_each_file_of_a_folder_has_its_own_gdal_scale_or_none(scales):
    Path("scenes").mkdir()
    for at, scale in enumerate(scales):
        item = f'<GDALMetadata><Item name="SCALE" sample="0" role="scale">{scale}</Item></GDALMetadata>'
        tifffile.imwrite(f"scenes/{at}.tif", STACK[at], extratags=[(42112, "s", 0, item, True)] * (scale != 1))
    assert_same(back("scenes", 6, "back.npy"), STACK[:2] * np.float32(scales)[:, None, None])


def test_stacks_with_other_frame_intervals_claim_none(capsys):
    Path("movies").mkdir()
    for at, interval in enumerate([0.1, 0.5]):
        tifffile.imwrite(f"movies/{at}.tif", STACK, imagej=True, metadata={"axes": "TYX", "finterval": interval})
    back("movies", 6, "back.tif")
    assert "do not agree on time" in capsys.readouterr().err
    with tifffile.TiffFile("back.tif") as file:
        assert "finterval" not in (file.imagej_metadata or {})
