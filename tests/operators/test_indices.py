"""No index of a sparse matrix or of a sketch leads outside an array."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import torch

import lsketch
from lsketch import CountSketch
from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.collection import Collection
from lsketch.formats.saved_arrays import read_mat, read_mtx, read_npz, read_pt
from lsketch.model import SketchModel
from lsketch.sketch.sketches import Sketches

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")

N, D = 60, 40
DENSE = np.random.default_rng(0).standard_normal((N, D)) * (np.random.default_rng(1).random((N, D)) < 0.6)
LAYOUTS = {"csr": torch.sparse_csr, "csc": torch.sparse_csc, "bsr": torch.sparse_bsr, "bsc": torch.sparse_bsc}


def model(shape=(N, D), fill=None):
    sketches = Sketches.classical(shape, 6, 30, None, np.random.default_rng(0))
    return SketchModel(sketches, 3, info={"fill": fill})


def with_entry(array, at, value):
    array = array.clone() if isinstance(array, torch.Tensor) else array.copy()
    array[at] = value
    return array


FAULTS = {
    "index too large": ("indices", lambda indices: with_entry(indices, 3, N)),
    "index negative": ("indices", lambda indices: with_entry(indices, 3, -1)),
    "indices short": ("indices", lambda indices: indices[:-1]),
    "values short": ("data", lambda data: data[:-1]),
    "pointers short": ("indptr", lambda pointers: pointers[:-1]),
    "pointers past the end": ("indptr", lambda pointers: with_entry(pointers, -1, 10**6)),
    "pointers decrease": ("indptr", lambda pointers: with_entry(pointers, 2, 1)),
    "pointers start late": ("indptr", lambda pointers: with_entry(pointers, 0, 1)),
    "pointers return to 0": ("indptr", lambda pointers: with_entry(0 * pointers, 1, 10**6)),
}


def edited(A, attribute, change):
    setattr(A, attribute, change(getattr(A, attribute)))
    return A


def compressed(kind):
    return torch.from_numpy(DENSE).to_sparse(layout=LAYOUTS[kind], blocksize=(2, 2) if kind[0] == "b" else None)


def malformed_tensor(kind, attribute, change):
    A = compressed(kind)
    pointers, indices = (A.crow_indices(), A.col_indices()) if kind[2] == "r" else (A.ccol_indices(), A.row_indices())
    parts = {"indptr": pointers, "indices": indices, "data": A.values()}
    parts[attribute] = change(parts[attribute])
    return torch.sparse_compressed_tensor(*parts.values(), (N, D), layout=A.layout, check_invariants=False)


def malformed():
    for fault, edit in FAULTS.items():
        for kind in (sp.csr_array, sp.csr_matrix, sp.csc_array, sp.bsr_array):
            yield pytest.param(edited(kind(DENSE), *edit), id=f"{kind.__name__}, {fault}")
        for kind in LAYOUTS:
            yield pytest.param(malformed_tensor(kind, *edit), id=f"torch {kind}, {fault}")
    for index in (-1, N, 2**32 + 1):
        coo, lil, dok = sp.coo_array(DENSE), sp.lil_array(DENSE), sp.dok_array(DENSE)
        coo.coords = tuple(indices.astype(np.int64) for indices in coo.coords)
        coo.coords[0][0] = lil.rows[0][0] = index
        dok._dict[index, 0] = 1.0
        tensor = torch.sparse_coo_tensor([[index], [0]], [1.0], (N, D), check_invariants=False)
        yield from (pytest.param(A, id=f"{type(A).__name__}, {index}") for A in (coo, lil, dok, tensor))
    yield pytest.param(edited(sp.coo_array(DENSE), "data", lambda data: data[:-1]), id="coo, values short")
    yield pytest.param(edited(sp.lil_array(DENSE), "data", lambda data: with_entry(data, 0, [1.0] * N)), id="lil, long")
    yield pytest.param(edited(sp.dia_array(DENSE), "data", lambda data: data[:-1]), id="dia, values short")
    yield pytest.param(edited(sp.dia_array(DENSE), "offsets", lambda at: with_entry(at, 0, 2**31 - 1)), id="dia, far")


with ignoring_warnings(UserWarning):  # torch calls its sparse layouts beta
    MALFORMED = list(malformed())


@pytest.mark.parametrize("A", MALFORMED)
def test_malformed_indices_are_refused_before_anything_follows_them(A):
    for call in (
        lambda: model().svd(A),
        lambda: model(fill="mean").kmeans(A),
        lambda: model(fill="mean").svd(iter([A]), passes=1),
        lambda: model().left @ A,
        lambda: lsketch.Stream(rank=3).svd(A),
        lambda: Collection([A], ["0"], "memory").fingerprint(),
    ):
        with pytest.raises(InputError, match=r"not a valid sparse matrix.*Build it again"):
            call()


def malformed_stacks():
    stack = torch.from_numpy(np.stack([DENSE, DENSE])).to_sparse_csr()
    pointers = with_entry(stack.crow_indices(), (1, 2), 10**6)
    parts = (pointers, stack.col_indices(), stack.values())
    yield torch.sparse_csr_tensor(*parts, stack.shape, check_invariants=False)
    for index in (-1, 2):
        yield torch.sparse_coo_tensor([[index], [0], [0]], [1.0], stack.shape, check_invariants=False)


def test_a_sparse_stack_is_checked_before_it_is_split():
    for stack in malformed_stacks():
        for call in (model().svd, model().kmeans, model().left.__matmul__, lsketch.Stream(rank=3).svd):
            with pytest.raises(InputError, match="The stack is not a valid sparse matrix"):
                call(stack)


@pytest.mark.parametrize("fill", [None, "mean"])
def test_fit_names_the_malformed_matrix(fill):
    matrices = [sp.csc_array(DENSE), edited(sp.csc_array(DENSE), *FAULTS["index too large"])]
    with pytest.raises(InputError, match=r"Matrix 1 .*row indices range from 0 to 60"):
        lsketch.fit(matrices, rank=3, fill=fill)


def test_every_valid_format_gives_the_dense_product():
    S = model().left
    matrices = [sp.coo_array(DENSE).asformat(kind) for kind in ("csr", "csc", "bsr", "coo", "lil", "dok", "dia")]
    narrow = edited(sp.csr_array(DENSE), "indices", lambda indices: indices.astype(np.int8))
    for A in [*matrices, narrow, *map(compressed, LAYOUTS), torch.from_numpy(DENSE).to_sparse()]:
        np.testing.assert_allclose(S @ A, S @ DENSE, atol=1e-12)
    for empty in (sp.csr_array((N, D)), sp.lil_array((N, D)), sp.dok_array((N, D)), torch.zeros(N, D).to_sparse_csr()):
        assert not (S @ empty).any()


@pytest.mark.parametrize("fill", [None, 0.5])
@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_duplicate_and_unsorted_entries_of_a_tensor_are_summed(layout, fill):
    rng = np.random.default_rng(0)
    rows, columns, values = np.arange(N).repeat(30), rng.integers(D, size=30 * N), rng.standard_normal(30 * N)
    if fill is not None:
        values[0] = np.nan
    expected = model(fill=fill).svd(
        sp.coo_array((values, (rows, columns)), (N, D)).toarray(), passes=2, return_error=True
    )
    if layout == "csr":
        A = torch.sparse_csr_tensor(30 * np.arange(N + 1), columns, values, (N, D), check_invariants=False)
    else:
        where = np.stack([rows, columns])
        A = torch.sparse_coo_tensor(where, values, (N, D), check_invariants=False, is_coalesced=True)
    for found, right in zip(model(fill=fill).svd(A, passes=2, return_error=True), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-9)


@pytest.mark.parametrize("fault", ["index too large", "index negative", "pointers decrease", "pointers return to 0"])
def test_files_with_malformed_indices_are_refused(fault, tmp_path):
    A = edited(sp.csc_array(DENSE), *FAULTS[fault])
    A.has_sorted_indices = True  # or savemat would follow them
    sp.save_npz(tmp_path / "A.npz", A)
    torch.save(malformed_tensor("csc", *FAULTS[fault]), tmp_path / "A.pt")
    (tmp_path / "A.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 1.0\n")
    readers = {"A.npz": read_npz, "A.pt": read_pt, "A.mtx": read_mtx}
    if fault.startswith("index"):
        scipy.io.savemat(tmp_path / "A.mat", {"A": A})
        readers["A.mat"] = read_mat
    for name, read in readers.items():
        with pytest.raises(InputError, match=name):
            read(tmp_path / name, None)


EDITS = {
    "position too large": lambda S: S.positions.numpy().put(0, S.shape[0]),
    "position negative": lambda S: S.positions.numpy().put(0, -1),
    "positions long": lambda S: edited(S, "positions", lambda positions: positions.repeat(2)),
    "positions float": lambda S: edited(S, "positions", torch.Tensor.float),
    "values short": lambda S: edited(S, "values", lambda values: values[:-1]),
    "fewer bins": lambda S: edited(S, "shape", lambda shape: (2, shape[1])),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("A", [np.ones((300, 300), np.float32), sp.eye_array(300), sp.csr_array(np.ones((300, 300)))])
def test_a_sketch_that_is_edited_after_use_is_checked_again(A, edit):
    used = model(A.shape)
    calls = [lambda: used.left @ A, lambda: used.svd(A), lambda: used.svd(iter([A]), passes=1)]
    calls.append(lambda: used.svd(A, passes=1))
    for call in calls:
        call()
    EDITS[edit](used.left)
    for call in calls[:1] if edit == "fewer bins" else calls:
        with pytest.raises(InputError, match="positions"):
            call()


def test_a_sketchs_arrays_do_not_follow_a_later_edit():
    S = CountSketch([1, 0, 1, 0], [1, 2, 3, 4], 2)
    arrays = S.arrays(torch.float32, 2)
    S.positions[0] = 99
    assert [part.tolist() for part in arrays] == [[1, 0, 1, 0], [2, 4, 6, 8], [1, 3, 0, 2], [0, 2, 4]]
