"""The caller's own threads and processes."""

import copy
import os
import pickle
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import lsketch
from lsketch.native.torch_forms import scikit_learn_kmeans
from tests.commands import python
from tests.dense_answers import related
from tests.forked import forks
from tests.random_models import random_model


@pytest.fixture
def pool():
    """Four threads, between which the interpreter switches as often as it can."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    with ThreadPoolExecutor(4) as pool:
        yield pool
    sys.setswitchinterval(interval)


def product(U, s, Vt):
    return (U * s) @ Vt


def test_threads_that_add_to_one_accumulator_leave_the_serial_sums(pool):
    blocks = related(40, 600, 400)
    model = random_model((600, 400), 3, 40)
    total = model.accumulator()
    list(pool.map(total.add, blocks))
    expected = model.accumulator().add(blocks.sum(axis=0)).svd()
    np.testing.assert_allclose(product(*total.svd()), product(*expected), atol=1e-8)


def test_an_accumulator_is_read_only_between_two_additions(pool, tmp_path):
    A = related(1, 200, 100)[0]
    model = random_model(A.shape, 3, 6)
    total = model.accumulator().add(A)
    unit = total.svd()[1]

    def saved():
        total.save(tmp_path / "total.ckpt")
        return lsketch.Accumulator.load(tmp_path / "total.ckpt")

    adding = [pool.submit(total.add, A) for _ in range(150)]
    for read in 3 * [lambda: total, saved, lambda: model.accumulator() + total, lambda: copy.deepcopy(total)]:
        multiples = read().svd()[1] / unit
        np.testing.assert_allclose(multiples, round(multiples[0]), rtol=1e-9)
    assert all(added.result() is total for added in adding)


def test_two_accumulators_can_be_added_to_each_other_at_once(pool):
    A = related()[0]
    first, second = (random_model(A.shape, 3, 6).accumulator().add(A) for _ in range(2))
    directions = first.svd()[2]
    list(pool.map(lambda pair: pair[0].__iadd__(pair[1]), 40 * [(first, second), (second, first)], timeout=60))
    np.testing.assert_allclose(first.svd()[2], directions, atol=1e-8)


def test_a_shared_stream_learns_from_every_matrix_and_still_pickles(pool):
    matrices, stream = related(16), lsketch.Stream(rank=3)
    values = list(pool.map(lambda A: stream.svd(A)[1], matrices))
    list(pool.map(stream.kmeans, matrices))
    np.testing.assert_allclose(values, np.linalg.svdvals(matrices)[:, :3], rtol=0.03)
    for twin in (copy.deepcopy(stream), pickle.loads(pickle.dumps(stream))):
        twin.svd(matrices[0])
        assert (stream.count, twin.count) == (32, 33)


@pytest.mark.filterwarnings("ignore::lsketch.LsketchWarning")
@pytest.mark.parametrize("way", [{}, {"passes": 1}, {"solver": "two_level"}, {"guard": "check"}], ids=str)
def test_a_shared_model_gives_each_thread_the_serial_answer(way, pool):
    matrices = related(12)
    shared, own = (random_model(matrices.shape[1:], 3, 6) for _ in range(2))
    found = list(pool.map(lambda A: product(*shared.svd(A, **way)), matrices))
    np.testing.assert_array_equal(found, [product(*own.svd(A, **way)) for A in matrices])


@forks
def test_a_child_forked_after_threaded_work_solves_clusters_and_fits():
    script = """
import multiprocessing, numpy as np, torch, lsketch
torch.set_num_threads(2)
frames = np.random.default_rng(0).random((3, 1500, 400), np.float32)
model = lsketch.fit(frames, rank=8, epochs=1, search="random", refine=False)
def work(solver):
    A = frames[0]
    parts = [model.svd(B, solver=solver)[1] for B in (A, np.float64(A))] + [model.kmeans(A, solver=solver)[1].ravel()]
    parts += [lsketch.Stream(rank=8).svd(A)[1], (model.left @ A).ravel(), torch.eye(500).mm(torch.eye(500))[0]]
    return np.concatenate([*parts, lsketch.fit(frames[:, :40], rank=2, epochs=1).info["history"]])
expected = list(map(work, ["sketch", "two_level"]))
with multiprocessing.get_context("fork").Pool(1) as pool:
    np.testing.assert_allclose(pool.map_async(work, ["sketch", "two_level"]).get(120), expected, rtol=1e-3, atol=1e-3)
print("alike")
"""
    assert python("-c", script, env={**os.environ, "OMP_NUM_THREADS": "2"}).stdout == "alike\n"


@forks
def test_a_child_forked_after_a_threaded_solve_runs_its_own_parallel_numba_code():
    script = """
import multiprocessing, numpy as np, lsketch
A = np.random.default_rng(0).random((1500, 400), np.float32)
def work(count):
    import numba
    @numba.njit(parallel=True)
    def total(count):
        result = 0
        for i in numba.prange(count):
            result += i
        return result
    return total(count)
before = lsketch.svd(A, 8)[1]
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(work, [1000]).get(60), np.array_equal(lsketch.svd(A, 8)[1], before))
"""
    two_threads = {"OMP_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}
    assert python("-c", script, env={**os.environ, **two_threads}).stdout == "499500 True\n"


def test_concurrent_kmeans_calls_leave_the_warning_filters_alone():
    points = np.random.default_rng(0).random((300, 5))
    scikit_learn_kmeans(points, 3, 0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        labels = list(pool.map(lambda _: scikit_learn_kmeans(points, 3, 0).tolist(), range(40)))
    assert warnings.filters == before
    assert labels == labels[:1] * 40


def test_two_threads_read_parts_of_a_dataset_that_reuses_its_buffer():
    matrices = np.random.default_rng(0).random((20, 6, 4))
    buffer = np.empty((6, 4))

    class Reusing(torch.utils.data.Dataset):
        def __getitem__(self, index):
            buffer[:] = matrices[index]
            time.sleep(0.001)
            return buffer

    halves = [torch.utils.data.Subset(Reusing(), range(start, start + 10)) for start in (0, 10)]
    with ThreadPoolExecutor(2) as pool:
        values = np.concatenate(list(pool.map(lambda half: lsketch.svd(half, 2)[1], halves)))
    np.testing.assert_allclose(values, np.linalg.svdvals(matrices)[:, :2])
