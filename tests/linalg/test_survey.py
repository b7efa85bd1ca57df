"""The numbers that the stopping rule is built on, beside dense answers."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lsketch.linalg.probes import PROBES, Growth
from lsketch.linalg.stopping import QUIET
from lsketch.linalg.subspace import Image, qr
from lsketch.linalg.survey import survey, survey_outside
from tests.dense_answers import decaying

ROWS, WIDTHS = st.integers(100, 3000), st.sampled_from([16, 21, 48, 72])
TYPES = st.sampled_from([np.float32, np.float64, np.complex64])


def columns(rng, n, width, dtype):
    Z = decaying(rng, n, width, decay=0.97)
    return (Z + 1j * Z[::-1] if dtype == np.complex64 else Z).astype(dtype)


def assert_probes(probes, outside, sizes):
    values = np.linalg.svd(outside @ sizes, compute_uv=False) ** 2
    assert probes.value == pytest.approx(np.linalg.norm(outside, 2) ** 2, rel=1e-3)
    assert probes.peak == pytest.approx(values[0] - values[1:].mean(), rel=1e-3)


@given(ROWS, WIDTHS, TYPES)
def test_a_basis_with_momentum_spans_the_sum(n, width, dtype):
    rng = np.random.default_rng(n)
    Z, X, W = columns(rng, n, width, dtype), columns(rng, n, width, dtype), np.triu(rng.random((width, width)))
    Q, R = qr(torch.from_numpy(Z), extra=(torch.from_numpy(X), W))
    np.testing.assert_allclose(Q.mH @ Q, np.eye(width), atol=1e-5)
    np.testing.assert_allclose(Q.numpy() @ np.triu(R), Z + X @ W, atol=1e-5)


@given(ROWS, WIDTHS, TYPES, st.booleans())
def test_values_gains_and_probes_are_numpys(n, width, dtype, is_basis):
    rng = np.random.default_rng(n)
    Y, before = columns(rng, n, width, dtype), np.linalg.qr(columns(rng, n, width, dtype)).Q
    growth = Growth(np.triu(rng.random((PROBES, PROBES))))
    image = Image(torch.from_numpy(Y), torch.eye(width))
    earlier = np.ascontiguousarray(before if is_basis else before.conj().T @ Y)
    gains, probes = survey(image, torch.from_numpy(earlier), is_basis, growth)
    U, s, _ = np.linalg.svd(Y.astype(complex), full_matrices=False)
    np.testing.assert_allclose(image.values, s**2, rtol=1e-4)
    np.testing.assert_allclose(gains, s**2 * (1 - np.linalg.norm(before.conj().T @ U, axis=0) ** 2), atol=1e-3)
    kept = np.linalg.qr(Y[:, :-PROBES]).Q
    assert_probes(probes, Y[:, -PROBES:] - kept @ (kept.conj().T @ Y[:, -PROBES:]), growth.sizes)


@given(ROWS, WIDTHS, TYPES)
def test_probes_that_go_on_alone_lose_their_part_in_the_kept_columns(n, width, dtype):
    rng = np.random.default_rng(n)
    Y, basis = columns(rng, n, PROBES, dtype), np.ascontiguousarray(np.linalg.qr(columns(rng, n, width, dtype)).Q)
    outside = Y - basis[:, :-PROBES] @ (basis[:, :-PROBES].conj().T @ Y)
    growth = Growth(np.triu(rng.random((PROBES, PROBES))))
    gram, probes = survey_outside(torch.from_numpy(Y), torch.from_numpy(basis), growth)
    np.testing.assert_allclose(Y, outside, atol=1e-6)
    np.testing.assert_allclose(gram, outside.conj().T @ outside, atol=1e-5)
    assert_probes(probes, outside, growth.sizes)


@pytest.mark.parametrize("others", [1, 10, 100])
@pytest.mark.parametrize("background", [0, 0.3, 3])
def test_a_missing_direction_is_rarely_quiet_on_any_background(others, background):
    strengths = np.sqrt([1, *[background / others] * others])[:, None]
    probes = strengths * np.random.default_rng(0).standard_normal((5000, 1 + others, PROBES))
    values = np.linalg.eigvalsh(probes.transpose(0, 2, 1) @ probes)
    assert np.mean(values[:, -1] - values[:, :-1].mean(axis=1) <= QUIET) < 0.008
