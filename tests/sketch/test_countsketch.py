import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import torch

from lsketch import CountSketch, LsketchError
from lsketch.operators.convert import as_matrix
from tests.dense_answers import dense
from tests.random_models import random_sketch

FORMS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "torch": torch.from_numpy,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "coo": scipy.sparse.coo_array,
    "torch coo": lambda A: torch.from_numpy(A).to_sparse(),
    "torch csr": lambda A: torch.from_numpy(A).to_sparse_csr(),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("either_path")
def test_every_product_equals_the_dense_one(form, dtype):
    rng, shape = np.random.default_rng(0), (103, 51)
    A = (rng.standard_normal(shape) * (rng.random(shape) < 0.3)).astype(dtype)
    S, given_A = random_sketch(rng, 9, shape[0]), FORMS[form](A)
    SA = S @ given_A
    assert isinstance(SA, torch.Tensor if "torch" in form else np.ndarray)
    assert np.asarray(SA).dtype == dtype
    np.testing.assert_allclose(SA, dense(S) @ A, atol=300 * np.finfo(dtype).eps)

    matrix, X = as_matrix(given_A), rng.standard_normal((shape[0], 4))
    np.testing.assert_allclose(matrix.T.matmat(torch.from_numpy(X)), A.T @ X, atol=500 * np.finfo(dtype).eps)
    np.testing.assert_allclose(matrix.double().gram(), A.T.astype(float) @ A, atol=1e-10)
    np.testing.assert_array_equal(matrix.T.T.rows(torch.tensor([4, 0, 4]), matrix.dtype), A[[4, 0, 4]])


@pytest.mark.parametrize("shape", [(7, 4), (300, 300)])
def test_product_is_differentiable_in_values_and_matrix(shape):
    rng = np.random.default_rng(1)
    S, A = random_sketch(rng, 3, shape[0]), torch.from_numpy(rng.standard_normal(shape)).requires_grad_()
    inputs = (S.values.requires_grad_(), A)
    expected = torch.autograd.grad((S.to_dense() @ A).square().sum(), inputs)
    torch.testing.assert_close(torch.autograd.grad((S @ A).square().sum(), inputs), expected)
    sparse = torch.autograd.grad((S @ A.detach().to_sparse()).square().sum(), S.values)
    torch.testing.assert_close(sparse[0], expected[0])


def test_vectors_stacks_and_exports_agree_with_the_dense_matrix():
    rng = np.random.default_rng(2)
    S, stack = random_sketch(rng, 4, 10), rng.standard_normal((3, 10, 5))
    np.testing.assert_allclose(S @ stack, dense(S) @ stack)
    np.testing.assert_allclose(S @ stack[0, :, 0], dense(S) @ stack[0, :, 0])
    np.testing.assert_array_equal(S.to_dense(), dense(S))
    np.testing.assert_array_equal(S.to_scipy().toarray(), dense(S))


def test_duplicate_sparse_entries_are_summed_without_touching_the_input():
    A = scipy.sparse.csr_array((np.array([1.0, 2, 4]), np.array([1, 1, 0]), np.array([0, 3, 3])), shape=(2, 2))
    np.testing.assert_array_equal(as_matrix(A).squared_row_norms(), [25, 0])
    assert A.data.tolist() == [1, 2, 4]


def test_positions_edited_in_place_take_effect_and_are_checked():
    S, A = CountSketch([0, 1, 1], [1.0, 2.0, 3.0], 2), np.eye(3)
    S @ A
    S.positions[0] = 1
    np.testing.assert_array_equal(S @ A, [[0, 0, 0], [1, 2, 3]])
    S.positions[0] = 2
    with pytest.raises(LsketchError, match=r"in \[0, 2\)"):
        S @ A


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CountSketch([0, 1], [1.0], 2), "one length"),
        (lambda: CountSketch([0.5], [1.0], 2), "integers"),
        (lambda: CountSketch([-1], [1.0], 2), r"in \[0, 2\)"),
        (lambda: CountSketch([0, 1], [1.0, 1.0], 2) @ np.ones((3, 3)), "2 rows"),
    ],
)
def test_bad_sketches_and_shapes_are_refused(make, message):
    with pytest.raises(LsketchError, match=message):
        make()


def test_threads_can_share_a_sketch():
    rng = np.random.default_rng(3)
    S, stack = random_sketch(rng, 8, 300), rng.standard_normal((8, 300, 300))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(S.__matmul__, stack)), dense(S) @ stack, atol=1e-12)


def test_a_process_starting_the_kernels_keeps_its_thread_count():
    script = """
import numpy as np, torch, lsketch
torch.set_num_threads(3)
lsketch.CountSketch.random(4, 300, np.random.default_rng(0)) @ np.ones((300, 300))
print(torch.get_num_threads())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "3"
