from types import SimpleNamespace

import pytest

from tests.commands import python, run, train_args
from tests.tiny_files import write_video


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """15 frames, so that the three test frames do not divide between two processes."""
    return write_video(tmp_path_factory.mktemp("clip") / "clip.mkv", frames=15)


@pytest.fixture(scope="session")
def trained(clip, tmp_path_factory):
    """A run of train.py in a process of its own, with W&B offline. Tests must leave its folder as it is."""
    folder = tmp_path_factory.mktemp("trained") / "run"
    done = python("train.py", *train_args(clip, folder, "--wandb.mode", "auto"), fork=True)
    return SimpleNamespace(folder=folder, best=folder / "best.ckpt", stdout=done.stdout, stderr=done.stderr)


@pytest.fixture
def refused(capsys):
    """Runs a command that must fail with a short error, and returns that."""

    def check(*args, status=2):
        capsys.readouterr()
        assert run(*args) == status
        message = capsys.readouterr().err.rpartition("error: ")[2]
        assert 0 < len(message) < 600
        assert "Traceback" not in message
        return message

    return check
