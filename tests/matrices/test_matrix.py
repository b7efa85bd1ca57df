import numpy as np
import pytest
import torch

from lsketch.matrices import matrix
from lsketch.matrices.convert import as_matrix


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("thin_order", ["C", "F"])
@pytest.mark.parametrize("width", [7, 30, 60])
def test_every_route_of_a_large_product_gives_numpys_answer(order, thin_order, width):
    rng = np.random.default_rng(0)
    A, X = rng.standard_normal((331, 203)), rng.standard_normal((203, width))
    operands = (torch.from_numpy(B.astype(np.float32, order=o)) for B, o in ((A, order), (X, thin_order)))
    np.testing.assert_allclose(matrix.product(*operands), A @ X, atol=1e-4)


def test_the_gram_matrix_of_bytes_is_exact():
    A = np.random.default_rng(0).integers(250, 256, (700, 300))
    np.testing.assert_array_equal(as_matrix(np.uint8(A)).scaled(0.5).gram(), A.T @ A / 4)
