"""The GPU path, on a pretend device. docs/scaling.md says what that proves."""

import pytest
import torch

from tests.commands import python
from tests.pretend.runs import CASES, assert_two_ranks_end_alike_and_resume

pytestmark = pytest.mark.skipif(torch.__version__ < "2.13", reason="the pretend device needs torch 2.13")


@pytest.mark.parametrize("cases", CASES)
def test_the_cases_pass(cases):
    done = python("-m", "pytest", cases, "-p", "no:cacheprovider", "--tb=short", fork=True)
    assert "passed" in done.stdout
    assert "skipped" not in done.stdout


def test_two_ranks_that_sum_in_different_orders_end_bitwise_alike_and_resume(tmp_path):
    assert_two_ranks_end_alike_and_resume(tmp_path, fork=True)


def test_the_cases_and_the_benchmark_need_no_video_decoder_or_wandb():
    program = """
import sys
sys.modules.update(av=None, wandb=None)
import benchmarks.gpu, tests.pretend.batches, tests.pretend.on_cuda, tests.pretend.scenarios
benchmarks.gpu.main(["--rehearse"])
"""
    report = python("-c", program).stdout
    assert all(name in report for name in ("main job", "Training on", "model.svd", "lsketch.svd", "torch.svd_lowrank"))
