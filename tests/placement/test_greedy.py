from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import torch

from lsketch import CountSketch
from lsketch.data.synthetic import spiked_matrices, zipf_matrices
from lsketch.operators.convert import as_matrix
from lsketch.placement import greedy
from lsketch.placement.greedy import greedy_placement, order_rows
from lsketch.placement.workers import Workers
from lsketch.threads import plain
from tests.dense_answers import decaying, dense, proxy


def place(matrices, k, m, seed=0, **options):
    return greedy_placement([as_matrix(A) for A in matrices], k, m, np.random.default_rng(seed), **options)


def by_norm(matrices):
    energies = sum((A**2).sum(axis=1) for A in matrices)
    return [i for i in np.argsort(-energies) if energies[i] > 0]


def candidate_costs(matrices, S, i, k, magnitude=1.0):
    """Algorithm 2's line 3 as printed: an SVD for every bin, sign and matrix."""
    costs = {}
    for j in range(len(S)):
        for value in (magnitude, -magnitude):
            trial = S.copy()
            trial[j, i] = value
            costs[j, value] = sum(proxy(A, trial, k) for A in matrices)
    return costs


@pytest.mark.parametrize("route", ["gram", "narrowed", "products"])
@pytest.mark.parametrize(("n", "k", "m"), [(22, 2, 5), (22, 4, 4), (70, 1, 3)])
def test_fast_search_picks_what_the_literal_algorithm_picks(monkeypatch, route, n, k, m):
    monkeypatch.setattr(greedy, "MAX_GRAM_SIDE", {"gram": 2048, "narrowed": n, "products": 1}[route])
    rng = np.random.default_rng(n + k)
    matrices = [decaying(rng, n, n + 5, decay=0.9) for _ in range(3)]
    S = np.zeros((m, n))
    for count, i in enumerate(by_norm(matrices)):
        costs = {(count, 1.0): 0} if count < m else candidate_costs(matrices, S, i, k)
        j, value = min(costs, key=costs.get)
        S[j, i] = value
    np.testing.assert_array_equal(dense(place(matrices, k, m, order="norm")), S)


@pytest.mark.parametrize("weighting", [0.0, 0.5])
@pytest.mark.parametrize("kind", ["sparse", "low rank", "duplicate rows"])
def test_every_choice_is_optimal_on_rank_deficient_matrices(kind, weighting):
    rng = np.random.default_rng(1)
    if kind == "sparse":
        matrices = [rng.random((20, 9)) * (rng.random((20, 9)) < 0.12) for _ in range(4)]
    elif kind == "low rank":
        matrices = [decaying(rng, 20, 9, rank) for rank in (1, 3, 5, 6)] + [np.zeros((20, 9))]
    else:
        matrices = [decaying(rng, 7, 9)[np.arange(20) % 7] * np.linspace(1, 1.9, 20)[:, None] for _ in range(3)]
    sketch = place(map(scipy.sparse.csr_array, matrices), 2, 5, order="norm", weighting=weighting)
    final, S = dense(sketch).astype(float), np.zeros((5, 20))
    for count, i in enumerate(by_norm(matrices)):
        j, value = int(sketch.positions[i]), float(sketch.values[i])
        if count >= 5:
            costs = candidate_costs(matrices, S, i, 2, abs(value))
            assert costs[j, value] <= min(costs.values()) + 1e-4
        S[:, i] = final[:, i]


def test_threads_pick_the_same_and_leave_torchs_thread_count(two_threads):
    rng, threads = np.random.default_rng(0), torch.get_num_threads()
    matrices = [rng.standard_normal((90, 40)) * (rng.random((90, 1)) < 0.6) for _ in range(3)]
    with plain():
        alone = place(matrices, 8, 16)
    np.testing.assert_array_equal(dense(place(matrices, 8, 16)), dense(alone))
    with ThreadPoolExecutor(1) as pool:
        assert torch.get_num_threads() == pool.submit(torch.get_num_threads).result() == threads


def test_rows_that_are_zero_in_training_are_spread_over_the_bins():
    A = np.zeros((200, 10))
    A[:10] = np.eye(10)
    sketch = place([A], 2, 4, weighting=0.5)
    assert (sketch.values != 0).all()
    assert np.bincount(sketch.positions[10:]).min() > 25


def test_the_three_row_orders():
    energies, rng = np.array([1.0, 0, 8, 3]), np.random.default_rng(0)
    assert order_rows(energies, "norm", rng).tolist() == [2, 3, 0]
    for order, chances in (("weighted", energies / 12), ("random", [1 / 3, 0, 1 / 3, 1 / 3])):
        firsts = [order_rows(energies, order, rng)[0] for _ in range(3000)]
        np.testing.assert_allclose(np.bincount(firsts) / 3000, chances, atol=0.03)


@pytest.mark.parametrize("family", ["spiked", "zipf"])
def test_greedy_isolates_the_heavy_rows_and_beats_random_placement(family):
    """The paper's Theorem 3.1, with its m = k and its order, on a matrix that the search did not see."""
    if family == "spiked":
        (train, test), heavy = spiked_matrices(count=2, rows=60, columns=2000, heavy_rows=4, heavy_norm=10.0, seed=0)
    else:
        (train, test), rows = zipf_matrices(count=2, levels=4, columns=64, seed=0)
        heavy = rows[:4]
    train, test, rng = train.astype(float), test.astype(float), np.random.default_rng(0)
    sketch = place([train], 8, 8, order="norm")
    assert (np.bincount(sketch.positions)[sketch.positions[heavy]] == 1).all()
    random = np.mean([proxy(test, dense(CountSketch.random(8, 60, rng)), 8) for _ in range(10)])
    assert proxy(test, dense(sketch), 8) < 0.9 * random


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_rows_placed_in_batches_lose_little_and_need_few_exchanges(form, monkeypatch):
    monkeypatch.setattr(greedy, "_SPARSE_WORK", 0)
    rng, exchanges = np.random.default_rng(0), []
    matrices = rng.standard_normal((600, 5)) @ rng.standard_normal((20, 5, 30)) + 0.3 * rng.random((20, 600, 30))

    class Counting(Workers):
        def total(self, mine):
            exchanges.append(len(mine))
            return mine

    single, batched = place(map(form, matrices), 3, 6), place(map(form, matrices), 3, 6, batch=8, workers=Counting())
    losses = [sum(proxy(A, dense(sketch), 3) for A in matrices) for sketch in (single, batched)]
    assert losses[1] < 1.02 * losses[0]
    assert sum(exchanges) == 594
    assert len(exchanges) < 100
