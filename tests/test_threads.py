"""The library's own threads, and its choice of device."""

import threading
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import lsketch
from lsketch import threads
from lsketch.errors import LsketchError, LsketchWarning, ignoring_warnings
from lsketch.training.job import Job
from tests.commands import same_sketches


def test_each_keeps_the_order_uses_both_threads_and_passes_a_failure_on(two_threads):
    both = threading.Barrier(2, timeout=60)
    assert threads.each(lambda x: (both.wait() >= 0, x, torch.get_num_threads()), range(4)) == [
        (True, x, 1) for x in range(4)
    ]
    with pytest.raises(ZeroDivisionError):
        threads.each(lambda x: 1 / x, [1, 0, 2])
    assert torch.get_num_threads() == 2


def test_the_sketch_does_not_depend_on_the_number_of_threads(two_threads):
    rng = np.random.default_rng(0)
    matrices = np.float32(rng.random((400, 9)) @ rng.random((12, 9, 330)) + 0.1 * rng.random((12, 400, 330)))
    together = lsketch.fit(matrices, rank=4, epochs=3)
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)
    assert same_sketches(together, lsketch.fit(matrices, rank=4, epochs=3))


def test_ignoring_warnings_survives_blocks_that_overlap():
    before, first, second = list(warnings.filters), ignoring_warnings(), warnings.catch_warnings()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert warnings.filters == before


@pytest.mark.parametrize("driver_fits", [False, True])
def test_a_card_that_cannot_be_used_falls_back_to_the_cpu_unless_it_was_asked_for(driver_fits):
    with mock.patch.multiple("torch.cuda", device_count=lambda: 1, is_available=lambda: driver_fits):
        with pytest.warns(LsketchWarning, match="runs on the CPU"):
            assert Job({}, (1000, 1000)).accelerator == "cpu"
        with pytest.raises(LsketchError, match="cannot be used"):
            Job({"accelerator": "cuda"})
