import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from lsketch.placement.workers import Workers


def on_every_member(size, work):
    """The results of `work(workers)` in `size` threads that stand for processes."""
    slots, barrier = [None] * size, threading.Barrier(size, timeout=20)

    def member(rank):
        def collect(tensor):
            slots[rank] = tensor
            barrier.wait()
            everyone = torch.stack(slots)
            barrier.wait()
            return everyone

        return work(Workers(rank, size, collect))

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(member, range(size)))


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("count", [1, 2, 6, 7])
def test_shares_are_gathered_in_order_and_summed_also_when_some_are_empty(size, count):
    items = torch.arange(count * 6.0).reshape(count, 2, 3)

    def work(workers):
        mine = items[workers.share(range(count))]
        return workers.gather(mine, count), workers.total(mine.sum(dim=0))

    for gathered, total in on_every_member(size, work):
        assert torch.equal(gathered, items)
        assert torch.equal(total, items.sum(dim=0))
