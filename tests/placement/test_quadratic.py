"""Training's quick ways against the plain ones in float64."""

import numpy as np
import pytest
import scipy.sparse
import torch

from lsketch import CountSketch
from lsketch.operators.convert import as_matrix
from lsketch.placement.quadratic import QuadraticModel, SparseModel
from lsketch.sketch.loss import error_and_slope, narrowed
from tests.dense_answers import dense, proxy

FORMS = [np.float32, np.uint8, lambda A: np.asfortranarray(A, np.float32), lambda A: np.asfortranarray(A, np.uint8)]


def problem(bins=11):
    """Whole numbers that bytes hold, and a sketch with an empty bin."""
    rng = np.random.default_rng(0)
    matrices = np.rint(40 * rng.random((331, 6)) @ rng.random((3, 6, 203)) + 10 * rng.random((3, 331, 203)))
    return matrices, CountSketch(rng.integers(1, bins, size=331), rng.standard_normal(331, np.float32), bins)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_short", [False, True])
def test_the_loss_has_the_dense_value_and_gradient(form, is_short):
    (A, *_), S = problem()
    energy, stored = (A**2).sum() / 1e4, as_matrix(form(A))
    short = as_matrix(narrowed(as_matrix(A.T / 100)).tensor().float().T) if is_short else None
    error, slope = error_and_slope(S, stored.scaled(0.01), 3, energy, short)
    assert float(error) ** 2 == pytest.approx(proxy(A / 100, dense(S), 3), rel=1e-3)
    expected = error_and_slope(S, as_matrix(A / 100), 3, energy)[1]
    torch.testing.assert_close(slope, expected, rtol=0, atol=3e-3 * float(expected.abs().max()))


def test_the_sparse_model_follows_the_plain_one_through_blocks_of_moves():
    (matrices, S), rng = problem(), np.random.default_rng(1)
    stored = [as_matrix(scipy.sparse.csr_array(np.float32(A))).scaled(0.01) for A in matrices]
    energies = (matrices**2).sum(axis=(1, 2)) / 1e4
    plain, compiled = (each(S, 3, (331, 203), stored, energies) for each in (QuadraticModel, SparseModel))
    for rows in (slice(64, 128), slice(320, 331), slice(0, 64)):
        expected = plain.open(rows)
        torch.testing.assert_close(compiled.open(rows), expected, rtol=0, atol=1e-3 * float(expected.abs().max()))
        changes = torch.from_numpy(rng.standard_normal((3, rows.stop - rows.start, 3), np.float32))
        for model in (plain, compiled):
            model.close(changes)
