"""The numbers that the stopping rule is built on, beside dense answers."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lsketch.linalg.compiled_recurrence import CompiledRecurrence
from lsketch.linalg.probes import PROBES, Growth
from lsketch.linalg.recurrence import Recurrence
from lsketch.linalg.stopping import QUIET
from lsketch.linalg.subspace import Image, qr
from lsketch.linalg.survey import survey, survey_probes
from lsketch.matrices.matrix import Dense
from tests.dense_answers import decaying

ROWS, WIDTHS = st.integers(100, 3000), st.sampled_from([16, 21, 48, 72])
TYPES = st.sampled_from([np.float32, np.float64, np.complex64])


def columns(rng, n, width, dtype):
    Z = decaying(rng, n, width, decay=0.97)
    return (Z + 1j * Z[::-1] if dtype == np.complex64 else Z).astype(dtype)


def assert_probes(value, peak, outside, sizes):
    values = np.linalg.svd(outside @ sizes, compute_uv=False) ** 2
    assert value == pytest.approx(np.linalg.norm(outside, 2) ** 2, rel=1e-3)
    assert peak == pytest.approx(values[0] - values[1:].mean(), rel=1e-3)


@given(ROWS, WIDTHS, TYPES)
def test_a_basis_and_its_triangle_give_the_columns_back(n, width, dtype):
    Z = columns(np.random.default_rng(n), n, width, dtype)
    Q, R = qr(torch.from_numpy(Z))
    np.testing.assert_allclose(Q.mH @ Q, np.eye(width), atol=1e-5)
    np.testing.assert_allclose(Q.numpy() @ np.triu(R), Z, atol=1e-5)


@given(ROWS, WIDTHS, TYPES, st.booleans())
def test_values_gains_and_probes_are_numpys(n, width, dtype, is_basis):
    rng = np.random.default_rng(n)
    Y, before = columns(rng, n, width, dtype), np.linalg.qr(columns(rng, n, width, dtype)).Q
    sizes = np.triu(rng.random((PROBES, PROBES)))
    image = Image(torch.from_numpy(Y), torch.eye(width))
    earlier = np.ascontiguousarray(before if is_basis else before.conj().T @ Y)
    gains, value, peak = survey(image, torch.from_numpy(earlier), is_basis, sizes)
    U, s, _ = np.linalg.svd(Y.astype(complex), full_matrices=False)
    np.testing.assert_allclose(image.values, s**2, rtol=1e-4)
    np.testing.assert_allclose(gains, s**2 * (1 - np.linalg.norm(before.conj().T @ U, axis=0) ** 2), atol=1e-3)
    assert_probes(value, peak, Y[:, -PROBES:], sizes)


@given(ROWS, WIDTHS, TYPES)
def test_probes_that_go_on_alone_lose_their_part_in_the_kept_columns(n, width, dtype):
    rng = np.random.default_rng(n)
    Y, basis = columns(rng, n, PROBES, dtype), np.ascontiguousarray(np.linalg.qr(columns(rng, n, width, dtype)).Q)
    outside = Y - basis[:, :-PROBES] @ (basis[:, :-PROBES].conj().T @ Y)
    sizes = np.triu(rng.random((PROBES, PROBES)))
    gram, value, peak = survey_probes(torch.from_numpy(Y), torch.from_numpy(basis), sizes)
    np.testing.assert_allclose(Y, outside, atol=1e-6)
    np.testing.assert_allclose(gram, outside.conj().T @ outside, atol=1e-5)
    assert_probes(value, peak, outside, sizes)


def course_of(kind, A, start, steps):
    """Values, gains and probes after blind steps and after steps with momentum, and then the probes alone."""
    recurrence, course, damped = kind(Dense(A), start.clone(), Growth()), [], None
    for count in (1 + steps, steps, 1):
        recurrence.advance(count, damped)
        gains, probes = recurrence.survey()
        values = recurrence.image.values.tolist()
        course += [*values, *gains, probes.value, probes.peak_beside(1.0)]
        damped = values[-1]
    right = recurrence.basis.clone()
    alone = recurrence.probes_alone()
    for outside in (right, None, right):
        alone.advance(1, probes.value)
        probes = alone.survey_probes(outside)
        course += [probes.value, probes.peak_beside(probes.value)]
    return course


@given(
    st.integers(100, 400), st.integers(100, 400), st.sampled_from([24, 40]), st.integers(1, 3), st.sampled_from("CF")
)
def test_the_compiled_recurrence_follows_the_one_in_double_precision(n, d, width, steps, order):
    rng = np.random.default_rng([n, d])
    A = torch.from_numpy(np.asarray(decaying(rng, n, d, decay=0.97), np.float32, order=order))
    start = torch.from_numpy(rng.standard_normal((d, width), np.float32))
    expected = course_of(Recurrence, A.double(), start.double(), steps)
    np.testing.assert_allclose(course_of(CompiledRecurrence, A, start, steps), expected, rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("others", [1, 10, 100])
@pytest.mark.parametrize("background", [0, 0.3, 3])
def test_a_missing_direction_is_rarely_quiet_on_any_background(others, background):
    strengths = np.sqrt([1, *[background / others] * others])[:, None]
    probes = strengths * np.random.default_rng(0).standard_normal((5000, 1 + others, PROBES))
    values = np.linalg.eigvalsh(probes.transpose(0, 2, 1) @ probes)
    assert np.mean(values[:, -1] - values[:, :-1].mean(axis=1) <= QUIET) < 0.008
