"""Summing a batch of small problems on several threads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from lsketch.threads import allowed, each

SliceSum = Callable[[Callable[[slice], np.ndarray]], np.ndarray]


@contextmanager
def threaded_sum(count: int, most: int) -> Iterator[SliceSum]:
    """Give a function that cuts range(count) into at most `most` slices, and sums `work(slice)`, each on a thread."""
    parts = max(min(allowed(), count, most), 1)
    slices = [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
    yield lambda work: np.sum(each(work, slices), axis=0)
