import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from lsketch import native
from lsketch.linalg.principal import gram_of_rows, principal_rows
from lsketch.precision import double_of


def parts_of(heights, length, dtype):
    generator = torch.Generator().manual_seed(length)
    return [torch.randn(height, length, dtype=dtype, generator=generator) for height in heights]


def strongest(parts, count):
    return principal_rows(parts, native.eigenpairs(gram_of_rows(parts, double_of(parts[0].dtype)), count)[1])


def test_the_results_do_not_depend_on_the_threads(two_threads):
    parts = parts_of([30, 1, 17], 20_000, torch.float32)
    shared = strongest(parts, 10)
    torch.set_num_threads(1)
    assert torch.equal(shared, strongest(parts, 10))


@given(st.sampled_from([torch.float32, torch.complex64]), st.sampled_from([1.0, 1e4]), st.sampled_from([20, 300]))
def test_the_principal_rows_have_the_top_singular_values(dtype, first_weight, height):
    parts = parts_of([1, height, height], 700, dtype)
    parts[0] *= first_weight
    exact = np.linalg.svd(torch.cat(parts).numpy().astype(complex), compute_uv=False)
    np.testing.assert_allclose(strongest(parts, 10).norm(dim=1), exact[:10], rtol=1e-4)
