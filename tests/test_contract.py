"""What every solver promises: the right finite answer on awkward matrices, or an error that names the cause."""

import numpy as np
import pytest
import scipy.sparse
import torch

from lsketch import LsketchError, LsketchWarning
from tests.awkward import forms, low_rank_matrices, plain
from tests.dense_answers import assert_well_formed, decaying, decaying_complex, optimum, rebuilt, related
from tests.ways import EVERY, GUARDED, PLAIN, K


@pytest.fixture
def shape(either_path):
    """Large enough to iterate on."""
    return 201, 103


def over(ways):
    return pytest.mark.parametrize("way", ways, ids=str)


def true_error(A, factors):
    return np.linalg.norm(A - rebuilt(factors)) / np.linalg.norm(A)


def assert_alike(way, A, factors, expected, atol):
    """A stream's way, and so its result within its accuracy, may depend on the type."""
    assert true_error(A, factors) == pytest.approx(true_error(A, expected), rel=max(way.slack, 1e-3))
    if way.slack < 1e-3:
        np.testing.assert_allclose(rebuilt(factors), rebuilt(expected), atol=atol)


@over(EVERY)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_matrices_of_rank_at_most_k_are_reproduced(shape, way, dtype):
    for name, A in low_rank_matrices(shape).items():
        for form in (np.asarray, scipy.sparse.csr_array):
            factors = way.svd(shape, form(A.astype(dtype)))
            assert_well_formed(factors, shape, K, dtype)
            assert np.linalg.norm(A - rebuilt(factors)) <= 2000 * np.finfo(dtype).eps * np.linalg.norm(A), name


def complex_forms(A):
    adjoint = torch.from_numpy(np.ascontiguousarray(A.conj().T))
    return [A, np.asfortranarray(A), scipy.sparse.csr_array(A), adjoint.mH, torch.from_numpy(A.conj()).conj()]


@over(EVERY)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_matrices_of_rank_at_most_k_are_reproduced(shape, way, dtype):
    for rank in (0, 2, K):
        A = decaying_complex(np.random.default_rng(0), *shape, rank=rank).astype(dtype)
        for form in complex_forms(A) if rank == 2 else (A, scipy.sparse.csr_array(A)):
            factors = [np.asarray(factor) for factor in way.svd(shape, form)]
            assert_well_formed(factors, shape, K, dtype)
            assert np.linalg.norm(A - rebuilt(factors)) <= 2000 * np.finfo(dtype).eps * np.linalg.norm(A)


@over(PLAIN)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("dtype", "scale"), [(np.complex64, 1), (np.complex64, 1e25), (np.complex128, 1e-200)])
def test_a_complex_matrix_is_solved_nearly_as_well_as_can_be(shape, way, dtype, scale):
    A = decaying_complex(np.random.default_rng(0), *shape, decay=0.4)
    for form in complex_forms((A * scale).astype(dtype)):
        U, s, Vt, error = way.svd(shape, form, return_error=True)
        found = true_error(A, (U, np.asarray(s, float) / scale, Vt))
        assert found * np.linalg.norm(A) <= optimum(A, K) * (1.5 if way.passes == 1 else 1.01)
        assert error == pytest.approx(found, rel=0.2 if way.passes == 1 else 1e-3)
    with pytest.raises(LsketchError, match="is complex"):
        way.kmeans(shape, A)


@over(PLAIN)
@pytest.mark.filterwarnings("error", "ignore:The input requires a gradient")
def test_every_type_and_layout_gives_the_plain_arrays_answer_and_is_left_alone(shape, way):
    for name, (A, dtype) in forms(shape).items():
        reference, factors = plain(A), way.svd(shape, A)
        assert isinstance(factors[0], torch.Tensor if "torch" in name else np.ndarray)
        factors = [np.asarray(factor.detach() if "torch" in name else factor) for factor in factors]
        assert_well_formed(factors, shape, K, dtype)
        assert_alike(way, reference, factors, way.svd(shape, reference), atol=0.03)
        labels, centers = (np.asarray(part) for part in way.kmeans(shape, A))
        np.testing.assert_allclose(centers[0], reference[labels == 0].mean(axis=0), rtol=1e-5)
        np.testing.assert_array_equal(plain(A), reference)


@over([*PLAIN, *GUARDED[1::2]])
@pytest.mark.filterwarnings("error")
def test_extreme_scales_only_scale_the_answer(shape, way):
    A = related(1, *shape)[0]
    *expected, expected_error = way.svd(shape, A, return_error=True)
    scales = [(np.float32, scale) for scale in (1e-36, 1e-25, 1e-14, 1e17, 1e25, 2e35)]
    for dtype, scale in [*scales, (np.float64, 1e-200), (np.float64, 1e200)]:
        scaled = (A * scale).astype(dtype)
        U, s, Vt, error = way.svd(shape, scaled, return_error=True)
        assert_alike(way, A, (U, s.astype(float) / scale, Vt), expected, atol=1e-3)
        assert error == pytest.approx(expected_error, rel=1e-3)
        labels, centers = way.kmeans(shape, scaled)
        np.testing.assert_allclose(centers[0].astype(float) / scale, A[labels == 0].mean(axis=0), atol=1e-4)


@over(PLAIN)
def test_a_singular_value_beyond_float32_is_an_error(shape, way):
    with pytest.raises(LsketchError, match="too large for torch.float32"):
        way.svd(shape, np.full(shape, 3e38, np.float32))


@over(PLAIN)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_nan_and_infinity_are_errors_that_name_the_matrix(shape, way, bad):
    stack = related(3, *shape)
    stack[2, 5, 7] = bad
    for form in (np.float32, np.asfortranarray, scipy.sparse.csr_array):
        for call in (way.svd, way.kmeans):
            with pytest.raises(LsketchError, match="Matrix 2 .*NaN or infinity"):
                call(shape, [form(A) for A in stack])


@over(PLAIN)
def test_a_stack_is_solved_as_a_batch(shape, way):
    stack = related(3, *shape)
    for batch in (stack, list(stack), torch.from_numpy(stack), [scipy.sparse.csr_array(A) for A in stack]):
        *factors, errors = way.svd(shape, batch, return_error=True)
        labels, centers = (np.asarray(part) for part in way.kmeans(shape, batch))
        assert len(errors) == len(labels) == 3
        for at, A in enumerate(stack):
            error = true_error(A, [factor[at] for factor in factors])
            assert float(errors[at]) == pytest.approx(error, rel=0.2 if way.passes == 1 else 1e-9)
            assert error == pytest.approx(true_error(A, way.svd(shape, A)), rel=way.slack)
            np.testing.assert_allclose(centers[at, 0], A[labels[at] == 0].mean(axis=0), atol=1e-10)


SCALES = 0.7, 1.3, 1.9  # float32 rounds each of them down, as it then does σ₁


@over([way for way in EVERY if way.passes > 1])
@pytest.mark.parametrize(("dtype", "noises"), [(np.float32, (1e-2, 1e-4, 1e-7)), (np.float64, (1e-2, 1e-8, 1e-13))])
def test_the_error_is_exact_also_when_it_is_tiny(shape, way, dtype, noises):
    rng = np.random.default_rng(0)
    for noise in noises:
        exact = decaying(rng, *shape, rank=K) + noise * rng.standard_normal(shape) / shape[0]
        for scale, form in zip(SCALES, (np.asarray, np.asfortranarray, scipy.sparse.csr_array), strict=True):
            A = (scale * exact).astype(dtype)
            *factors, error = way.svd(shape, form(A), return_error=True)
            assert error == pytest.approx(true_error(A.astype(float), factors), rel=1e-2)
    assert way.svd(shape, np.zeros(shape, dtype), return_error=True)[3] == 0


@over([way for way in PLAIN if way.passes > 1])
def test_a_tolerance_gets_the_least_rank_that_meets_it_or_a_warning(shape, way):
    A = decaying(np.random.default_rng(0), *shape, decay=0.3)
    for tolerance in (0.5, 0.05, 0.015):
        U, s, Vt, error = way.svd(shape, A, tolerance=tolerance, return_error=True)
        assert error == pytest.approx(true_error(A, (U, s, Vt)))
        assert error <= tolerance < true_error(A, (U[:, :-1], s[:-1], Vt[:-1]))
    with pytest.warns(LsketchWarning, match="out of reach") as caught:
        *factors, error = way.svd(shape, A, tolerance=1e-9, return_error=True)
    assert f"{true_error(A, factors):.4g}" in str(caught[0].message)
    assert caught[0].filename.endswith("ways.py")
