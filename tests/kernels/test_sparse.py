import numpy as np
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from lsketch.matrices.convert import as_matrix

SIDES = st.integers(60, 900)


@given(SIDES, SIDES, st.integers(1, 150), st.sampled_from(["f4", "f8", "c8"]), st.sampled_from(["i4", "i8"]))
def test_products_with_a_matrix_and_its_adjoint_are_scipys(n, d, width, dtype, index_type):
    rng = np.random.default_rng(n)
    entries = rng.standard_normal((n, d, 2)) @ [1, 1j if dtype == "c8" else 0]
    A = scipy.sparse.csr_array(entries * (rng.random((n, d)) < 0.5) * (rng.random((n, 1)) < 0.8), dtype=dtype)
    A.indices, A.indptr = A.indices.astype(index_type), A.indptr.astype(index_type)
    for ours, theirs in ((as_matrix(A), A), (as_matrix(A).T, A.conj().T)):
        X = rng.standard_normal((theirs.shape[1], width)).astype(dtype)
        np.testing.assert_allclose(ours.times(torch.from_numpy(X)), theirs @ X, atol=1e-3)
