import errno
import os
import shutil
import signal
from unittest import mock

import pytest

import lsketch
from lsketch.placement import methods
from tests.commands import errors, python, results, run, same_sketches, train, train_args
from tests.tiny_files import write_video

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    """Even building the figures takes longer than resuming."""
    monkeypatch.setattr("lsketch.cli.output.run_pictures", lambda *args: {})


def assert_same_run(folder, unbroken):
    assert same_sketches(folder / "best.ckpt", unbroken / "best.ckpt")
    assert errors(results(folder)) == errors(results(unbroken))
    assert lsketch.load(folder / "best.ckpt").info["history"] == lsketch.load(unbroken / "best.ckpt").info["history"]
    assert not list(folder.rglob("*.partial"))


def test_a_run_killed_at_any_write_resumes_to_the_same_end_and_repeats_no_search(clip, tmp_path):
    """A copy of the folder just before each rename is what `kill -9` would leave."""
    unbroken, copies, replace = tmp_path / "run", [], os.replace

    def copy_then_replace(source, target):
        if str(target).startswith(str(unbroken)):
            copies.append(shutil.copytree(unbroken, tmp_path / f"killed{len(copies)}"))
        replace(source, target)

    with mock.patch("os.replace", copy_then_replace):
        train(clip, unbroken, "--baselines", "[ivy19,classical]")
    searches = []
    for folder in copies:
        with mock.patch.object(methods, "greedy_placement", wraps=methods.greedy_placement) as greedy:
            train(clip, folder, "--resume", "--baselines", "[ivy19,classical]")
        searches.append(greedy.call_count)
        assert_same_run(folder, unbroken)
    assert len(copies) > 15
    assert searches == [2, 2, 1] + [0] * (len(copies) - 3)  # before config.yaml, S and R are on disk; then never


@pytest.mark.parametrize(
    ("name", "stage", "status"),
    [
        ("SIGINT", "lsketch.training.refinement.refine 3", 130),
        ("SIGTERM", "lsketch.placement.methods.greedy_placement 2", 143),
        ("SIGKILL", "os.fsync 9", -signal.SIGKILL),
    ],
)
def test_a_signal_ends_the_run_non_zero_and_resume_finishes_it(name, stage, status, trained, clip, tmp_path):
    folder = tmp_path / "runs/friends_lra-1"
    done = python(
        "-m", "tests.cli.signalled", name, *stage.split(), *train_args(clip, folder), status=status, fork=True
    )
    assert "Traceback" not in done.stderr
    assert name == "SIGKILL" or "--resume" in done.stderr
    assert not (folder / "results.json").exists()
    assert run("train", "--resume") == 0
    assert_same_run(folder, trained.folder)


def test_a_full_disk_is_reported_and_leaves_a_run_that_resumes(trained, clip, refused, tmp_path):
    full = OSError(errno.ENOSPC, "No space left on device")
    with mock.patch("os.fsync", side_effect=[None] * 7 + [full]):
        assert "No space left" in refused("train", *train_args(clip, "run"), status=1)
    assert len(lsketch.load("run/last.ckpt").info["history"]) == 2
    assert run("train", "--run_dir", "run", "--resume") == 0
    assert_same_run(tmp_path / "run", trained.folder)


def test_resume_refuses_changed_data_and_needs_a_run(refused, tmp_path):
    assert "no run to resume" in refused("train", "--config", "friends_lra", "--resume")
    train(write_video(tmp_path / "clip.mkv"), "run", "--baselines", "[]")
    write_video(tmp_path / "clip.mkv", seed=1)
    assert "data has changed" in refused("train", "--run_dir", "run", "--resume")
