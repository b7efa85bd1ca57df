"""The GPU path, on a pretend device. docs/scaling.md says what that proves."""

import json

import pytest
import torch

from tests.commands import errors, python, results, train_args
from tests.tiny_files import write_video

pytestmark = pytest.mark.skipif(torch.__version__ < "2.13", reason="the pretend device needs torch 2.13")


def test_training_every_solver_and_a_stream():
    done = python("-m", "pytest", "tests/pretend/scenarios.py", "-p", "no:cacheprovider", "--tb=short", fork=True)
    assert "passed" in done.stdout
    assert "skipped" not in done.stdout


def test_two_ranks_that_sum_in_different_orders_end_bitwise_alike_and_resume(tmp_path):
    clip, program = write_video(tmp_path / "clip.mkv", frames=15), ["-m", "tests.pretend.scenarios"]
    callback = json.dumps([{"class_path": "tests.cli.recording.Recording", "init_args": {"folder": str(tmp_path)}}])
    more = ["--trainer.devices", 2, "--trainer.callbacks", callback, "--baselines", "[classical]"]
    python(*program, *train_args(clip, tmp_path / "run", *more), fork=True)
    torch.testing.assert_close(*(torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1)), rtol=0, atol=0)
    alone = ["--trainer.callbacks", "null", "--trainer.devices", 1]
    python(*program, "--run_dir", tmp_path / "halfway", "--resume", *alone, fork=True)
    assert errors(results(tmp_path / "halfway")) == pytest.approx(errors(results(tmp_path / "run")), rel=0.1)
