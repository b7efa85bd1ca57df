from pathlib import Path

import numpy as np
import pytest
import xarray

from tests import tiny_files
from tests.commands import contents, run

STACK = tiny_files.drifting_matrices(6, 8, 10)


def pca(source, rank, *more):
    assert run("pca", source, "--rank", rank, "--out", "out", "--reconstruct", "back.npy", "--overwrite", *more) == 0
    return dict(np.load("out/pca.npz")), np.load("back.npy")


@pytest.mark.draws
def test_a_masked_field_has_the_exact_modes_under_its_coordinates(field, capsys):
    results, _ = pca("field.nc", 2, "--weights", "area")
    original = xarray.load_dataset("field.nc")
    found = xarray.load_dataset("out/pca.nc")
    assert (found.modes.dims, found.scores.dims) == (("mode", "lat", "lon"), ("time", "mode"))
    assert all(found[name].equals(original[name]) for name in ("time", "lat", "lon"))
    assert all(np.array_equal(found[name], values, equal_nan=True) for name, values in results.items())
    np.testing.assert_allclose(found["mean"], field.mean(axis=0))

    weighted = (field - field.mean(axis=0)) * np.sqrt(np.cos(np.deg2rad(original.lat.values)))[:, None]
    U, s, Vt = np.linalg.svd(np.nan_to_num(weighted).reshape(12, -1), full_matrices=False)
    np.testing.assert_allclose(found.explained_variance, s[:2] ** 2 / 11, rtol=1e-3)
    np.testing.assert_allclose(abs(found.scores), abs(U * s)[:, :2], atol=1e-3 * s[0])
    np.testing.assert_allclose(abs(found.modes.fillna(0)), abs(Vt[:2]).reshape(2, 8, 10), atol=1e-3)
    assert np.isnan(found.modes[:, :2, :3]).all()
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert report.count("data:image/png") == 3
    assert "Left out 6 features" in report
    assert "Read " in capsys.readouterr().err


def test_a_clip_has_modes_in_colour_and_comes_back():
    results, back = pca(tiny_files.write_video("clip.mkv", frames=3, width=10, height=8), 2)
    assert results["modes"].shape == (2, 8, 10, 3)
    np.testing.assert_allclose(back, tiny_files.drifting_frames(3, 10, 8), atol=0.01)
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "pca-scores.csv",
        "pca.ckpt",
        "pca.npz",
        "report.html",
    ]


def test_a_complex_table_has_its_rows_for_samples():
    table = STACK[0] + 1j * STACK[1]
    np.save("table.npy", table)
    results, _ = pca("table.npy", 1, "--center", "false")
    np.testing.assert_allclose(results["singular_values"], np.linalg.svd(table)[1][:1])
    assert (results["modes"].shape, results["modes"].dtype) == ((1, 10), np.complex128)


@pytest.mark.parametrize(
    ("array", "options", "sample"),
    [
        (np.moveaxis(STACK, 0, 2), ["--data.kind", "hyper"], (8, 10)),
        (STACK.reshape(4, 2, 10, 6), ["--data.stack_axis", "[3,1]"], (4, 2, 10)),
        (STACK.reshape(1, 8, 10, 6), ["--data.stack_axis", "[3,0]"], (1, 8, 10)),
        (STACK[0, :6], [], (10,)),
    ],
    ids=["bands", "volumes", "one level", "rows"],
)
def test_the_files_give_back_the_input_at_full_rank(array, options, sample):
    np.save("array.npy", array)
    np.save("weights.npy", np.linspace(1, 2, 10))
    results, back = pca("array.npy", 5, "--weights", "weights.npy", *options)
    np.testing.assert_allclose(back, array, atol=1e-6)
    by_hand = results["mean"] + np.tensordot(results["scores"], results["modes"], 1) / np.sqrt(results["weights"])
    assert by_hand.shape == (6, *sample)
    np.testing.assert_allclose(np.moveaxis(by_hand, 0, -1) if options else by_hand, array, atol=1e-6)


def test_it_says_when_a_range_leaves_only_rows_for_samples(capsys):
    np.save("stack.npy", STACK)
    pca("stack.npy", 2, "--data.max_frames", 1)
    assert "8 samples of 1×10: its rows" in capsys.readouterr().out


def test_the_scores_of_an_envi_cube_lie_along_its_wavelengths():
    header = tiny_files.write_envi("cube", bands=3, height=8, width=6)
    header.write_text(header.read_text() + "wavelength = {400, 500, 650}\n")
    pca(header, 2)
    assert list(xarray.load_dataset("out/pca.nc").scores.wavelength) == [400, 500, 650]


def test_other_gaps_need_a_fill_and_a_failure_keeps_the_earlier_results(field, refused):
    np.testing.assert_allclose(pca("field.nc", 11)[1], field, atol=1e-4)
    before = contents(Path("out"))
    field[3, 5, 5] = np.nan
    np.save("gaps.npy", field)
    assert "--overwrite" in refused("pca", "gaps.npy", "--rank", 2, "--out", "out")
    assert "--data.fill" in refused("pca", "gaps.npy", "--rank", 2, "--out", "out", "--overwrite")
    assert contents(Path("out")) == before
    np.testing.assert_allclose(pca("gaps.npy", 11, "--data.fill", "mean")[1], field, atol=1e-4)
    assert not Path("out/pca.nc").exists()


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["stack.npy", "--rank", 7], "from 1 to 6"),
        (["stack.npy", "--weights", "area"], "latitude"),
        (["stack.npy", "--weights", "stack.npy"], "(8, 10)"),
        (["stack.npy", "--weights", "absent.npy"], "no file"),
        (["stack.npy", "--weights", "table.npy", "--reconstruct", "table.npy", "--overwrite"], "the input"),
        (["stack.npy", "--reconstruct", "out/pca.nc"], "one of the results"),
        (["table.npy", "--reconstruct", "back.mp4"], "pictures"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(args, cause, refused):
    np.save("stack.npy", STACK)
    np.save("table.npy", STACK[0])
    assert cause in refused("pca", "--rank", 2, "--out", "out", *args)
    assert not Path("out").exists()
