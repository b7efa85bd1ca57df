import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from lsketch.data.matrices import MatrixFiles
from lsketch.errors import InputError
from tests.tiny_files import drifting_matrices, write_matrix_folder

pytestmark = pytest.mark.filterwarnings("error")

STACK = drifting_matrices(11, 6, 4)


def read(path, **options):
    return MatrixFiles(path=str(path), **options).read()


def save_sparse_v73(path, matrix):
    csc = scipy.sparse.csc_array(matrix)
    with h5py.File(path, "w") as file:
        group = file.create_group("A")
        group.attrs["MATLAB_sparse"] = np.uint64(len(matrix))
        group.update(data=csc.data, ir=csc.indices.astype(np.uint64), jc=csc.indptr.astype(np.uint64))


WRITERS = {
    "dense.npy": np.save,
    "dense.npz": np.savez,
    "dense.csv": lambda path, A: np.savetxt(path, A, delimiter=","),
    "dense.mtx": scipy.io.mmwrite,
    "dense.mat": lambda path, A: scipy.io.savemat(path, {"A": A}),
    "dense.pt": lambda path, A: torch.save({"A": torch.tensor(A, requires_grad=True), "step": 3}, path),
    "sparse.npz": lambda path, A: scipy.sparse.save_npz(path, scipy.sparse.csc_array(A)),
    "sparse.mtx": lambda path, A: scipy.io.mmwrite(path, scipy.sparse.coo_array(A)),
    "sparse.mat": lambda path, A: scipy.io.savemat(path, {"A": scipy.sparse.csc_array(A)}),
    "sparse73.mat": save_sparse_v73,
    "sparse.pt": lambda path, A: torch.save(torch.tensor(A).to_sparse(), path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_folder_of_any_format_reads_in_natural_order(tmp_path, name):
    for index, matrix in enumerate(STACK):
        WRITERS[name](tmp_path / f"{index}{name}", matrix)
    for stray in ("README.txt", f"._0{name}", f"~$0{name}"):
        (tmp_path / stray).write_text("stray")
    found = read(tmp_path)
    assert found.names == [f"{index}{Path(name).stem}" for index in range(11)]
    sparse = name.startswith("sparse")
    assert all(isinstance(matrix, scipy.sparse.csr_array if sparse else np.ndarray) for matrix in found.matrices)
    np.testing.assert_array_equal([matrix.toarray() if sparse else matrix for matrix in found.matrices], STACK)


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_off_file_is_named(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, STACK[0])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(InputError, match=name):
        read(path)


def test_a_3d_npy_is_memory_mapped_in_place(tmp_path):
    np.save(tmp_path / "stack.npy", STACK)
    found = read(tmp_path / "stack.npy")
    mapped = found[3]
    while not isinstance(mapped, np.memmap):
        mapped = mapped.base
    assert Path(mapped.filename) == tmp_path / "stack.npy"
    np.testing.assert_array_equal(found.matrices, STACK)


def test_a_matlab_stack_needs_its_axis(tmp_path):
    scipy.io.savemat(tmp_path / "stack.mat", {"A": STACK.transpose(1, 2, 0)})
    with pytest.raises(InputError, match="data.stack_axis"):
        read(tmp_path / "stack.mat")
    np.testing.assert_array_equal(read(tmp_path / "stack.mat", stack_axis=2).matrices, STACK)


def test_one_sparse_file_makes_the_folder_sparse(tmp_path):
    np.save(tmp_path / "a.npy", STACK[0])
    WRITERS["sparse.npz"](tmp_path / "a.npz", STACK[1])
    found = read(tmp_path)
    assert found.names == ["a.npy", "a.npz"]
    np.testing.assert_array_equal([matrix.toarray() for matrix in found.matrices], STACK[:2])


def test_unequal_shapes_name_both_files(tmp_path):
    np.save(write_matrix_folder(tmp_path) / "odd.npy", STACK[0])
    with pytest.raises(InputError, match=r"odd\.npy.*6×4.*matrix0\.npy.*32×24"):
        read(tmp_path)


def test_pickles_are_never_loaded(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    objects = np.full((2, 2), Touch())
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    torch.save(Touch(), tmp_path / "a.pt")
    for name in ("a.npy", "a.npz", "a.pt"):
        with pytest.raises(InputError, match=name):
            read(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("side", [40_000, 10**12])
def test_absurd_headers_are_refused(tmp_path, side):
    with open(tmp_path / "a.npy", "wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (side, side)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "a.npy")
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix array real general\n{side} {side}\n1\n")
    (tmp_path / "b.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n9 9 {side}\n1 1 1\n")
    for name in ("a.npy", "a.npz", "a.mtx", "b.mtx"):
        with pytest.raises(InputError, match="limit|header is wrong"):
            read(tmp_path / name)


def test_sparse_indices_out_of_range_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", format="csc", shape=[2, 2], data=[1.0], indices=[10**6], indptr=[0, 1, 1])
    with pytest.raises(InputError, match="a.npz"):
        read(tmp_path / "a.npz")


def test_matrix_market_text_is_decoded_and_never_misread(tmp_path):
    text = "%%MatrixMarket matrix coordinate real symmetric\n% café\n\n2 2 1\n2 1 1.5\n"
    (tmp_path / "a.mtx").write_text(text, encoding="utf-16", newline="\r\n")
    assert read(tmp_path / "a.mtx")[0].toarray().tolist() == [[0, 1.5], [1.5, 0]]
    (tmp_path / "a.mtx").write_text(text.replace("1.5", "1,5"), encoding="utf-8")
    with pytest.raises(InputError, match="line 5"):
        read(tmp_path / "a.mtx")
