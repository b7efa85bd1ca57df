"""Two commands with one --out, --run_dir or --reconstruct."""

import errno
import os
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from lsketch.cli import pca, stream, train
from lsketch.formats import writing
from tests.commands import contents, python, run, same_sketches, train_args
from tests.tiny_files import drifting_matrices

pytestmark = pytest.mark.usefixtures("no_report")

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it cannot lock a folder")


@pytest.fixture(autouse=True)
def _stack():
    np.save("stack.npy", np.float32(drifting_matrices(4, 30, 20)))


def command(name, folder, *more, rank=3):
    return [name, Path("stack.npy").absolute(), "--rank", rank, "--out", Path(folder).absolute(), *more]


def beside(args, status):
    return python("-m", "lsketch", *args, status=status, fork=True).stderr


def before_call(module, function, number, action):
    """A patch that acts before the call with this number."""
    real = getattr(module, function)

    def act_and_call(*args):
        if spy.call_count == number:
            action()
        return real(*args)

    return mock.patch.object(module, function, spy := mock.Mock(side_effect=act_and_call))


@pytest.mark.parametrize("replaces", [False, True])
@pytest.mark.parametrize(
    ("name", "step", "flag"),
    [
        ("stream", (stream, "_solve", 2), "--resume"),
        ("stream", (stream, "_solve", 2), "--overwrite"),
        ("pca", (pca, "render", 1), "--overwrite"),
    ],
)
def test_a_second_command_is_refused_and_the_first_ends_as_if_alone(name, step, flag, replaces):
    assert run(*command(name, "alone")) == 0
    if replaces:
        assert run(*command(name, "out", rank=2)) == 0
    refusals = []
    with before_call(*step, lambda: refusals.append(beside(command(name, "out", flag), status=2))):
        assert run(*command(name, "out", "--overwrite")) == 0
    assert "Another lsketch command is writing" in refusals[0]
    assert contents(Path("out")) == contents(Path("alone"))


@pytest.mark.parametrize(("name", "step"), [("stream", (stream, "_solve", 1)), ("pca", (pca, "read_input", 1))])
def test_results_that_appear_in_a_new_folder_meanwhile_are_not_replaced(name, step, capsys):
    others = {}

    def overtake():
        beside(command(name, "out", rank=2), status=0)
        others.update(contents(Path("out")))

    with before_call(*step, overtake):
        assert run(*command(name, "out")) == 2
    assert "has just written" in capsys.readouterr().err
    assert contents(Path("out")) == others


@pytest.mark.parametrize("name", ["stream", "pca"])
def test_a_file_that_is_being_reconstructed_is_left_to_its_command(name):
    file = Path("back/stack.npy").absolute()
    refusals = []

    def compete():
        refusals.append(beside(command(name, "other", "--reconstruct", file, rank=2), status=2))

    assert run(*command(name, "alone", "--reconstruct", "expected/stack.npy")) == 0
    with before_call(writing, "atomic_path", 1, compete):
        assert run(*command(name, "out", "--reconstruct", file)) == 0
    assert "Choose another --reconstruct" in refusals[0]
    assert contents(file.parent) == contents(Path("expected"))


@pytest.mark.parametrize(("name", "step"), [("stream", (stream, "_solve", 1)), ("pca", (pca, "read_input", 1))])
def test_a_file_that_appears_meanwhile_is_not_replaced_by_the_reconstruction(name, step, capsys):
    file = Path("back/stack.npy")
    file.parent.mkdir()
    with before_call(*step, lambda: file.write_text("someone's")):
        assert run(*command(name, "out", "--reconstruct", file)) == 2
    assert "exists. Add --overwrite" in capsys.readouterr().err
    assert [each.read_text() for each in file.parent.iterdir()] == ["someone's"]


def test_resuming_does_not_replace_a_file_that_the_run_never_wrote(capsys):
    file = Path("back/stack.npy")
    file.parent.mkdir()
    with before_call(writing, "atomic_path", 1, mock.Mock(side_effect=KeyboardInterrupt)):
        assert run(*command("stream", "out", "--reconstruct", file)) == 130
    file.write_text("someone's")
    assert run(*command("stream", "out", "--resume")) == 2
    assert "exists. Add --overwrite" in capsys.readouterr().err
    assert file.read_text() == "someone's"
    assert run(*command("stream", "out", "--resume", "--overwrite")) == 0
    assert np.load(file).shape == (4, 30, 20)


def test_a_file_system_without_locks_is_written_to():
    with mock.patch("fcntl.flock", side_effect=OSError(errno.ENOLCK, "No locks available")):
        assert run(*command("stream", "out")) == 0
    assert Path("out/index.csv").exists()


def test_a_lock_is_taken_on_a_writable_file_as_nfs_requires():
    import fcntl

    modes = []
    with mock.patch("fcntl.flock", lambda file, _: modes.append(fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE)):
        assert run(*command("stream", "out", "--reconstruct", "back/stack.npy")) == 0
    assert set(modes) == {os.O_RDWR}


@pytest.mark.parametrize("more", [["--seed", 1], ["--resume"]])
def test_a_second_run_in_a_live_runs_folder_is_refused(more, clip, trained):
    args = train_args(clip, Path("run").absolute())
    refusals = []
    with before_call(train, "_train", 1, lambda: refusals.append(beside(["train", *args, *more], status=2))):
        assert run("train", *args, "--baselines", "[]") == 0
    assert "Another lsketch command is writing" in refusals[0]
    assert "--run_dir" in refusals[0]
    assert same_sketches(Path("run/best.ckpt"), trained.best)


def test_a_run_that_appears_while_the_data_is_read_is_left_alone(clip, capsys):
    args = train_args(clip, Path("run").absolute(), "--baselines", "[]")
    others = {}

    def overtake():
        beside(["train", *args, "--seed", 1], status=0)
        others.update(contents(Path("run")))

    with before_call(train, "announce", 1, overtake):
        assert run("train", *args) == 2
    assert "already holds a run" in capsys.readouterr().err
    assert contents(Path("run")) == others
