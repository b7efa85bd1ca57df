"""The caller's own threads and processes."""

import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

import lsketch
from lsketch.native.torch_forms import scikit_learn_kmeans
from tests.commands import python
from tests.forked import forks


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
