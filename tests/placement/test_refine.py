from unittest import mock

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

from lsketch import CountSketch, LsketchError, MemoryData, Placement, PositionSearch, Refinement, ValueLearner
from lsketch.operators.convert import as_matrix
from lsketch.placement.refine import QuadraticModel, refine
from lsketch.placement.regroup import regroup
from tests.dense_answers import dense, proxy, related
from tests.random_models import random_sketch

K = 3


def total_error(matrices, S, k=K):
    return sum(proxy(A, S, k) ** 0.5 for A in matrices)


def wrapped(matrices):
    return [as_matrix(A) for A in matrices], [(A**2).sum() for A in matrices]


def model_terms(matrices, sketch):
    """P, E and R as float64 arrays."""
    model = QuadraticModel(sketch, K, matrices[0].shape, *wrapped(matrices))
    R = torch.from_numpy(np.asarray(matrices)) - model.images @ model.bases
    return (term.double().numpy() for term in (model.P, model.E, R))


def predicted_change(P, E, R, change):
    return (((P @ change @ R - E) ** 2).sum() - (E**2).sum()) / 2


def test_the_models_gradient_is_autograds_for_every_bin_and_row():
    matrices, sketch = related(3), random_sketch(np.random.default_rng(0), 6, 48)
    P, E, R = model_terms(matrices, sketch)
    S, error = sketch.to_dense().requires_grad_(), 0
    for A in torch.from_numpy(matrices):
        Q = torch.linalg.qr((S @ A).T).Q
        error = error + (A.square().sum() - torch.linalg.svdvals(A @ Q)[:K].square().sum()).sqrt()
    np.testing.assert_allclose(-(P.mT @ E @ R.mT).sum(axis=0), torch.autograd.grad(error, S)[0], atol=1e-4)


def test_a_predicted_small_move_matches_the_true_change():
    rng = np.random.default_rng(1)
    groups = np.arange(200) % K
    matrices = np.eye(K)[groups] @ rng.standard_normal((4, K, 60)) + 0.05 * rng.standard_normal((4, 200, 60))
    sketch = CountSketch(groups, np.ones(200), K)
    moved = dense(sketch)
    moved[:, 0] = [0, 1, 0]  # near an optimum the curvature decides, so this tests more than the slope
    true = total_error(matrices, moved) - total_error(matrices, dense(sketch))
    assert predicted_change(*model_terms(matrices, sketch), moved - dense(sketch)) == pytest.approx(true, rel=0.05)


def test_a_sweep_is_exact_coordinate_descent_on_the_model():
    matrices, sketch = related(3, n=70), CountSketch.random(6, 70, np.random.default_rng(2))
    (P, E, R), start, rng = model_terms(matrices, sketch), dense(sketch), np.random.default_rng(3)
    S = start.copy()
    for first in rng.permutation([0, 64]):
        for i in first + rng.permutation(min(64, 70 - first)):
            S[:, i] = 0
            target, effects = E - P @ (S - start) @ R, [P[:, :, j, None] * R[:, None, i] for j in range(6)]
            values = [np.clip((target * effect).sum() / (effect**2).sum(), -5, 5) for effect in effects]
            j = np.argmin(
                [((target - value * effect) ** 2).sum() for value, effect in zip(values, effects, strict=True)]
            )
            S[j, i] = values[j]
    np.testing.assert_allclose(dense(refine(sketch, *wrapped(matrices), K, np.random.default_rng(3))), S, atol=2e-3)


def test_sweeps_lower_the_true_error_and_damping_moves_fewer_rows():
    matrices, rng = related(8), np.random.default_rng(4)
    start = sketch = CountSketch.random(6, 48, rng)
    for _ in range(8):
        sketch = refine(sketch.normalised(), *wrapped(matrices), K, rng)
    best = sum(np.linalg.norm(np.linalg.svd(A)[1][K:]) for A in matrices)
    assert total_error(matrices, dense(sketch)) - best < 0.1 * (total_error(matrices, dense(start)) - best)
    free, damped = (refine(start, *wrapped(matrices), K, rng, damping=damping) for damping in (0, 100))
    assert (damped.positions != start.positions).sum() < (free.positions != start.positions).sum() / 4


def test_regrouping_merges_twin_bins_and_splits_a_mixed_one():
    rng, groups = np.random.default_rng(5), np.arange(60) // 20
    matrices = np.eye(3)[groups] @ rng.standard_normal((6, 3, 30)) + 0.05 * rng.standard_normal((6, 60, 30))
    stuck = CountSketch(np.r_[np.arange(20) % 2, np.full(40, 2)], np.ones(60), 3)
    positions = regroup(stuck, *wrapped(matrices), 3, rng).positions.numpy().reshape(3, 20)
    assert (positions == positions[:, :1]).all()
    assert sorted(positions[:, 0]) == [0, 1, 2]


def test_an_endless_fit_is_refused_before_the_search():
    placement = mock.Mock(spec=Placement)
    callbacks = [PositionSearch(placement), Refinement()]
    trainer = Trainer(accelerator="cpu", max_epochs=-1, callbacks=callbacks, logger=False, enable_checkpointing=False)
    with pytest.raises(LsketchError, match="max_epochs"):
        trainer.fit(ValueLearner(rank=3), datamodule=MemoryData(related()))
    placement.place.assert_not_called()
