"""Other libraries' arrays, and missing values, in Python."""

import io
import uuid

import dask.array
import h5py
import netCDF4
import numpy as np
import pandas
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st

import lsketch
from lsketch.data import examples
from lsketch.errors import InputError
from lsketch.operators.convert import as_matrix
from tests.commands import python, same_sketches
from tests.dense_answers import related
from tests.forked import forks

STACK = related()
GAPS = np.zeros(STACK.shape, bool)
GAPS[:, 3, 4:7] = True
QUICK = {"rank": 3, "epochs": 1, "search": "pooled", "refine": False, "sides": "left"}


@pytest.fixture(scope="module")
def model():
    return lsketch.fit(STACK, **QUICK)


class Shaped:
    """It has a shape and no length, and gives one matrix at a time."""

    shape = STACK.shape

    def __getitem__(self, index):
        return STACK[int(index)]


class Labelled(torch.utils.data.Dataset):
    buffer = torch.zeros(STACK.shape[1:], dtype=torch.float64)

    def __len__(self):
        return len(STACK)

    def __getitem__(self, index):
        return self.buffer.copy_(torch.from_numpy(STACK[index])), index


def in_hdf5(values, **attributes):
    dataset = h5py.File(io.BytesIO(), "w").create_dataset("a", data=values)
    dataset.attrs.update(attributes)
    return dataset


LAZY = {
    "shaped": Shaped,
    "dataset": Labelled,
    "h5py": lambda: in_hdf5(STACK),
    "zarr": lambda: zarr.array(STACK),
    "dask": lambda: dask.array.from_array(STACK, chunks=(1, -1, -1)),
    "xarray": lambda: xarray.DataArray(STACK).chunk({"dim_0": 1}),
}


@pytest.mark.parametrize("name", LAZY)
def test_a_lazy_stack_trains_and_is_solved_like_an_array_and_is_never_read_whole(name, model, monkeypatch):
    stack = LAZY[name]()
    if name in ("h5py", "zarr"):
        monkeypatch.setattr(type(stack), "__array__", lambda *args, **options: pytest.fail("read whole"))
    assert same_sketches(lsketch.fit(stack, **QUICK), model)
    np.testing.assert_array_equal(model.svd(stack)[1], model.svd(STACK)[1])


def test_training_holds_only_some_of_a_lazy_stack(monkeypatch):
    monkeypatch.setattr(examples, "_LAZY_BYTES", 5 * STACK[0].nbytes)
    counts = [len(lsketch.MemoryData(stack).draw(8, np.random.default_rng(0))) for stack in (Shaped(), STACK)]
    assert counts == [5, 8]


def test_a_generator_may_reuse_its_buffer_but_a_dataset_may_not_be_random(model):
    assert same_sketches(lsketch.fit((Labelled()[at][0].numpy() for at in range(len(STACK))), **QUICK), model)

    class Augmented(Labelled):
        def __getitem__(self, index):
            return torch.rand(4, 4)

    with pytest.raises(InputError, match="random transforms"):
        lsketch.fit(Augmented())


def in_netcdf(values):
    file = netCDF4.Dataset(uuid.uuid4().hex, "w", diskless=True)
    variable = file.createVariable(
        "a", "f8", [file.createDimension(*axis).name for axis in zip("tyx", values.shape, strict=False)]
    )
    variable[:] = values
    return variable


MASKED = {
    "numpy": lambda A: A,
    "netCDF4": in_netcdf,
    "dask": lambda A: dask.array.from_array(A, asarray=False),
    "list": list,
    "nan": lambda A: A.filled(np.nan),
    "torch": lambda A: torch.from_numpy(A.filled(np.nan)),
    "h5py": lambda A: in_hdf5(A.filled(-999), _FillValue=-999),
    "undecoded xarray": lambda A: xarray.DataArray(
        A.filled(-999) / 2, attrs={"missing_value": -499.5, "scale_factor": 2}
    ),
}


@pytest.mark.parametrize("name", MASKED)
def test_gaps_of_every_kind_are_counted_or_filled_and_the_fill_is_stored(name, model, tmp_path):
    masked, plain = np.ma.array(STACK, mask=GAPS), np.where(GAPS, 0.5, STACK)
    with pytest.raises(InputError, match=" 3 (masked entries|entries are missing).*option fill"):
        model.svd(MASKED[name](masked[0]))
    with pytest.raises(InputError, match=f" {GAPS.sum()} in {len(STACK)} of.*option fill"):
        lsketch.fit(stack := MASKED[name](masked))
    lsketch.fit(stack, fill=0.5, **QUICK).save(tmp_path / "a.ckpt")
    filling, expected = lsketch.load(tmp_path / "a.ckpt"), lsketch.fit(plain, **QUICK)
    np.testing.assert_allclose(filling.svd(stack)[1], expected.svd(plain)[1])
    lsketch.Stream(filling).save(tmp_path / "b.ckpt")
    np.testing.assert_allclose(
        lsketch.Stream.load(tmp_path / "b.ckpt").svd(stack)[1], lsketch.Stream(expected).svd(plain)[1]
    )


@given(
    st.integers(0, 999),
    st.sampled_from([np.array, torch.tensor, scipy.sparse.coo_array, lambda A: torch.tensor(A).to_sparse()]),
)
def test_the_mean_is_that_of_the_known_entries_and_the_input_is_unchanged(seed, form):
    A = np.random.default_rng(seed).choice([0, 0, 1.5, -4, np.nan], (5, 6))
    given = form(A)
    filled = as_matrix(given, fill="mean").rows(slice(None), torch.float64)
    np.testing.assert_allclose(filled, np.where(np.isnan(A), np.nanmean(A), A))
    np.testing.assert_array_equal(as_matrix(given).rows(slice(None), torch.float64), A)


def test_dataframes_of_nullable_or_mixed_columns_are_read(model):
    frame = pandas.DataFrame(STACK[0])
    frame[0] = frame[0] > 0
    frame = frame.rename(columns={1: "compute", 2: "matvec"})
    frame.attrs["scale_factor"] = 100
    for table in (frame, frame.convert_dtypes()):
        np.testing.assert_allclose(model.svd(table)[1], model.svd(frame.to_numpy(float))[1])
    with pytest.raises(InputError, match="column 'name'"):
        model.svd(frame.assign(name="a"))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (np.ones((2, 2, 48, 30)), "Reshape"),
        (scipy.sparse.linalg.aslinearoperator(STACK[0]), "LinearOperator"),
        ([scipy.sparse.linalg.aslinearoperator(STACK[0])], "LinearOperator"),
        (["a.npy", "b.npy"], "path"),
        (xarray.Dataset({"a": xarray.DataArray(STACK)}), "one array"),
        (zarr.group(), "one array"),
    ],
    ids=["4-D", "operator", "operators", "paths", "dataset", "group"],
)
def test_what_is_no_matrix_is_named(given, cause, model):
    for call in (model.svd, lsketch.fit, lsketch.Stream(rank=3).svd):
        with pytest.raises(InputError, match=cause):
            call(given)


@forks
def test_a_child_forked_while_another_thread_reads_a_dataset_can_read():
    script = """
import os, signal, threading, numpy as np
from lsketch.operators.foreign import LazyStack
inside, forked = threading.Event(), threading.Event()
class Slow:
    def __getitem__(self, index):
        if index == 0:
            inside.set()
            forked.wait()
        return np.eye(3)
stack = LazyStack(Slow())
reader = threading.Thread(target=stack.__getitem__, args=(0,))
reader.start()
inside.wait()
if os.fork() == 0:
    signal.alarm(20)
    os._exit(int(stack[1].trace()))
forked.set()
reader.join()
print(os.waitstatus_to_exitcode(os.wait()[1]), stack[1].shape)
"""
    assert python("-c", script).stdout == "3 (3, 3)\n"
