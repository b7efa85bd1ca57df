import numpy as np
import pytest

from lsketch.data.synthetic import SpikedData, ZipfData, spiked_matrices, zipf_matrices
from lsketch.errors import InputError


def test_the_same_rows_are_heavy_in_every_spiked_matrix():
    matrices, heavy = spiked_matrices(count=3, rows=30, columns=10, heavy_rows=4, heavy_norm=7, seed=0)
    expected = np.where(np.isin(np.arange(30), heavy), 7, 1)
    np.testing.assert_allclose(np.linalg.norm(matrices, axis=2), [expected] * 3, rtol=1e-5)
    assert len(heavy) == 4
    assert heavy.tolist() != [0, 1, 2, 3]


def test_zipfian_rows_are_orthogonal_with_the_papers_norms():
    matrices, order = zipf_matrices(count=2, levels=3, columns=30, seed=0)
    squares = [28**2 / 4] * 4 + [28**2 / 16] * 8 + [28**2 / 64] * 16
    for matrix in matrices:
        np.testing.assert_allclose(matrix[order] @ matrix[order].T, np.diag(squares), atol=1e-3)
    assert not np.allclose(*matrices)


@pytest.mark.parametrize("kind", [SpikedData, ZipfData])
def test_the_seed_alone_decides_the_matrices(kind):
    first, again, other = (kind(count=2, seed=seed).read().matrices for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("kind", [SpikedData, ZipfData])
@pytest.mark.parametrize("option", [{"path": "file.npy"}, {"count": 0}, {"count": 10**9}, {"columns": 0}, {"seed": -1}])
def test_bad_options_are_named(kind, option):
    with pytest.raises(InputError, match=f"data.{next(iter(option))}"):
        kind(**option).read()
