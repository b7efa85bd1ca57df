import json
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import lsketch
from tests.commands import ROOT, errors, python, results, run, same_sketches, train_args


def recorded(clip, folder, *more):
    callback = {"class_path": "tests.cli.recording.Recording", "init_args": {"folder": str(folder)}}
    return ["train.py", *train_args(clip, folder / "run", "--trainer.callbacks", json.dumps([callback]), *more)]


def assert_ranks_agree(folder):
    first, second = (torch.load(folder / f"rank{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert results(folder / "run")["hardware"]["processes"] == 2


@pytest.fixture(scope="module")
def two_ranks(clip, tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_ranks")
    done = python(*recorded(clip, folder, "--trainer.devices", 2), fork=True)
    assert done.stdout.count("Run directory") == 1
    assert "warn" not in done.stderr.lower()
    return folder


def test_two_ranks_end_with_one_sketch_whose_errors_are_a_single_processs(two_ranks):
    assert_ranks_agree(two_ranks)
    assert results(two_ranks / "run")["data"]["counts"]["test"] == 3
    assert run("eval", "--checkpoint", two_ranks / "run/best.ckpt", "--run_dir", "eval") == 0
    assert errors(results("eval")) == pytest.approx(errors(results(two_ranks / "run")), rel=1e-5)


def test_sharing_the_work_learns_what_one_process_learns(two_ranks, trained):
    shared, alone = (lsketch.load(folder / "best.ckpt") for folder in (two_ranks / "run", trained.folder))
    assert torch.equal(shared.left.positions, alone.left.positions)
    # Adam magnifies rounding. In one process, other BLAS kernels move the first epoch's error by 3e-3.
    assert shared.info["history"][0] == pytest.approx(alone.info["history"][0], rel=1e-3)
    assert shared.info["history"][1] == pytest.approx(alone.info["history"][1], rel=1e-2)
    assert shared.info["history"] == pytest.approx(alone.info["history"], rel=5e-2)


def test_two_ranks_resume_during_refinement_to_the_same_sketch(two_ranks):
    python("train.py", "--run_dir", two_ranks / "halfway", "--resume", "--trainer.callbacks", "null", fork=True)
    assert same_sketches(two_ranks / "halfway/best.ckpt", two_ranks / "run/best.ckpt")


def test_two_nodes_through_torchrun(two_ranks, clip, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nnodes 2 --nproc-per-node 1 --master-addr 127.0.0.1 --master-port {port}"

    def node(rank):
        command = [*launch.split(), "--node-rank", rank, *recorded(clip, tmp_path)]
        return python(*command)

    with ThreadPoolExecutor(2) as pool:
        assert ["Results:" in done.stdout for done in pool.map(node, (0, 1))] == [True, False]
    assert_ranks_agree(tmp_path)
    assert errors(results(tmp_path / "run")) == pytest.approx(errors(results(two_ranks / "run")), rel=1e-2)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_two_ranks_resume_an_interrupted_run_of_every_format(version, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures" / version / "interrupted", tmp_path / "run")
    before = lsketch.load(folder / "last.ckpt").info["history"]
    python("train.py", "--run_dir", folder, "--resume", "--trainer.devices", 2, fork=True)
    after = lsketch.load(folder / "best.ckpt").info["history"]
    assert (len(after), after[:3]) == (5, before)
    assert results(folder)["hardware"]["processes"] == 2


def test_a_rank_that_fails_ends_the_one_that_waits_for_it(clip, tmp_path):
    failing = json.dumps([{"class_path": "tests.cli.recording.Failing", "init_args": {"rank": 0}}])
    args = train_args(clip, tmp_path / "run", "--trainer.devices", 2, "--trainer.callbacks", failing, config="quick")
    assert "this rank fails" in python("train.py", *args, status=1, fork=True).stderr  # once both have closed it
