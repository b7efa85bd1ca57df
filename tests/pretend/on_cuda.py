"""The pretend device's cases on real CUDA. `make test-gpu` runs this file, and `make test` does not."""

import subprocess
import sys

import pytest
import torch

from tests.commands import ROOT
from tests.pretend.runs import CASES, assert_two_ranks_end_alike_and_resume

CARDS = torch.cuda.device_count() if torch.cuda.is_available() else 0
pytestmark = pytest.mark.skipif(not CARDS, reason="there is no CUDA device")

_REDUCE = """
import os, numpy as np, torch, torch.distributed as distributed, lsketch
from tests.dense_answers import related
from tests.random_models import random_model
rank = int(os.environ["LOCAL_RANK"])
torch.cuda.set_device(rank)
distributed.init_process_group("nccl")
A, model = related()[0], random_model((48, 30), 3, 6)
for block in (A, torch.from_numpy(A).cuda()):
    total = model.accumulator() if rank else model.accumulator().add(block)
    np.testing.assert_allclose(total.all_reduce().svd()[1].tolist(), model.svd(A, passes=1)[1], rtol=1e-6)
pca = lsketch.PCA(3) if rank else lsketch.PCA(3).partial_fit(A)
np.testing.assert_allclose(pca.all_reduce().mean_, A.mean(axis=0))
distributed.destroy_process_group()
"""


@pytest.fixture(params=["ieee", "tf32"])
def _matmul_precision(request, monkeypatch):
    monkeypatch.setenv("LSKETCH_TEST_CUDA", request.param)


@pytest.mark.usefixtures("_matmul_precision")
def test_the_cases_pass():
    subprocess.run([sys.executable, "-m", "pytest", *CASES, "--tb=short"], cwd=ROOT, check=True)


@pytest.mark.skipif(CARDS < 2, reason="two ranks need two CUDA devices")
@pytest.mark.usefixtures("_matmul_precision")
def test_two_ranks_end_bitwise_alike_and_resume(tmp_path):
    assert_two_ranks_end_alike_and_resume(tmp_path, fork=False)


@pytest.mark.skipif(CARDS < 2, reason="two ranks need two CUDA devices")
def test_nccl_sums_with_a_rank_that_got_no_block():
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    subprocess.run([*launch, "--no-python", sys.executable, "-c", _REDUCE], cwd=ROOT, check=True, timeout=240)
