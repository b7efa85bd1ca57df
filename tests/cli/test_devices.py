"""A job's choice of cards, and its end after a failure. The cards are mocks."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import pytest

from lsketch import LsketchError, LsketchWarning
from lsketch.training import job as jobs
from lsketch.training.job import Job

LARGE, SMALL = (1000, 1000), (1000, 999)


@pytest.fixture
def cards(monkeypatch):
    """Four cards, of which card 0 is full. Gives the list of those that were probed."""
    probed = []

    def fault(index):
        probed.append(index)
        return "card 0: out of memory" if index == 0 else ""

    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    monkeypatch.setattr(jobs, "cuda_fault", fault)
    monkeypatch.setattr(jobs, "Trainer", mock.MagicMock())
    return probed


def test_auto_takes_a_gpu_only_for_large_matrices_and_says_so(cards, monkeypatch):
    small = Job({}, SMALL)
    assert (small.accelerator, cards) == ("cpu", [])
    assert "CPU" in small.choice
    monkeypatch.setattr(jobs, "cuda_fault", lambda index: "")
    assert Job({}, LARGE).choice.startswith("Running on CUDA")
    assert Job({}, LARGE).accelerator == Job({"accelerator": "cuda"}, SMALL).accelerator == "cuda"


def test_each_rank_probes_its_own_card_of_a_list(cards, monkeypatch):
    for rank in "01":
        monkeypatch.setenv("LOCAL_RANK", rank)
        assert Job({"devices": [2, 3]}, SMALL).accelerator == "cuda"
    assert cards == [2, 3]


def test_a_process_that_starts_others_does_not_fall_back_alone(cards):
    with pytest.raises(LsketchError, match="out of memory"):
        Job({"devices": 2}, LARGE)


def test_srun_probes_the_card_of_its_local_id(cards, monkeypatch):
    variables = {"NTASKS": 4, "NTASKS_PER_NODE": 4, "LOCALID": 3, "PROCID": 3, "NODEID": 0, "JOB_NAME": "clip"}
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(Job, "_first_fault", lambda self, cluster, own: own)
    assert (Job({}, LARGE).accelerator, cards) == ("cuda", [3])


def test_launched_ranks_agree_on_the_cpu_if_one_card_is_full(cards, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = {"main_address": "127.0.0.1", "main_port": probe.getsockname()[1], "world_size": lambda: 2}
    clusters = [SimpleNamespace(**address, local_rank=rank.__int__, global_rank=rank.__int__) for rank in (0, 1)]
    monkeypatch.setattr(jobs, "launched_shape", lambda: (2, 1))
    monkeypatch.setattr(jobs, "launched_cluster", clusters.pop)
    with pytest.warns(LsketchWarning, match="card 0"), ThreadPoolExecutor(2) as pool:
        both = list(pool.map(lambda _: Job({}, LARGE), range(2)))
    assert [job.accelerator for job in both] == ["cpu", "cpu"]
    assert sorted(cards) == [0, 1]


def test_a_failure_kills_the_other_ranks_and_leaves_without_destroying_the_group(cards):
    job = Job({"devices": [2, 3]})
    with mock.patch("atexit.register") as register, pytest.raises(ZeroDivisionError), job.running():
        _ = 1 / 0
    jobs.Trainer.return_value.strategy.launcher.kill.assert_called_once_with(signal.SIGKILL)
    assert register.call_args == mock.call(os._exit, 1)  # the last handler runs first
