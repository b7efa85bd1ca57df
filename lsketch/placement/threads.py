"""Sharing a batch of small problems between threads. LAPACK takes them in turn, and cannot divide one that small."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import torch

SliceSum = Callable[[Callable[[slice], np.ndarray]], np.ndarray]


@contextmanager
def threaded_sum(count: int, most: int) -> Iterator[SliceSum]:
    """Give a function that cuts range(count) into at most `most` slices, and sums `work(slice)`, each on a thread."""
    from lsketch.sketch.jit import thread_count

    parts, threads = min(thread_count(), count, most), torch.get_num_threads()
    if parts <= 1:
        yield lambda work: work(slice(count))
        return
    slices = [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
    try:
        with ThreadPoolExecutor(parts, initializer=_work_alone) as pool:
            yield lambda work: np.sum(list(pool.map(work, slices)), axis=0)
    finally:
        torch.set_num_threads(threads)  # the workers also changed the count that new threads start with


def _work_alone() -> None:
    torch.get_num_threads()  # a thread's first call sets it up, which would undo the next line
    torch.set_num_threads(1)
