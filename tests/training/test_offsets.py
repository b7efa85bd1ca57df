"""Training and the errors that it reports, on data whose mean dwarfs its spread. The truth is NumPy's float64 SVD."""

import functools
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import lsketch
from lsketch.data.memory import MemoryData
from lsketch.errors import AccuracyWarning, ignoring_warnings
from lsketch.evaluation.results import method_entry, table
from lsketch.evaluation.scoring import Scorer, Solver, kmeans_cost
from lsketch.experiment.methods import classical_model

RANK, SHAPE = 5, (200, 60)
OFFSETS = [1e2, 1e3, 1e4, 1e5]


def fields(offset, dtype=np.float32, seed=0):
    """Twelve matrices to train on and four to test, of unit spread and with one column space."""
    rng = np.random.default_rng(seed)
    patterns = rng.standard_normal((SHAPE[0], 16)) * 0.75 ** np.arange(16)
    stack = patterns @ rng.standard_normal((16, 16, SHAPE[1])) + 0.05 * rng.standard_normal((16, *SHAPE))
    return np.split((offset + stack / stack.std()).astype(dtype), [12])


def quiet_fit(matrices, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", AccuracyWarning)
        return lsketch.fit(matrices, rank=RANK, epochs=4, **options)


@functools.cache
def trained(offset, dtype=np.float32, seed=0):
    return quiet_fit(fields(offset, dtype, seed)[0])


@ignoring_warnings(AccuracyWarning)
def truth(model, matrices, **options):
    """The mean error and the mean excess."""
    figures = []
    for A in matrices:
        U, s, Vt = (part.astype(float) for part in model.svd(A, **{"passes": 2} | options))
        values = np.linalg.svd(A.astype(float), compute_uv=False)
        found, best = np.linalg.norm(A - U * s @ Vt), np.linalg.norm(values[RANK:])
        figures.append([100 * (found - best) / values[0], (found / best) ** 2 - 1])
    return np.mean(figures, axis=0)


def assert_validation_is_true(model, matrices):
    validation = matrices[MemoryData(matrices).validation]
    for key, solver in (("validation", "sketch"), ("two_level_validation", "two_level")):
        assert model.info[key]["mean"] == pytest.approx(truth(model, validation, solver=solver)[0], rel=0.05, abs=0)


@pytest.mark.parametrize("offset", OFFSETS)
def test_validation_errors_are_true_and_choose_the_better_solver(offset):
    assert_validation_is_true(trained(offset), fields(offset)[0])
    assert trained(offset).solver == "two_level"


@pytest.mark.parametrize("offset", OFFSETS)
def test_float32_trains_about_as_well_as_float64(offset):
    """In the median, since one rounding can tip a placement."""
    ratios = []
    for seed in range(3):
        test = fields(offset, np.float64, seed)[1]
        excess = truth(trained(offset, np.float32, seed), test, solver="sketch")[1]
        ratios.append(excess / truth(trained(1e5, np.float64, seed), test, solver="sketch")[1])
        assert excess < 0.05 * truth(classical_model({"model": {"rank": RANK}}, SHAPE), test)[1]
    assert np.median(ratios) < 1.5


@pytest.mark.parametrize("passes", [1, 2])
@pytest.mark.parametrize("offset", OFFSETS)
def test_results_hold_and_print_the_true_errors(offset, passes):
    model, test = trained(offset), fields(offset)[1]
    score = Scorer(MemoryData(test).examples, range(4), Solver(passes=passes))(model)
    assert score[:2] == pytest.approx(truth(model, test, passes=passes), rel=0.02, abs=0)
    printed = table({"solver": {"task": "lra"}, "methods": {"learned": method_entry([score], [0.0])}})[1]
    assert float(printed[1]) == pytest.approx(score.error, rel=0.05, abs=0)
    assert printed[2] == "1.00"


def test_kelvin_with_filled_land_chooses_the_two_level_solver():
    kelvin = fields(300)[0]
    kelvin[:, 40:90, :20] = np.nan
    model = quiet_fit(kelvin, fill="mean")
    assert model.solver == "two_level"
    assert_validation_is_true(model, np.nan_to_num(kelvin) + np.isnan(kelvin) * mean_of_each(kelvin))


def mean_of_each(stack):
    return np.nanmean(stack, axis=(1, 2), dtype=float, keepdims=True).astype(stack.dtype)


@pytest.mark.parametrize("stored", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("decay", [0.5, 0.05, 0.01])
def test_the_optimum_of_a_steep_spectrum_is_true(stored, decay):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((side, 20))).Q for side in (30, 50))
    values = decay ** np.arange(20)
    example = MemoryData([stored(U * values @ V.T)]).examples[0]
    for rank in (1, RANK, 2):
        optimum = example.optimum(rank)
        assert optimum.residual / optimum.top**2 == pytest.approx(np.sum(values[rank:] ** 2), rel=1e-4, abs=0)


def test_only_a_dominant_singular_value_is_damped():
    ordinary, offset = MemoryData([fields(10)[1][0], fields(1e5)[1][0]]).examples.__getitems__([0, 1])
    assert ordinary.for_training() is ordinary
    true, damped = (torch.linalg.svdvals(one.matrix.double().tensor()) for one in (offset, offset.for_training()))
    assert damped[0] / damped[1:].norm() == pytest.approx(10, rel=1e-4)
    np.testing.assert_allclose(damped[1:] / damped[1], true[1:] / true[1], rtol=1e-3)


@pytest.mark.parametrize("offset", [0, 1e5, 1e8])
def test_the_kmeans_cost_does_not_depend_on_the_offset(offset):
    example, labels = MemoryData(fields(offset, np.float64)[1]).examples[0], np.arange(SHAPE[0]) % 3
    A = fields(0, np.float64)[1][0] * example.matrix.factor
    cost = sum(A[labels == label].var(axis=0).sum() * np.sum(labels == label) for label in range(3))
    assert kmeans_cost(example.matrix, torch.from_numpy(labels), 3) == pytest.approx(cost, rel=1e-6, abs=0)


def test_the_kmeans_cost_ratio_is_reported_at_a_large_offset():
    test = fields(1e5)[1]
    score = Scorer(MemoryData(test).examples, range(4), Solver(task="kmeans"))(trained(1e5))
    assert score.relative_excess == pytest.approx(0, abs=0.1)
