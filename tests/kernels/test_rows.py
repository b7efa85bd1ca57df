import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from lsketch.kernels import rows
from lsketch.linalg.principal_rows import principal_rows

HEIGHTS, LENGTHS = st.lists(st.integers(1, 40), min_size=1, max_size=4), st.integers(1, 6000)
REALS = st.sampled_from([torch.float32, torch.float64])


def parts_of(heights, length, dtype):
    generator = torch.Generator().manual_seed(length)
    return [torch.randn(height, length, dtype=dtype, generator=generator) for height in heights]


@given(HEIGHTS, LENGTHS, REALS, REALS)
def test_the_gram_matrix_of_the_parts_is_that_of_their_stack(heights, length, dtype, precision):
    parts = parts_of(heights, length, dtype)
    S = torch.cat(parts).double().numpy()
    rounding = torch.finfo(precision).eps * (length + 50) * 16
    np.testing.assert_allclose(rows.gram(parts, precision), S @ S.T, rtol=0, atol=rounding)


@given(HEIGHTS, LENGTHS, REALS, st.integers(1, 20))
def test_combining_the_parts_is_a_product_with_their_stack(heights, length, dtype, count):
    parts, weights = parts_of(heights, length, dtype), parts_of([count], sum(heights), dtype)[0]
    expected = weights.double() @ torch.cat(parts).double()
    np.testing.assert_allclose(rows.combined(weights, parts), expected, rtol=0, atol=300 * torch.finfo(dtype).eps)


def test_the_results_do_not_depend_on_the_threads(two_threads):
    parts = parts_of([30, 1, 17], 20_000, torch.float32)
    shared = principal_rows(parts, 10, 5)
    torch.set_num_threads(1)
    assert torch.equal(shared, principal_rows(parts, 10, 5))


@given(st.sampled_from([torch.float32, torch.complex64]), st.sampled_from([1.0, 1e4]), st.sampled_from([20, 300]))
def test_the_principal_rows_have_the_top_singular_values(dtype, first_weight, height):
    parts = parts_of([1, height, height], 700, dtype)
    parts[0] *= first_weight
    exact = np.linalg.svd(torch.cat(parts).numpy().astype(complex), compute_uv=False)
    np.testing.assert_allclose(principal_rows(parts, 10, 10).norm(dim=1), exact[:10], rtol=1e-4)
