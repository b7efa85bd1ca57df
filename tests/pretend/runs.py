"""What the pretend device and real CUDA are both put through. Nothing here needs a video decoder or W&B."""

import json

import numpy as np
import pytest
import torch

from tests.commands import errors, python, results, train_args
from tests.dense_answers import related

CASES = ["tests/pretend/scenarios.py", "tests/pretend/batches.py"]


def write_matrices(folder):
    np.save(folder / "matrices.npy", np.float32(related(15)))
    return folder / "matrices.npy"


def assert_two_ranks_end_alike_and_resume(folder, fork):
    program = ["-m", "tests.pretend.scenarios"]
    callback = json.dumps([{"class_path": "tests.cli.recording.Recording", "init_args": {"folder": str(folder)}}])
    more = ["--trainer.devices", 2, "--trainer.callbacks", callback, "--baselines", "[classical]"]
    python(*program, *train_args(write_matrices(folder), folder / "run", *more, config="matrices_lra"), fork=fork)
    states = [torch.load(folder / f"rank{rank}.pt", map_location="cpu") for rank in (0, 1)]
    tensors = [{name: value for name, value in state.items() if torch.is_tensor(value)} for state in states]
    torch.testing.assert_close(*tensors, rtol=0, atol=0)
    alone = ["--trainer.callbacks", "null", "--trainer.devices", 1]
    python(*program, "--run_dir", folder / "halfway", "--resume", *alone, fork=fork)
    assert errors(results(folder / "halfway")) == pytest.approx(errors(results(folder / "run")), rel=0.1)
