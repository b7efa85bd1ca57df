"""`pca` decomposes the array and the samples that were meant, or asks."""

from pathlib import Path
from unittest import mock

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lsketch import PCA
from tests import tiny_files
from tests.cell_files import CELLS, COUNTS, in_hdf5, write_anndata
from tests.commands import assert_decomposes, pca, run

pytestmark = pytest.mark.usefixtures("no_report")
RNG = np.random.default_rng(0)
SCAN = RNG.random((4, 3, 5, 6))
DAYS = {"units": "days since 2000-01-01"}


@pytest.mark.parametrize("name", ["csr.h5ad", "dense.loom", "10x"])
def test_the_counts_are_decomposed_and_stay_sparse(name, capsys):
    CELLS[name](name)
    with mock.patch.object(PCA, "fit", autospec=True, side_effect=PCA.fit) as fit:
        assert_decomposes(pca(name), COUNTS)
    assert scipy.sparse.issparse(fit.call_args.args[1]) == ("dense" not in name)
    printed = capsys.readouterr().out
    assert "14 samples of 9" in printed
    assert ("the sparse array" in printed, "'X'" in printed) == ("dense" not in name, name.endswith("h5ad"))


def test_stream_takes_the_same_counts_and_train_says_that_they_are_one_matrix(refused):
    CELLS["csr.h5ad"]("cells.h5ad")
    assert run("stream", "cells.h5ad", "--rank", 9, "--out", "out") == 0
    np.testing.assert_allclose(np.load("out/00000-cells.npz")["s"], np.linalg.svd(COUNTS)[1], rtol=1e-3)
    message = refused("train", "--config", "matrices_lra", "--data.path", "cells.h5ad")
    assert "found 1, but 1 for testing" in message
    assert "lsketch pca" in message


def test_sparse_files_are_joined_by_their_genes_and_may_have_columns_for_samples():
    Path("batches").mkdir()
    in_hdf5(write_anndata, "csr", COUNTS[:6])("batches/1.h5ad")
    in_hdf5(write_anndata, "csc", COUNTS[6:, ::-1], "ihgfedcba")("batches/2.h5ad")
    assert_decomposes(pca("batches", "--residual", "left.npy", rank=9), COUNTS)
    np.testing.assert_allclose(np.load("left.npy"), 0 * COUNTS, atol=1e-4)
    assert_decomposes(pca("batches/1.h5ad", "--sample_axis", "var", "--data.stride", 2), COUNTS[:6, ::2].T)


def test_sparse_indices_in_hdf5_are_checked(refused):
    CELLS["csr.h5ad"]("cells.h5ad")
    with h5py.File("cells.h5ad", "r+") as file:
        file["X/indices"][0] = 10**6
    assert "cells.h5ad" in refused("pca", "cells.h5ad", "--out", "out")


@pytest.mark.parametrize("graphs", [1, 4])
def test_graphs_are_sparse_samples_and_one_has_its_rows(graphs):
    results = pca(tiny_files.write_edges("graphs", graphs=graphs, nodes=8))
    assert results["scores"].shape == (8 if graphs == 1 else 4, 2)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.permutations(range(4)), st.integers(1, 3), st.sampled_from([".npy", ".h5"]), st.integers(1, 2))
def test_any_axes_may_be_the_samples_and_the_input_comes_back(order, count, suffix, stride):
    np.save("scan.npy", SCAN)
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("scan", data=SCAN, chunks=(2, 2, 2, 3))
    ordered = SCAN.transpose(*order[:count], *sorted(order[count:]))
    samples = ordered.reshape(-1, *ordered.shape[count:])[::stride]
    rank = min(len(samples) - 1, samples[0].size)
    options = ["--sample_axis", order[:count], "--data.stride", stride, "--reconstruct", "back.npy"]
    assert_decomposes(pca(f"scan{suffix}", *options, rank=rank), samples)
    if stride == 1:
        np.testing.assert_allclose(np.load("back.npy"), SCAN, atol=1e-6)


def test_stack_axis_and_the_range_count_a_matrixs_columns():
    np.save("snapshots.npy", snapshots := RNG.random((20, 8)))
    assert_decomposes(pca("snapshots.npy", "--data.stack_axis", 1, "--data.stride", 2), snapshots.T[::2])
    assert_decomposes(pca("snapshots.npy", "--data.start", 3, "--data.max_frames", 5), snapshots[3:8])


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("a.npy", ["--data.variable", "x"]),
        ("a.npy", ["--data.header", "true"]),
        ("a.npy", ["--data.encoding", "cp1252"]),
        ("a.npy", ["--data.series", 1]),
        ("a.npy", ["--sample_axis", 0, "--data.stack_axis", 1]),
        ("a.npy", ["--data.kind", "hyper", "--data.image_shape", "[5,6]"]),
        ("a.npy", ["--modes", 1]),
        ("a.npz", ["--data.variable", "x"]),
        ("a.mkv", ["--data.layout", "authors"]),
        ("a.mkv", ["--data.series", 1]),
    ],
)
def test_an_option_without_effect_is_an_error(source, options, refused):
    np.save("a.npy", SCAN[0])
    CELLS["counts.npz"]("a.npz")
    tiny_files.write_video("a.mkv", frames=3)
    message = refused("pca", source, "--rank", 2, "--out", "out", *options)
    assert options[-2].lstrip("-") in message
    assert "effect" in message


def test_the_other_commands_warn_of_such_an_option(capsys):
    np.save("a.npy", SCAN[0, 0])
    assert run("stream", "a.npy", "--rank", 2, "--out", "out", "--data.stack_axis", 1) == 0
    assert "data.stack_axis has no effect" in capsys.readouterr().err


def years(change):
    grid = {"time": ("time", np.arange(4), DAYS), "lat": [60.0, 50.1, 40], "lon": np.arange(5)}
    field = xr.DataArray(SCAN[..., 0], grid, ("time", "lat", "lon"), "t", {"units": "K"})
    Path("years").mkdir()
    field[:1].to_netcdf("years/1.nc")
    change(field[1:]).to_netcdf("years/2.nc")
    return field


def test_files_are_written_back_on_the_first_ones_grid():
    hours = ("time", 24 * np.arange(3), {"units": "hours since 2000-01-02"})
    field = years(lambda later: later[:, ::-1].transpose("lon", "time", "lat").assign_coords(time=hours))
    assert_decomposes(pca("years", "--reconstruct", "back.nc", rank=3), field.values)
    assert run("stream", "years", "--rank", 3, "--out", "factors", "--reconstruct", "streamed.nc") == 0
    for file in ("back.nc", "streamed.nc"):
        xr.testing.assert_allclose(xr.load_dataarray(file, decode_times=False), field)


@pytest.mark.parametrize("is_wide", [False, True])
def test_spectra_in_a_file_each_are_aligned_by_their_wavelengths(is_wide):
    Path("spectra").mkdir()
    for at, spectrum in enumerate(SCAN[0, 0]):
        pairs = np.array([400.5 + 10 * np.arange(6), spectrum])[:, :: (-1) ** at]
        np.savetxt(f"spectra/{at}.csv", pairs if is_wide else pairs.T, delimiter=",")
    results = pca("spectra", "--data.header" if is_wide else "--data.index_column", "true")
    assert_decomposes(results, SCAN[0, 0][:, None] if is_wide else SCAN[0, 0][..., None])
    assert Path("out/pca-scores.csv").read_text().startswith("name,mode 0,mode 1\n0,")


def test_a_hyperstack_and_a_series_of_volumes_have_their_times():
    tifffile.imwrite("a.ome.tif", SCAN, photometric="minisblack", metadata={"axes": "CTYX"})
    assert_decomposes(pca("a.ome.tif"), SCAN.swapaxes(0, 1))
    assert_decomposes(pca("a.ome.tif", "--data.start", 3, "--data.max_frames", 3), SCAN[1][:, None])
    assert_decomposes(pca("a.ome.tif", "--sample_axis", "[y,x]"), SCAN.reshape(4, 3, 30).transpose(2, 0, 1))
    nibabel.save(nibabel.Nifti1Image(SCAN, np.eye(4)), "a.nii")
    assert_decomposes(pca("a.nii"), np.moveaxis(SCAN, 3, 0))


def test_a_cubes_pixels_and_a_clips_colours_can_be_the_samples():
    cube = tiny_files.write_envi("cube", bands=5, height=4, width=3)
    assert_decomposes(pca(cube, "--sample_axis", "[y,x]"), tiny_files.drifting_cube(5, 4, 3).reshape(12, 5) / 1.0)
    clip = tiny_files.write_video("clip.mkv", frames=2, width=4, height=2)
    assert_decomposes(pca(clip, "--sample_axis", "colour"), np.moveaxis(tiny_files.drifting_frames(2, 4, 2), 3, 0))


def test_integers_with_a_late_gap_are_widened_and_leave_no_file(tmp_path, monkeypatch):
    monkeypatch.setenv("LSKETCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("lsketch.formats.rule.SampleArrangement.least_entries", 1)
    stored = COUNTS.copy()
    stored[9, 0] = -999
    zarr.create_array("a.zarr", data=stored, chunks=(2, 9), fill_value=-999)
    assert_decomposes(pca("a.zarr", "--data.fill", 7), np.where(stored < 0, 7, stored))
    assert list((tmp_path / "cache").iterdir()) == []


def test_a_volume_in_each_file_is_a_sample_if_it_has_a_time_or_the_user_says_so(refused):
    for folder in ("dated", "stacks"):
        Path(folder).mkdir()
    for day, volume in enumerate(SCAN):
        xr.DataArray(volume, {"when": ((), day, DAYS)}, ("level", "lat", "lon"), "t").to_netcdf(f"dated/{day}.nc")
        tifffile.imwrite(f"stacks/{day}.tif", np.float32(volume), imagej=True, metadata={"axes": "ZYX"})
    assert_decomposes(pca("dated"), SCAN)
    assert_decomposes(pca("dated", "--sample_axis", "when"), SCAN)
    assert "--sample_axis file" in refused("pca", "stacks", "--out", "other")
    assert_decomposes(pca("stacks", "--sample_axis", "file"), SCAN)
    assert_decomposes(pca("stacks", "--sample_axis", "z"), SCAN.reshape(12, 5, 6))


def test_a_single_time_or_picture_is_too_few(field, refused):
    assert "a single sample" in refused("pca", "field.nc", "--out", "out", "--data.max_frames", 1)
    assert "a single sample" in refused("pca", tiny_files.write_image_folder("one", frames=1), "--out", "out")


def test_a_full_disk_while_unpacking_names_the_cache(refused, full_disk):
    clip = tiny_files.write_video("clip.mkv")
    with full_disk(5000):
        assert "LSKETCH_CACHE" in refused("pca", clip, "--out", "out", status=1)


@pytest.mark.parametrize("suffix", ["nc", "h5"])
def test_a_folder_with_a_series_in_each_file_has_a_sample_for_each_station(suffix, refused):
    series = RNG.random((5, 20))
    Path("stations").mkdir()
    for at, values in enumerate(series):
        coordinates = {"time": ("time", np.arange(20), DAYS), "station": f"s{at}"}
        xr.Dataset({"rain": ("time", values)}, coordinates).to_netcdf(f"stations/{at}.{suffix}", engine="netcdf4")
    assert_decomposes(pca("stations"), series)
    assert xr.load_dataset("out/pca.nc").station.values.tolist() == [f"s{at}" for at in range(5)]
    assert "a folder of such files" in refused("pca", f"stations/0.{suffix}", "--out", "other")
    xr.Dataset({"rain": ("time", series[0]), "wind": ("time", series[1])}).to_netcdf("stations/0.nc")
    assert "Choose one with data.variable" in refused("pca", "stations", "--out", "other")


def test_series_have_no_samples_of_single_numbers(refused):
    Path("series").mkdir()
    for at in range(2):
        np.save(f"series/{at}.npy", SCAN[at, 0, 0])
    assert "single numbers" in refused("pca", "series", "--out", "out", "--sample_axis", 0)


@pytest.mark.parametrize("turn", [0, 5])
def test_tiles_that_a_transformation_puts_in_other_places_are_refused(turn, refused):
    def write(name, picture, east):
        matrix = (30, turn, 0, east, turn, -30, 0, 500, *[0] * 7, 1)
        tifffile.imwrite(f"tiles/{name}.tif", picture, extratags=[(34264, "d", 16, matrix, True)])

    Path("tiles").mkdir()
    for at, picture in enumerate(SCAN[0]):
        write(at, picture, 100)
    assert_decomposes(pca("tiles"), SCAN[0])
    write(2, SCAN[0, 2], 9100)
    assert "along x" in refused("pca", "tiles", "--out", "other")


def test_volumes_of_another_orientation_are_refused(refused):
    Path("runs").mkdir()
    for at, direction in enumerate([1, -1]):
        nibabel.save(nibabel.Nifti1Image(SCAN, np.diag([direction, 1.0, 1, 1])), f"runs/{at}.nii")
    assert "orientation LAS" in refused("pca", "runs", "--out", "out")


def test_raw_counts_go_by_their_own_genes():
    for name, step in (("a.h5ad", 1), ("b.h5ad", -1)):
        with h5py.File(name, "w") as file:
            write_anndata(file, counts=COUNTS[:, :3], genes="abc")
            file["raw/X"], file["raw/var/_index"] = COUNTS[:, ::step], np.array(list("abcdefghi"), "S")[::step]
    assert_decomposes(results := pca("a.h5ad", "--data.variable", "raw/X"), COUNTS)
    assert run("apply", "out", "b.h5ad", "--out", "new") == 0
    np.testing.assert_allclose(np.load("new/scores.npz")["scores"], results["scores"], atol=1e-5)


def test_weights_may_be_flat_and_an_unclear_axis_is_refused(refused):
    np.save("a.npy", SCAN[:, 0, :, :5])
    np.save("flat.npy", 1.0 + np.arange(25))
    np.save("row.npy", 1.0 + np.arange(5))
    assert pca("a.npy", "--weights", "flat.npy")["weights"][1].tolist() == [6, 7, 8, 9, 10]
    assert "Say which axis" in refused("pca", "a.npy", "--weights", "row.npy", "--out", "other")


def test_a_failed_fit_leaves_no_new_folder(refused):
    np.save("a.npy", np.where(COUNTS == 2, np.nan, COUNTS))
    assert "--data.fill" in refused("pca", "a.npy", "--out", "out")
    assert not Path("out").exists()


def test_a_range_that_counts_slices_says_how_to_count_volumes(capsys):
    nibabel.save(nibabel.Nifti1Image(SCAN, np.eye(4)), "a.nii")
    pca("a.nii")
    assert "warning" not in capsys.readouterr().err
    pca("a.nii", "--data.stride", 5)
    assert "add --sample_axis time" in capsys.readouterr().err
    assert_decomposes(pca("a.nii", "--data.start", 2, "--sample_axis", "time"), np.moveaxis(SCAN, 3, 0)[2:])
    assert "warning" not in capsys.readouterr().err


def test_axes_that_count_matrices_within_a_sample_are_aligned_across_files(refused):
    field = xr.DataArray(SCAN, {"level": [850, 700, 500]}, ("time", "level", "y", "x"), name="wind")
    Path("years").mkdir()
    field.to_netcdf("years/1.nc")
    field[:, ::-1].to_netcdf("years/2.nc")
    assert_decomposes(pca("years", "--data.stack_axis", "[0,1]"), np.concatenate([SCAN, SCAN]))
    field.assign_coords(level=[850, 700, 300]).to_netcdf("years/2.nc")
    assert "other labels along level" in refused("pca", "years", "--data.stack_axis", "[0,1]", "--out", "no")


def test_hyperstacks_follow_each_other_in_time_also_if_their_channels_are_slower(refused):
    Path("wells").mkdir()
    for name, planes in (("a", SCAN), ("b", SCAN**2)):
        tifffile.imwrite(f"wells/{name}.ome.tif", planes, metadata={"axes": "CTYX"}, photometric="minisblack")
    assert_decomposes(pca("wells"), np.concatenate([SCAN, SCAN**2], axis=1).swapaxes(0, 1))
    assert "--sample_axis time" in refused("pca", "wells", "--data.stride", 2, "--out", "no")
