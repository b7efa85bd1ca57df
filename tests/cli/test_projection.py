"""`apply` with a PCA."""

from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr

import lsketch
from tests import tiny_files
from tests.commands import assert_decomposes, pca, run

pytestmark = pytest.mark.usefixtures("no_report")
STACK = tiny_files.drifting_matrices(9, 4, 5)
TABLE = pd.DataFrame(np.random.default_rng(0).random((9, 3)), columns=list("abc"))


def project(checkpoint, source, *more):
    assert run("apply", checkpoint, source, "--out", "new", "--overwrite", *more) == 0
    return np.load("new/scores.npz")["scores"]


def by_hand(results, samples):
    deviations = (samples - results["mean"]) * np.sqrt(results.get("weights", 1)) / results.get("scale", 1)
    return np.tensordot(np.nan_to_num(deviations), np.nan_to_num(results["modes"]), [range(1, samples.ndim)] * 2)


@pytest.mark.parametrize("checkpoint", ["out", "out/pca.ckpt", "out/pca.npz"])
def test_held_out_months_are_projected_under_their_dates(checkpoint, field):
    results = pca("field.nc", "--data.max_frames", 8, "--weights", "area", "--standardize")
    scores = project(checkpoint, "field.nc", "--data.start", 8)
    np.testing.assert_allclose(scores, by_hand(results, field[8:]), atol=1e-6)
    later = xr.load_dataset("field.nc").sst[8:]
    assert xr.load_dataset("new/scores.nc").time.equals(later.time)
    assert Path("new/scores.csv").read_text().splitlines()[1].startswith("2000-08-28,")
    np.testing.assert_allclose(lsketch.PCA.load(checkpoint).transform(later), scores, atol=1e-6)


def test_a_single_month_on_a_flipped_grid_is_aligned_and_another_grid_is_refused(field, refused):
    results = pca("field.nc")
    month = xr.load_dataset("field.nc").sst[3].drop_encoding()
    month[::-1].T.to_netcdf("month.nc")
    np.testing.assert_allclose(project("out", "month.nc"), by_hand(results, field[3:4]), atol=1e-6)
    month.T.expand_dims("day").to_netcdf("turned.nc")
    for name in ("month", "turned"):
        project("out", f"{name}.nc", "--reconstruct", f"{name}-back.nc")
        back = xr.load_dataset(f"{name}-back.nc").sst.squeeze().transpose("lat", "lon")
        np.testing.assert_allclose(back, results["mean"] + np.tensordot(results["scores"][3], results["modes"], 1))
    month.assign_coords(lon=month.lon + 5).to_netcdf("moved.nc")
    assert "along lon" in refused("apply", "out", "moved.nc", "--out", "other")
    np.save("other.npy", STACK)
    assert "4×5" in refused("apply", "out", "other.npy", "--out", "other")


def test_a_table_goes_by_its_columns_names_and_new_gaps_can_be_filled(refused):
    TABLE.to_csv("a.csv", index=False)
    results = pca("a.csv")
    TABLE[list("cab")][:1].to_csv("b.csv", index=False)
    np.testing.assert_allclose(project("out", "b.csv"), results["scores"][:1])
    lsketch.PCA(2).fit(TABLE).save("frame.ckpt")
    np.testing.assert_allclose(project("frame.ckpt", "b.csv"), results["scores"][:1])
    TABLE.mask(TABLE.a[2] == TABLE).to_csv("holed.csv", index=False)
    assert "--data.fill" in refused("apply", "out", "holed.csv", "--out", "other")
    filled = TABLE.mask(TABLE.a[2] == TABLE, TABLE.a.mean())
    np.testing.assert_allclose(project("out", "holed.csv", "--data.fill", "mean"), by_hand(results, filled.values))


@pytest.mark.parametrize("axis", [None, 2, (2, 0)])
def test_a_pca_from_python_or_the_command_keeps_its_sample_axis(axis):
    np.save("a.npy", STACK)
    fitted = lsketch.PCA(2, sample_axis=axis).fit(STACK)
    fitted.save("own.ckpt")
    pca("a.npy", "--sample_axis", str(axis).replace("(", "[").replace(")", "]").replace("None", "null"))
    for checkpoint in ("own.ckpt", "out"):
        np.testing.assert_allclose(project(checkpoint, "a.npy"), fitted.transform(STACK), atol=1e-9)


def test_a_new_clip_is_scaled_as_the_first_and_its_foreground_is_what_the_first_modes_leave():
    results = pca(tiny_files.write_video("a.mkv", frames=6, width=16, height=12), "--data.width", 8, rank=3)
    clip = tiny_files.write_video("b.mkv", frames=2, width=8, height=6, seed=1)
    scores = project("out", clip, "--modes", 1, "--reconstruct", "background.npy", "--residual", "foreground.npy")
    background = results["mean"] + np.tensordot(scores[:, :1], results["modes"][:1], 1)
    np.testing.assert_allclose(np.load("background.npy"), background, atol=1e-3)
    np.testing.assert_allclose(
        np.load("foreground.npy"), tiny_files.drifting_frames(2, 8, 6, 1) - background, atol=1e-3
    )
    assert project("out", "a.mkv").shape == (6, 3)


def test_the_options_of_the_other_kind_of_checkpoint_are_refused(refused):
    np.save("a.npy", STACK)
    pca("a.npy")
    assert "--passes" in refused("apply", "out", "a.npy", "--out", "new", "--passes", 1)
    assert "from 1 to 2" in refused("apply", "out", "a.npy", "--out", "new", "--modes", 3, "--residual", "r.npy")
    assert "PCA.load" in refused("eval", "--checkpoint", "out/pca.ckpt")


def test_new_rows_may_lack_the_classes_and_have_more_columns_but_not_fewer(refused):
    TABLE.assign(label=[0, 1, 1] * 3).to_csv("a.csv", index=False)
    results = pca("a.csv", "--data.label_columns", "label")
    TABLE.assign(d=TABLE.a**2)[list("bdca")].to_csv("b.csv", index=False)
    np.testing.assert_allclose(project("out", "b.csv"), results["scores"])
    TABLE.rename(columns={"b": "B"}).to_csv("c.csv", index=False)
    assert "none is 'b'" in refused("apply", "out", "c.csv", "--out", "other")


def test_names_and_axes_hold_between_the_command_and_python():
    TABLE.to_csv("a.csv", index=False)
    scores = pca("a.csv")["scores"]
    np.testing.assert_allclose(lsketch.PCA.load("out").transform(TABLE), scores)
    with pytest.raises(ValueError, match="feature names"):
        lsketch.PCA.load("out").transform(TABLE[list("cba")])
    np.save("square.npy", square := TABLE.values[:3])
    scores = pca("square.npy", "--sample_axis", 1)["scores"]
    np.testing.assert_allclose(lsketch.PCA.load("out").transform(square), scores)
    spectra = TABLE.set_axis([400, 410, 1000], axis=1)
    for axis, fitted in [(0, spectra), ("columns", spectra.T)]:
        (own := lsketch.PCA(2, sample_axis=axis).fit(fitted)).save("own.ckpt")
        fitted.iloc[::-1, ::-1].to_csv("reversed.csv")
        found = project("own.ckpt", "reversed.csv", "--data.header", "true", "--data.index_column", "true")
        np.testing.assert_allclose(found, own.transform(fitted)[::-1])


def test_pictures_of_another_depth_are_refused(refused):
    pca(tiny_files.write_image_folder("bytes", frames=3, width=4, height=4))
    tifffile.imwrite("deep.tif", 257 * np.uint16(tiny_files.drifting_frames(2, 4, 4)), photometric="rgb")
    assert "fitted on uint8 values, and these are uint16" in refused("apply", "out", "deep.tif", "--out", "new")
    tifffile.imwrite("dim.tif", np.uint16(tiny_files.drifting_frames(2, 4, 4)), photometric="rgb")
    assert len(project("out", "dim.tif")) == 2


@pytest.mark.parametrize("fitted_by", ["command", "python"])
def test_another_level_unit_or_variable_is_refused(fitted_by, refused):
    coordinates = {"time": pd.date_range("2000", periods=9), "level": 500}
    air = xr.DataArray(STACK, coordinates, ("time", "y", "x"), "air", {"units": "K"})
    air.to_netcdf("a.nc")
    pca("a.nc")
    own = lsketch.PCA(2).fit(air)
    own.save("own.ckpt")
    checkpoint = "out" if fitted_by == "command" else "own.ckpt"
    others = {"level = 850": air.assign_coords(level=850), "degC": air.assign_attrs(units="degC")}
    for message, other in (others | {"'wind'": air.rename("wind")}).items():
        other.to_netcdf("other.nc")
        assert message in refused("apply", checkpoint, "other.nc", "--out", "new")
    air[3].assign_attrs(units="kelvin").to_netcdf("day.nc")
    np.testing.assert_allclose(project(checkpoint, "day.nc")[:, :2], own.transform(air[3:4]), atol=1e-5)


@pytest.mark.parametrize(("more", "units"), [([], "K"), (["--standardize"], None)])
def test_projected_scores_have_the_units_of_the_fitted_ones(more, units):
    xr.DataArray(STACK, {"time": range(9)}, ("time", "y", "x"), attrs={"units": "K"}).to_netcdf("a.nc")
    pca("a.nc", *more)
    project("out", "a.nc")
    assert [xr.load_dataset(name).scores.attrs.get("units") for name in ("out/pca.nc", "new/scores.nc")] == [units] * 2


def test_columns_of_one_name_go_by_their_order_or_are_refused(refused):
    table = TABLE.set_axis(list("aab"), axis=1)
    table.to_csv("a.csv", index=False)
    results = pca("a.csv")
    table.assign(z=0.5).to_csv("more.csv", index=False)
    np.testing.assert_allclose(project("out", "more.csv"), results["scores"], atol=1e-9)
    table.iloc[:, ::-1].to_csv("turned.csv", index=False)
    assert "that repeat" in refused("apply", "out", "turned.csv", "--out", "other")


def test_named_sample_axes_keep_their_order_and_a_feature_may_be_called_mode():
    xr.DataArray(STACK, dims=("member", "time", "mode")).to_netcdf("a.nc")
    results = pca("a.nc", "--sample_axis", "[time,member]")
    np.testing.assert_allclose(project("out", "a.nc"), results["scores"], atol=1e-5)
    np.testing.assert_array_equal(lsketch.PCA.load("out").modes_, results["modes"])


def test_what_is_written_back_in_another_order_gets_a_warning(capsys):
    TABLE.to_csv("a.csv", index=False)
    TABLE[list("cab")].to_csv("b.csv", index=False)
    pca("a.csv", rank=3)
    project("out", "b.csv", "--reconstruct", "back.npy")
    np.testing.assert_allclose(np.load("back.npy"), TABLE)
    assert "into the order of the fitted PCA" in capsys.readouterr().err


def test_a_scene_that_is_cropped_to_the_fitted_one_does_not_claim_its_old_place():
    for name, width, east in (("a.tif", 3, 60), ("b.tif", 5, 0)):
        place = [(33550, "d", 3, (30, 30, 0), True), (33922, "d", 6, (0, 0, 0, east, 0, 0), True)]
        tifffile.imwrite(name, STACK[..., -width:], photometric="minisblack", extratags=place)
    results = pca("a.tif")
    np.testing.assert_allclose(project("out", "b.tif", "--reconstruct", "back.tif"), results["scores"], atol=1e-5)
    with tifffile.TiffFile("back.tif") as file:
        assert 33922 not in file.pages[0].tags


def test_ome_channels_go_by_their_names():
    planes = np.float32(np.random.default_rng(0).random((6, 2, 4, 5)))
    Path("both").mkdir()
    for name, step in (("both/a.ome.tif", 1), ("both/b.ome.tif", -1)):
        metadata = {"axes": "TCYX", "Channel": {"Name": ["DAPI", "GFP"][::step]}}
        tifffile.imwrite(name, planes[:, ::step], metadata=metadata, photometric="minisblack")
    results = pca("both", "--reconstruct", "low.tif")
    assert_decomposes(results, np.concatenate([planes, planes]))
    np.testing.assert_allclose(project("out", "both/b.ome.tif"), results["scores"][:6], atol=1e-5)
    channels = tifffile.xml2dict(tifffile.tiffcomment("low.tif"))["OME"]["Image"]["Pixels"]["Channel"]
    assert [channel["Name"] for channel in channels] == ["DAPI", "GFP"]


@pytest.mark.parametrize("other", [np.diag([3.0, 3, 3, 1]), np.eye(4) + 50 * np.eye(4, k=3)], ids=["larger", "moved"])
def test_nifti_voxels_must_lie_in_the_same_places(other, refused):
    series = np.random.default_rng(0).random((4, 3, 5, 6))
    Path("both").mkdir()
    nibabel.save(nibabel.Nifti1Image(series, np.eye(4)), "both/a.nii")
    nibabel.save(nibabel.Nifti1Image(series, other), "both/b.nii")
    results = pca("both/b.nii")
    np.testing.assert_allclose(project("out", "both/b.nii"), results["scores"], atol=1e-6)
    assert "one grid" in refused("apply", "out", "both/a.nii", "--out", "no")
    assert "one grid" in refused("pca", "both", "--out", "no")


@pytest.mark.parametrize("coordinates", [{}, {"lat": [-10, 0, 10, 20], "lon": [0, 90, 180, 270]}])
def test_axes_go_by_their_meaning_under_other_names(coordinates):
    square = xr.DataArray(STACK[..., :4], coordinates, ("time", "lat", "lon"), name="sst")
    Path("both").mkdir()
    square.to_netcdf("both/a.nc")
    square.rename(lat="Latitude", lon="longitude").transpose("time", "longitude", ...).to_netcdf("both/b.nc")
    results = pca("both/a.nc")
    np.testing.assert_allclose(project("out", "both/b.nc"), results["scores"], atol=1e-5)
    assert_decomposes(pca("both"), np.concatenate([square, square]))


def test_input_without_the_fitted_names_gets_a_warning(capsys):
    TABLE.to_csv("named.csv", index=False)
    np.save("bare.npy", TABLE.values)
    results = pca("named.csv")
    project("out", "named.csv")
    assert "warning" not in capsys.readouterr().err
    np.testing.assert_allclose(project("out", "bare.npy"), results["scores"], atol=1e-6)
    assert "lacks the fitted labels along column" in capsys.readouterr().err
