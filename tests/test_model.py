"""Training on matrices that trouble other tools, and the errors for unusable matrices and arguments."""

import contextlib
import warnings

import numpy as np
import pytest
import torch

import lsketch
from lsketch import LsketchError, LsketchWarning
from tests.awkward import forms, low_rank_matrices, plain
from tests.dense_answers import assert_well_formed, optimum, rebuilt, related
from tests.random_models import random_model

SHAPE, K = (48, 30), 4
SOLVERS = ("sketch", "two_level")
LOW_RANK, FORMS = low_rank_matrices(SHAPE), forms(SHAPE)
BASE = related()[0]


def quick_fit(matrices, **options):
    return lsketch.fit(matrices, **{"rank": K, "epochs": 2, "coarse_size": 16, **options})


@pytest.fixture(scope="module")
def model():
    return quick_fit(related())


@pytest.mark.parametrize("name", LOW_RANK)
def test_degenerate_training_sets_give_a_sketch_that_reproduces_them(name):
    A = LOW_RANK[name]
    fitted = quick_fit([A.astype(np.float32)] * 3)
    assert fitted.left.values.isfinite().all()
    for options in ({"passes": 1}, {"solver": "sketch"}, {"solver": "two_level"}):
        np.testing.assert_allclose(rebuilt(fitted.svd(A, **options)), A, atol=1e-6)
    with warnings.catch_warnings(action="ignore", category=LsketchWarning):
        assert np.isfinite(fitted.kmeans(A)[1]).all()


@pytest.mark.parametrize("matrices", [related()[:1], [0 * BASE, *related()[1:], 0 * BASE]], ids=["one", "black frames"])
def test_scant_or_partly_black_training_data_still_beats_a_random_sketch(matrices):
    A = related(13)[-1]
    errors = [
        np.linalg.norm(A - rebuilt(m.svd(A, passes=2))) - optimum(A, K)
        for m in (quick_fit(matrices), random_model(SHAPE, K, 8))
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.filterwarnings("error", "ignore:The input requires a gradient")
@pytest.mark.parametrize("name", FORMS)
def test_every_type_and_layout_can_be_trained_on(name):
    A = FORMS[name][0]
    reference, fitted = plain(A), quick_fit([A], epochs=1, sides="left")
    for solver in SOLVERS:
        assert np.linalg.norm(reference - rebuilt(fitted.svd(A, solver=solver))) < 1.1 * optimum(reference, K)
    np.testing.assert_array_equal(plain(A), reference)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_training_ignores_the_scale(model, scale):
    fitted = quick_fit((related() * scale).astype(np.float32))
    assert fitted.info["validation"]["mean"] == pytest.approx(model.info["validation"]["mean"], rel=0.2)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_is_an_error_in_training_and_where_the_sketch_ignores_its_row(bad):
    stack, model = related(3, 400, 200).astype(np.float32), random_model((400, 200), K, 8)
    stack[2, 5, 7], model.left.values[5], model.sketches.V.values[5] = bad, 0, 0
    for call in (quick_fit, model.svd, model.kmeans, lambda stack: model.svd(stack, solver="two_level")):
        with pytest.raises(LsketchError, match="Matrix 2 .*NaN or infinity"):
            call(stack)


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (BASE.astype(str), "must hold numbers"),
        (np.ma.masked_less(BASE, 0), "masked"),
        (BASE[:, :0], "two dimensions"),
        (BASE[:-1], r"shape \(47, 30\), but .*\(48, 30\)"),
    ],
)
def test_unusable_matrices_are_errors_in_every_call(model, A, message):
    for call in (model.svd, lambda A: model.svd(A, passes=1), model.kmeans, lambda A: quick_fit([BASE, A])):
        with pytest.raises(LsketchError, match=message):
            call(A)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.svd(BASE.T), "Transpose it"),
        (lambda model: model.svd(BASE[0]), "two dimensions"),
        (lambda model: model.svd([]), "empty"),
        (lambda model: model.svd(BASE, passes=0), "passes is 0"),
        (lambda model: model.svd(BASE, rank=9), "rank is 9.* 1 to 8"),
        (lambda model: model.svd(BASE, guard="both"), "guard is 'both'"),
        (lambda model: model.svd(BASE, solver="fast"), "solver is 'fast'"),
        (lambda model: model.kmeans(BASE, solver="fast"), "solver is 'fast'"),
        (lambda model: model.svd(BASE, solver="two_level", passes=1), "reads a matrix twice"),
        (lambda model: model.svd(BASE, tolerance=-1), "tolerance is -1"),
        (lambda model: model.svd(BASE, tolerance=np.nan), "tolerance is nan"),
        (lambda model: quick_fit(related(), coarse_size=7), "coarse_size is 7.*at least 8"),
        (lambda model: quick_fit(related(), sketch_size=3), r"rank \(4\) is above the sketch size \(3\)"),
        (lambda model: quick_fit(related(), rank=31, coarse_size=None), "smaller dimension of the 48×30"),
        (lambda model: quick_fit(related(), rank=2.5), "rank is 2.5"),
        (lambda model: quick_fit(related(), sides="right"), "sides is 'right'"),
        (lambda model: quick_fit(BASE), r"as \[A\]"),
        (lambda model: quick_fit([]), "no matrices"),
        (lambda model: quick_fit("clip.mp4"), "lsketch train"),
    ],
)
def test_bad_arguments_name_the_cause(model, call, message):
    with pytest.raises(LsketchError, match=message):
        call(model)


@pytest.mark.parametrize("shape", [(3, 3000), (600, 3), (5, 6), (1, 1)])
def test_a_sketch_larger_than_a_dimension_is_exact(shape):
    matrices, rank = np.random.default_rng(0).standard_normal((4, *shape)), min(2, *shape)
    fitted, A = (
        quick_fit(matrices[1:], rank=rank, sketch_size=8, search="cluster" if max(shape) > 999 else "greedy"),
        matrices[0],
    )
    for passes in (1, 2, 3):
        factors = fitted.svd(A, passes=passes)
        assert_well_formed(factors, shape, rank, np.float64)
        assert np.linalg.norm(A - rebuilt(factors)) == pytest.approx(
            optimum(A, rank), rel=0.05 if passes == 1 else 1e-9
        )
    assert fitted.kmeans(A)[1].shape == (rank, shape[1])


@pytest.mark.parametrize("context", [lambda: torch.autocast("cpu"), torch.inference_mode, torch.no_grad])
def test_the_callers_torch_mode_changes_nothing(context):
    matrices, results = torch.from_numpy(related()).float(), []
    for mode in (context(), contextlib.nullcontext()):
        with mode:
            fitted = quick_fit(matrices)
            results.append([fitted.left @ matrices[0], *fitted.kmeans(matrices[0]), *fitted.svd(matrices[0], passes=1)])
    torch.testing.assert_close(*results, atol=0, rtol=0)
