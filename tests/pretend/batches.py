"""Training's work on whole batches: that it agrees with the host's, and what it costs the device."""

import collections
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from pytorch_lightning import Callback, Trainer
from torch.utils.data import DataLoader

import lsketch
from lsketch import CountSketch, MemoryData, native
from lsketch.operators.convert import as_matrix
from lsketch.placement import batched
from lsketch.placement.greedy import RIDGE, greedy_placement
from lsketch.placement.refine import harms, refine
from lsketch.placement.regroup import regroup
from lsketch.placement.workers import Workers
from lsketch.sketch.sparse import random_pattern
from lsketch.training.hosting import own_arithmetic
from lsketch.training.steps import excess_errors, mean_error
from tests.dense_answers import dense, optimum, proxy, related
from tests.placement.test_workers import on_every_member
from tests.pretend.target import DEVICE, counts, needs_pretence, trainers_on_device
from tests.random_models import random_model

HOST, K, M = torch.device("cpu"), 3, 7
THERE = Workers(device=DEVICE)


def thinned(stack, dtype=np.float32):
    return [scipy.sparse.csr_array(dtype(A * (abs(A) > abs(A).mean()))) for A in stack]


def with_few_rows(stack):
    """Three rows and their multiples, so that SA has empty bins and parallel rows, and a rank below k."""
    rows = np.zeros_like(stack)
    rows[:, :3] = stack[:, :3]
    rows[:, 3:9] = stack[:, :1] * np.arange(2, 8)[:, None] / 7
    return rows


KINDS = {
    "float32": np.float32,
    "float64": np.float64,
    "bytes": lambda stack: np.uint8(128 + 120 * stack / abs(stack).max()),
    "tiny": lambda stack: np.float32(1e-33 * stack),
    "offset": lambda stack: np.float32(stack + 1000),
    "far offset": lambda stack: stack + 1e7,
    "complex": lambda stack: np.complex64(stack + 1j * stack[::-1]),
    "sparse": thinned,
    "complex sparse": lambda stack: thinned(stack + 1j * stack[::-1], np.complex64),
    "few rows": lambda stack: np.float32(with_few_rows(stack)),
    "few sparse rows": lambda stack: thinned(with_few_rows(stack)),
    "mixed": lambda stack: [0 * stack[0], np.float32(stack[1]), *thinned(stack[2:])],
}


@pytest.fixture(autouse=True)
def _as_in_the_learner():
    with own_arithmetic():
        yield


@pytest.fixture(autouse=True)
def _several_blocks(monkeypatch):
    monkeypatch.setattr("lsketch.placement.refine.BLOCK", 20)


def examples_of(kind, count=4):
    return MemoryData(KINDS[kind](related(count))).examples.__getitems__(range(count))


def sketches_on(device):
    """Bin 0 of each is empty."""
    rng, sketches = np.random.default_rng(0), {}
    for side, width in (("left", 48), ("right", 30)):
        sketches[side] = CountSketch(rng.integers(1, M, width), rng.standard_normal(width, np.float32), M).to(device)
        sketches[side].values.requires_grad_()
    return sketches


def mean_proxy_error(S, stack):
    return np.mean([proxy(A, dense(S), K) ** 0.5 for A in stack])


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_has_the_hosts_loss_and_gradients(kind):
    found = []
    for device in (DEVICE, HOST):
        sketches = sketches_on(device)
        loss = mean_error(sketches, examples_of(kind), K)
        gradients = torch.autograd.grad(loss, [S.values for S in sketches.values()])
        found.append((loss.item(), torch.cat(gradients).cpu()))
    (loss, gradient), (expected_loss, expected) = found
    assert loss == pytest.approx(expected_loss, rel=1e-4, abs=0.05 * ("few" in kind))
    torch.testing.assert_close(gradient, expected, rtol=0, atol=2e-3 * max(float(expected.abs().max()), 1))


@pytest.mark.parametrize("kind", KINDS)
def test_a_validation_batch_has_the_hosts_errors(kind):
    found, expected = (excess_errors(sketches_on(device), examples_of(kind), K) for device in (DEVICE, HOST))
    for side, errors in expected.items():
        assert found[side] == pytest.approx(errors, rel=2e-3, abs=1e-3 * ("few" in kind))  # the host sums float32


@pytest.mark.parametrize("kind", ["float32", "sparse"])
@pytest.mark.parametrize("nonzeros", [2, M])
def test_other_patterns_get_the_hosts_product_step_and_round(kind, nonzeros):
    found = []
    for workers in (THERE, Workers()):
        examples = [example.to(workers.device) for example in examples_of(kind)]
        matrices, energies = [each.for_loss("left") for each in examples], [each.energy for each in examples]
        start = random_pattern(M, 48, nonzeros, rng := np.random.default_rng(0))
        moved = refine(start, matrices, energies, K, rng, workers=workers) if nonzeros < M else start
        S = start.to(workers.device)
        S.values.requires_grad_()
        (gradient,) = torch.autograd.grad(mean_error({"left": S}, examples, K), S.values)
        found.append((S.apply(examples[0].matrix).detach().cpu(), gradient.cpu(), moved.to_dense().detach()))
    torch.testing.assert_close(*found, rtol=1e-3, atol=0.02)


def test_a_validation_batch_has_the_dense_errors():
    S = sketches_on(HOST)["left"]
    expected = [(proxy(A, dense(S), K) ** 0.5 - optimum(A, K)) * 100 / np.linalg.norm(A, 2) for A in related(4)]
    assert excess_errors(sketches_on(DEVICE), examples_of("float64"), K)["left"] == pytest.approx(expected)


def test_a_batch_that_is_too_large_to_join_or_to_keep_gives_the_same():
    def results():
        examples, sketches = examples_of("float32", 5), sketches_on(DEVICE)
        found = [mean_error(sketches, examples, K).item(), *excess_errors(sketches, examples, K)["right"]]
        return found, len(examples[0].owner.resident)

    expected, kept = results()
    with (
        mock.patch("lsketch.operators.batched._MOST_ENTRIES", 2 * 48 * 30),
        mock.patch("lsketch.data.examples._free_bytes", return_value=4 * 4 * 48 * 30),
    ):
        assert (kept, results()) == (5, (pytest.approx(expected, rel=1e-4), 2))


def a_round(examples, workers):
    examples = [example.to(workers.device).for_training() for example in examples]
    matrices, energies = [example.for_loss("left") for example in examples], [example.energy for example in examples]
    before, rng = CountSketch.random(M, 48, np.random.default_rng(0)), np.random.default_rng(1)
    regrouped = regroup(before, matrices, energies, K, rng, workers)
    after = refine(before, matrices, energies, K, rng, workers=workers)
    verdicts = [harms(*pair, matrices, energies, K, workers) for pair in ((before, after), (after, before))]
    return regrouped, after, verdicts


@pytest.mark.parametrize("kind", ["float32", "bytes", "offset", "complex", "sparse", "mixed"])
def test_a_round_of_refinement_moves_the_rows_that_the_host_moves(kind):
    (regrouped, after, verdicts), expected = (a_round(examples_of(kind), workers) for workers in (THERE, Workers()))
    assert verdicts == expected[2] == [False, True]
    torch.testing.assert_close(after.to_dense(), expected[1].to_dense(), rtol=0, atol=0.02)
    torch.testing.assert_close(regrouped.to_dense(), expected[0].to_dense(), rtol=0, atol=0.02)


def test_processes_share_a_round_also_if_one_has_no_matrix():
    examples = examples_of("float32", 2)
    expected = a_round(examples, THERE)
    for regrouped, after, verdicts in on_every_member(3, lambda own: a_round(examples, replace(own, device=DEVICE))):
        assert verdicts == expected[2]
        torch.testing.assert_close(after.to_dense(), expected[1].to_dense(), rtol=0, atol=0.02)
        torch.testing.assert_close(regrouped.to_dense(), expected[0].to_dense(), rtol=0, atol=0.02)


@pytest.mark.parametrize("kind", ["float64", "few rows"])
@pytest.mark.parametrize("rank", [1, K, M])
@pytest.mark.parametrize("scale", [1, 1.1, 1.3, 1.7])  # each rounds differently
def test_candidates_get_the_hosts_scores(kind, rank, scale):
    S = dense(sketches_on(HOST)["left"])
    S[:, :4] = 0
    stack = scale * np.float64(KINDS[kind](related(3)))
    B = np.concatenate([S @ stack, stack[:, :4]], axis=1)
    grams = np.stack([B @ B.mT, B @ stack.mT @ stack @ B.mT], axis=1)
    bin_energies = (stack**2).sum(axis=2) @ (S**2).T
    rows = np.array([[M, M + 1, -1, M + 3], [-1] * 4, M + np.arange(4)])
    found = batched.score_rows(grams, bin_energies, rows, rank, RIDGE, DEVICE)[..., :-1]
    expected = native.score_rows(grams, bin_energies, rows, rank, RIDGE)
    least = expected[..., :-1].min(axis=2, keepdims=True)
    np.testing.assert_allclose(
        found, expected[..., :-1] - least, atol=(2e-4 if "few" in kind else 1e-7) * expected.max()
    )


@pytest.mark.parametrize("kind", ["float32", "sparse"])
def test_the_greedy_search_does_as_well_as_on_the_host(kind):
    matrices = [as_matrix(A) for A in KINDS[kind](related(3))]
    stack = [A.rows(slice(None), torch.float64).numpy() for A in matrices]
    expected = greedy_placement(matrices, K, 4, np.random.default_rng(0), batch=8)
    with mock.patch.object(native, "score_rows", side_effect=AssertionError):
        found = greedy_placement(matrices, K, 4, np.random.default_rng(0), batch=8, workers=THERE)
    assert mean_proxy_error(found, stack) == pytest.approx(mean_proxy_error(expected, stack), rel=1e-3)


@pytest.mark.parametrize("kind", ["float32", "bytes", "tiny", "offset", "complex"])
def test_matrices_on_the_device_are_scaled_as_on_the_host(kind):
    stack = torch.from_numpy(KINDS[kind](related(4)))
    stack[0] = 0
    there, here = (MemoryData(stack.to(device)).examples.__getitems__(range(4)) for device in (DEVICE, HOST))
    for found, expected in zip(there, here, strict=True):
        assert (found.energy, found.matrix.factor) == pytest.approx((expected.energy, expected.matrix.factor), rel=1e-4)


def test_a_bad_matrix_on_the_device_is_named():
    stack = torch.from_numpy(related(4))
    stack[2, 1, 1] = torch.inf
    with pytest.raises(lsketch.LsketchError, match=r"Matrix 2 .* infinity"):
        MemoryData(stack.to(DEVICE)).setup("fit")


class Counting(Callback):
    """Notes the most that a step of the second epoch asks of the device, from the end of the step before it."""

    def __init__(self):
        self.most = collections.Counter()

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        if trainer.current_epoch == 1 and index > 0:
            self.most |= counts
        counts.clear()


def cost_of_a_step(batch_size, folder, **data):
    counting = Counting()
    with trainers_on_device():
        options = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = Trainer(max_epochs=2, callbacks=[counting], default_root_dir=folder, log_every_n_steps=1, **options)
        trainer.fit(lsketch.ValueLearner(K, batch_size=batch_size, steps_per_epoch=2), **data)
    return counting.most


@needs_pretence
@pytest.mark.parametrize("kind", ["bytes", "offset", "sparse"])
def test_a_step_of_16_costs_as_little_as_one_of_4_and_uploads_no_matrix(kind, tmp_path):
    few, many = (
        cost_of_a_step(size, tmp_path, datamodule=MemoryData(KINDS[kind](related(20)), 0.1)) for size in (4, 16)
    )
    assert 0 < many["operation"] <= few["operation"]
    assert many["sync"] <= 3
    assert few["uploaded entries"] < 48 * 30 / 4  # the eigenpairs, and a few numbers for each matrix
    assert many["upload"] == few["upload"]


@needs_pretence
def test_a_step_on_a_users_loader_waits_for_no_single_matrix(tmp_path):
    stack = torch.from_numpy(related(32)).float()

    def waits(size):
        loaders = {"train_dataloaders": DataLoader(stack[: 2 * size], size), "val_dataloaders": DataLoader(stack[:1])}
        return cost_of_a_step(size, tmp_path, **loaders)["sync"]

    assert waits(16) == waits(4) <= 5


@needs_pretence
@pytest.mark.parametrize("kind", ["bytes", "offset", "sparse"])
def test_validation_and_refinement_cost_no_more_for_more_matrices(kind):
    def cost(count):
        examples = [example.to(DEVICE) for example in examples_of(kind, count)]
        for _ in range(2):  # the first finds each matrix's optimum
            counts.clear()
            excess_errors(sketches_on(DEVICE), examples, K)
        with mock.patch("lsketch.placement.regroup.split_bins", lambda sketch, *_: sketch.to(HOST)):
            a_round(examples, THERE)
        return [counts[event] for event in ("operation", "sync", "upload")]

    assert cost(8) == cost(4)


@needs_pretence
@pytest.mark.parametrize("block", ["none", "numpy", "host", "device"])
def test_a_backend_for_devices_alone_sums_accumulators_wherever_their_blocks_lay(block):
    A, model = related()[0], random_model((48, 30), K, 6)
    blocks = {"none": A[:0], "numpy": A, "host": torch.from_numpy(A), "device": torch.from_numpy(A).to(DEVICE)}
    parcels = []

    def all_reduce(parcel, op=None, group=None):
        """The first header and the first summary stand for the other process's."""
        assert parcel.device == DEVICE
        if len(parcels) >= 2:
            other = parcels[len(parcels) - 2]
            parcel.copy_(parcel + other if op is None else parcel.maximum(other))
        parcels.append(parcel.clone())

    group = mock.Mock(bound_device_id=None)
    backend = {"is_initialized": lambda: True, "get_backend_config": lambda group: "pretend:nccl"}
    with mock.patch.multiple(torch.distributed, all_reduce=all_reduce, **backend):
        model.accumulator().add(blocks["device"]).all_reduce(group)
        values = model.accumulator().add(blocks[block]).all_reduce(group).svd()[1]
    expected = model.svd(A if block == "none" else 2 * A, passes=1)[1]
    np.testing.assert_allclose(values.tolist(), expected, rtol=1e-6)
