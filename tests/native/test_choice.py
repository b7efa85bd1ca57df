"""`lsketch.native` gives NumPy's answers on either path, for the types and layouts that only Python sorts out."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from lsketch import native
from lsketch.operators.convert import as_matrix
from tests.ways import on_path

SIDES, PATHS = st.integers(1, 120), st.sampled_from(["kernels", "torch"])
TYPES = st.sampled_from(["f4", "f8", "c8", "c16", "u1", "i2", "u2"])
LAYOUTS = st.sampled_from(
    [torch.clone, lambda A: A.T.contiguous().T, lambda A: A.mH.contiguous().mH, lambda A: A.repeat(2, 2)[::2, ::2]]
)


def entries(n, d, dtype):
    parts = np.random.default_rng([n, d]).integers(9, size=(2, n, d))
    return torch.from_numpy((parts[0] + 1j * parts[1] if dtype[0] == "c" else parts[0]).astype(dtype))


def exactly(A):
    return A.resolve_conj().numpy().astype(complex if A.is_complex() else float)


@pytest.mark.parametrize("path", ["kernels", "torch"])
@given(SIDES, SIDES, SIDES, TYPES, LAYOUTS, LAYOUTS, st.booleans())
def test_dense_products_are_numpys(path, n, d, w, dtype, layout, thin_layout, by_rows):
    """Small whole numbers leave no rounding."""
    thin_type = "c16" if dtype[0] == "c" else "f8"
    A, X = (layout if dtype != "u2" else torch.clone)(entries(n, d, dtype)), thin_layout(entries(d, w, thin_type))
    S = native.Bins(torch.arange(n) % 3, torch.full((n,), 2.0, dtype=torch.float64), 3)
    a, x = exactly(A), exactly(X)
    with on_path(path):
        assert native.matmul(A, X, by_rows).is_contiguous() >= by_rows
        found = [native.matmul(A, X, by_rows), native.gram_times(A, X), native.gram(A), native.sketch(S, A)[0]]
        found.append(native.add_matmul(thin_layout(torch.ones(n, w, dtype=X.dtype)), A, X, -2))
        found.append(native.squared_row_norms(A, torch.float32))
    sketched = 2 * (np.arange(3)[:, None] == np.arange(n) % 3) @ a
    expected = [a @ x, a.conj().T @ a @ x, a.conj().T @ a, sketched, 1 - 2 * a @ x, (a * a.conj()).real.sum(axis=1)]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(exactly(ours), theirs)


@given(PATHS, SIDES, SIDES, SIDES, st.sampled_from(["f4", "f8", "c8"]), st.sampled_from(["i4", "i8"]))
def test_sparse_products_are_scipys(path, n, d, width, dtype, index_type):
    A = scipy.sparse.csr_array(
        entries(3 * n, d, dtype).numpy() % 4 if dtype != "c8" else entries(3 * n, d, dtype).numpy()
    )
    A.indices, A.indptr = A.indices.astype(index_type), A.indptr.astype(index_type)
    with on_path(path):
        for ours, theirs in ((as_matrix(A), A), (as_matrix(A).T, A.conj().T)):
            X = entries(theirs.shape[1], width, dtype)
            np.testing.assert_array_equal(ours.matmat(X), theirs @ X.numpy())
            np.testing.assert_allclose(ours.gram_times(X), theirs.conj().T @ (theirs @ X.numpy()), rtol=1e-5)


@given(PATHS, st.integers(1, 40), st.integers(0, 40), st.sampled_from(["f8", "c16"]))
def test_small_factorisations_are_lapacks(path, n, vector_count, dtype):
    Z = exactly(entries(3 * n + 5, n, dtype))
    G, vector_count = Z.conj().T @ Z, min(vector_count, n)
    with on_path(path):
        values, V = (part.numpy() for part in native.eigenpairs(torch.from_numpy(G), n, vector_count))
        R, inverse, _ = native.cholesky(G)
        assert native.cholesky(-G) is None
    np.testing.assert_allclose(values, np.linalg.eigvalsh(G)[::-1])
    np.testing.assert_allclose(G @ V, V * values[:vector_count], atol=1e-9)
    np.testing.assert_allclose([R.conj().T @ R, R @ inverse], [G, np.eye(n)], atol=1e-9)
