"""Training's quick ways against the plain ones in float64."""

import numpy as np
import pytest
import scipy.sparse
import torch

from lsketch import CountSketch
from lsketch.operators.convert import as_matrix
from lsketch.placement.quadratic import model_for
from lsketch.sketch.loss import error_and_slope, narrowed
from tests.dense_answers import dense, proxy
from tests.ways import on_path

FORMS = [np.float32, np.uint8, lambda A: np.asfortranarray(A, np.float32), lambda A: np.asfortranarray(A, np.uint8)]


def problem(bins=11):
    """Whole numbers that bytes hold, and a sketch with an empty bin."""
    rng = np.random.default_rng(0)
    matrices = np.rint(40 * rng.random((331, 6)) @ rng.random((3, 6, 203)) + 10 * rng.random((3, 331, 203)))
    return matrices, CountSketch(rng.integers(1, bins, size=331), rng.standard_normal(331, np.float32), bins)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("is_short", [False, True])
def test_the_loss_has_the_dense_value_and_gradient(form, is_short):
    (A, *_), S = problem()
    energy, stored = (A**2).sum() / 1e4, as_matrix(form(A))
    short = as_matrix(narrowed(as_matrix(A.T / 100)).tensor().float().T) if is_short else None
    error, slope = error_and_slope(S, stored.scaled(0.01), 3, energy, short)
    assert float(error) ** 2 == pytest.approx(proxy(A / 100, dense(S), 3), rel=1e-3)
    expected = error_and_slope(S, as_matrix(A / 100), 3, energy)[1]
    torch.testing.assert_close(slope, expected, rtol=0, atol=3e-3 * float(expected.abs().max()))


@pytest.mark.parametrize("form", [*FORMS, lambda A: scipy.sparse.csr_array(np.float32(A))])
def test_the_kernels_models_follow_the_torch_form_through_blocks_of_moves(form):
    matrices, S = problem()
    stored = [as_matrix(form(A)).scaled(0.01) for A in matrices]

    def products():
        model = model_for(stored)(S, 3, (331, 203), stored, (matrices**2).sum(axis=(1, 2)) / 1e4)
        for rows in (slice(64, 128), slice(320, 331), slice(0, 64)):
            opened = model.open(rows)
            signs = model.P[:, None, :, 1].sign()  # of the Ritz vectors, which are arbitrary
            yield torch.cat([opened[..., :3] * signs, opened[..., 3:]], dim=2)
            model.close(signs * torch.linspace(-1, 1, opened.shape[1])[:, None])

    with on_path("torch"):
        expected = list(products())
    for found, wanted in zip(products(), expected, strict=True):
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e-3 * float(wanted.abs().max()))
