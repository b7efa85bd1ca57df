import numpy as np

from lsketch.operators.convert import as_matrix


def test_the_gram_matrix_of_bytes_is_exact():
    A = np.random.default_rng(0).integers(250, 256, (700, 300))
    np.testing.assert_array_equal(as_matrix(np.uint8(A)).scaled(0.5).gram(), A.T @ A / 4)
