"""Matrices and samples come from the array, the columns and the axes that were meant, or an error asks."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from lsketch import PCA
from lsketch.data.hyper import HyperData
from lsketch.data.matrices import MatrixFiles
from lsketch.errors import InputError
from lsketch.formats.failures import Note, condensed
from lsketch.formats.joining import Join
from lsketch.formats.rule import SampleArrangement
from tests import tiny_files
from tests.cell_files import BARCODES, CELLS, COUNTS, GENE_IDS, GENE_NAMES

SCAN = np.random.default_rng(0).random((4, 3, 5))
DAYS = {"units": "days since 2000-01-01"}
GRID = {"time": ("time", np.arange(4), DAYS), "lat": [60.0, 50.1, 40], "lon": np.arange(5), "level": 500}
FIELD = xr.DataArray(SCAN, GRID, ("time", "lat", "lon"), "z500", {"units": "K"})


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dense(values):
    return values.toarray() if scipy.sparse.issparse(values) else values


def matrices(path, kind=MatrixFiles, **options):
    return np.array([dense(matrix) for matrix in kind(path=str(path), **options).read().matrices])


def labelled_samples(path, axis=None, kind=MatrixFiles, **options):
    join = Join()
    blocks = join.watch(kind(path=str(path), **options).blocks([], SampleArrangement(axis=axis)))
    return np.concatenate([dense(block.values) for block in blocks]), join.labelled().dataset


def samples(*args, **options):
    return labelled_samples(*args, **options)[0]


def folder(*arrays):
    Path("folder").mkdir(exist_ok=True)
    for at, array in enumerate(arrays):
        array.to_netcdf(f"folder/{at}.nc")
    return "folder"


@pytest.mark.parametrize("name", CELLS)
def test_the_counts_are_the_matrix_and_the_cells_are_the_samples(name):
    CELLS[name](name)
    np.testing.assert_array_equal(samples(name), COUNTS)
    is_gene_in_each_row = name.startswith(("10x", "ranger", "dense.loom"))
    np.testing.assert_array_equal(matrices(name), [COUNTS.T if is_gene_in_each_row else COUNTS])


@pytest.mark.parametrize("name", ["10x.h5", "ranger2.h5", "10x"])
def test_every_form_of_a_10x_run_has_the_same_labels(name):
    CELLS[name](name)
    labels = {key: each.values.tolist() for key, each in labelled_samples(name)[1].coords.items()}
    assert labels == {"feature": GENE_IDS, "name": GENE_NAMES, "barcode": BARCODES}


@pytest.mark.parametrize(("delimiter", "label"), [(",", "{}"), ("\t", "plot {}")])
def test_ids_and_labels_are_no_data(delimiter, label):
    rows = [[label.format(number), *map(str, row)] for number, row in zip([109, 11, 115], SCAN[0], strict=True)]
    Path("a.csv").write_text("\n".join(map(delimiter.join, [["sample_id", *"abcde"], *rows])))
    np.testing.assert_allclose(matrices("a.csv"), SCAN[:1])
    np.testing.assert_allclose(samples("a.csv"), SCAN[0])


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize(
    ("time", "marks"), [("ocean_time", {}), ("when", DAYS), ("step", {**DAYS, "calendar": "360_day"})]
)
def test_time_counts_wherever_it_is(time, marks, suffix):
    for place in range(3):
        array = FIELD.rename(time=time).assign_coords({time: (time, np.arange(4), marks)})
        array = array.transpose(*np.roll(array.dims, place))
        path = f"{place}{suffix}"
        array.to_netcdf(path) if suffix == ".nc" else array.to_zarr(path, consolidated=False)
        expected = array.transpose(time, ...).values[::2]
        np.testing.assert_array_equal(matrices(path, stride=2), expected)
        np.testing.assert_array_equal(samples(path, stride=2), expected)


@pytest.mark.parametrize("dims", [("y", "x", "wavelength"), ("lat", "lon", "member"), ("day", "month", "station")])
def test_axes_that_say_nothing_clear_get_a_question(dims):
    xr.DataArray(SCAN, dims=dims, name="v").to_netcdf("a.nc")
    for read, option in ((matrices, "data.stack_axis"), (samples, "--sample_axis")):
        with pytest.raises(InputError, match=option):
            read("a.nc")
    np.testing.assert_array_equal(matrices("a.nc", stack_axis=dims[2]), np.moveaxis(SCAN, 2, 0))
    np.testing.assert_array_equal(samples("a.nc", dims[2]), np.moveaxis(SCAN, 2, 0))


def test_a_cube_is_not_cut_along_its_longitudes():
    xr.DataArray(SCAN, dims=("member", "lat", "lon"), name="v").to_netcdf("a.nc")
    with pytest.raises(InputError, match="data.band_axis"):
        matrices("a.nc", HyperData)
    np.testing.assert_array_equal(matrices("a.nc", HyperData, band_axis="member"), SCAN)


@pytest.mark.parametrize("suffix", [".hspy", ".zspy"])
@pytest.mark.parametrize("marked", [(True, True, False), (False, False, True)])
def test_hyperspys_navigation_axes_count(marked, suffix):
    root = h5py.File("map.hspy", "w") if suffix == ".hspy" else zarr.open_group("map.zspy", zarr_format=2)
    group = root.create_group("Experiments/map")
    group["data"] = SCAN
    for axis, (name, navigate) in enumerate(zip(("y", "x", "Energy loss"), marked, strict=True)):
        said = {"name": name, "navigate": navigate, "offset": 100.0, "scale": 0.5, "units": "eV"}
        group.create_group(f"axis-{axis}").attrs.update(said)
    getattr(root, "close", tuple)()
    values, labels = labelled_samples(f"map{suffix}")
    assert list(labels["Energy loss"][:2]) == [100, 100.5]
    if marked[0]:
        np.testing.assert_array_equal(values, SCAN.reshape(12, 5))
        with pytest.raises(InputError, match="data.stack_axis"):
            matrices(f"map{suffix}")
    else:
        np.testing.assert_array_equal(values, np.moveaxis(SCAN, 2, 0))
        np.testing.assert_array_equal(matrices(f"map{suffix}"), values)


@pytest.mark.parametrize("axes", [["row", "col", "time"], ".:.:time"])
@pytest.mark.parametrize("is_soft", [True, False])
def test_a_nexus_signal_that_is_a_link_has_its_groups_axes(is_soft, axes):
    with h5py.File("a.nxs", "w") as file:
        file["entry/detector/counts"], file["entry/clock/time"] = SCAN, 2.0 * np.arange(5)
        for name, target in {"frames": "/entry/detector/counts", "time": "/entry/clock/time"}.items():
            file[f"entry/plot/{name}"] = h5py.SoftLink(target) if is_soft else file[target]
        file["entry/plot"].attrs.update(NX_class="NXdata", signal="frames", axes=axes)
    values, labels = labelled_samples("a.nxs")
    np.testing.assert_array_equal(values, np.moveaxis(SCAN, 2, 0))
    np.testing.assert_array_equal(matrices("a.nxs"), values)
    assert list(labels.time) == [0, 2, 4, 6, 8]


def test_bad_bands_are_left_out_and_the_others_keep_their_numbers():
    header = tiny_files.write_envi("cube", bands=5, height=4, width=3)
    text = header.read_text()
    header.write_text(text + "bbl = {1, 1.0, 0, 1, 0}\n")
    cube = tiny_files.drifting_cube(5, 4, 3)
    np.testing.assert_array_equal(samples(header, ["y", "x"], HyperData), cube[..., [0, 1, 3]].reshape(12, 3))
    found = HyperData(path=str(header)).read()
    np.testing.assert_array_equal(found.matrices, np.moveaxis(cube, 2, 0)[[0, 1, 3]])
    assert found.names[2].endswith("band003")
    assert "2 band(s)" in found.notes[0]
    assert len(matrices(header, HyperData, bad_bands=True)) == 5
    for marks in ("{1, 0}", "{0, 0, 0, 0, 0}"):
        header.write_text(f"{text}bbl = {marks}\n")
        with pytest.raises(InputError, match="bbl.*data.bad_bands"):
            matrices(header, HyperData)


@pytest.mark.parametrize("name", ["table.xlsx", "old.XLS", "free.ods"])
def test_a_workbook_is_to_be_saved_as_csv(name):
    Path("books").mkdir()
    Path("books", name).write_bytes(b"PK\x03\x04")
    for path in ("books", f"books/{name}"):
        with pytest.raises(InputError, match="save it as CSV"):
            matrices(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda later: later[:, ::-1],
        lambda later: later.roll(lon=2, roll_coords=True),
        lambda later: later.transpose("lon", "time", "lat"),
        lambda later: later.assign_coords(lat=np.float32(later.lat))[:, ::-1].assign_attrs(units="kelvin"),
        lambda later: later[:, ::-1].rename(lat="latitude"),
        lambda later: later.rename("z500_2002"),
    ],
    ids=["reversed", "rolled", "transposed", "single", "renamed", "a year's name"],
)
@pytest.mark.filterwarnings("ignore:The files do not agree")
def test_files_are_put_on_the_first_ones_grid(change):
    path = folder(FIELD[:1], change(FIELD[1:]))
    np.testing.assert_array_equal(matrices(path), SCAN)
    np.testing.assert_array_equal(samples(path), SCAN)


def test_without_aligning_files_are_as_stored():
    path = folder(FIELD[:1], FIELD[1:, ::-1])
    np.testing.assert_array_equal(matrices(path, align=False), [SCAN[0], *SCAN[1:, ::-1]])


def test_tables_go_by_their_columns_although_their_rows_differ():
    Path("tables").mkdir()
    for at, columns in enumerate([[0, 1, 2, 3, 4], [4, 0, 1, 2, 3]]):
        table = xr.DataArray(SCAN[at], {"name": [f"{word}{at}" for word in "xyz"], "column": list("abcde")})
        table[:, columns].to_pandas().to_csv(f"tables/{at}.csv")
    np.testing.assert_allclose(matrices("tables"), SCAN[:2])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda later: later.assign_coords(lat=later.lat + 1), "along lat"),
        (lambda later: later.assign_attrs(units="degC"), "K and degC"),
        (lambda later: later.rename("z850"), "'z850'"),
        (lambda later: later.assign_coords(level=850), "level = 850"),
    ],
)
def test_unlike_files_are_matrices_with_a_note_but_no_samples(change, cause):
    path = folder(FIELD[:1], change(FIELD[1:]))
    with pytest.raises(InputError, match=cause):
        samples(path)
    found = MatrixFiles(path=path).read()
    np.testing.assert_array_equal(found.matrices, SCAN)
    assert any(cause in note for note in found.notes)


@pytest.mark.parametrize(("later", "cause"), [(FIELD[:, 1:], "'60.0'"), (FIELD.drop_vars("lat")[:, 1:], "2×5")])
@pytest.mark.parametrize("read", [matrices, samples])
def test_files_of_other_sizes_are_refused(read, later, cause):
    with pytest.raises(InputError, match=cause):
        read(folder(FIELD, later))


def test_levels_may_count_the_files():
    path = folder(*(FIELD[at].drop_vars("time").assign_coords(level=100 * at) for at in range(4)))
    np.testing.assert_array_equal(samples(path), SCAN)


@pytest.mark.parametrize("renamed", [{}, {"y": "j", "x": "i"}, {"lat": "latitude"}])
def test_flipped_latitudes_of_two_dimensions_are_refused_under_any_name(renamed):
    first, second = (xr.DataArray(day, {"lat": (("y", "x"), SCAN[3])}, ("y", "x"), "t") for day in SCAN[:2])
    with pytest.raises(InputError, match="'lat'"):
        samples(folder(first, second[::-1].rename(renamed)))


@given(st.permutations(range(3)), st.permutations(range(5)), st.permutations(FIELD.dims))
def test_transform_aligns_as_a_folder_does(lat, lon, dims):
    fitted = PCA(2).fit(FIELD)
    shuffled = FIELD.isel(lat=lat, lon=lon).transpose(*dims)
    np.testing.assert_allclose(fitted.transform(shuffled), fitted.transform(FIELD), atol=1e-12)


def test_options_are_resolved_where_all_files_agree_also_from_the_cache():
    FIELD.T.to_netcdf("a.nc")
    for _ in range(2):
        described = MatrixFiles(path="a.nc").describe()
        assert described["options"].items() >= {"variable": "z500", "stack_axis": "time"}.items()
        assert described["resolved"] == ["variable", "stack_axis"]
    described = MatrixFiles(path=folder(FIELD, FIELD.rename("z500_2002"))).describe()
    assert (described["options"]["variable"], described["resolved"]) == (None, [])


def test_many_notes_on_one_topic_become_one_whatever_their_words():
    notes = [Note(f"Lost {at} of file {'ab'[at % 2] * at}.", "lost", at) for at in range(1, 6)]
    assert condensed(["Plain 1.", *notes, "Plain 2.", "Plain 1."]) == [
        "Plain 1.",
        "Lost 1 of file b. The like holds for 4 more files, for 15 in all.",
        "Plain 2.",
    ]
