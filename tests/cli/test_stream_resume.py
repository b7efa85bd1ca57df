import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from lsketch import Stream
from tests.commands import contents, python, run
from tests.tiny_files import drifting_matrices

STACK = np.float32(drifting_matrices(8, 60, 40))


def command(folder, *more):
    folder = Path(folder).absolute()
    return ["stream", Path("stack.npy").absolute(), "--rank", 3, "--out", folder, *more]


def reconstructing(folder, *more):
    return command(folder, "--reconstruct", Path(folder, "back.npy").absolute(), *more)


@pytest.fixture
def unbroken():
    np.save("stack.npy", STACK)
    assert run(*reconstructing("unbroken")) == 0
    return contents(Path("unbroken"))


def interrupt(args, after=4):
    svd = Stream.svd

    def interrupting(stream, *args, **options):
        if stream.count == after:
            raise KeyboardInterrupt
        return svd(stream, *args, **options)

    with mock.patch.object(Stream, "svd", interrupting):
        assert run(*args) == 130


@pytest.mark.parametrize(
    ("name", "stage", "status"),
    [
        ("SIGINT", "lsketch.cli.stream._solve 5", 130),
        ("SIGTERM", "lsketch.cli.stream_run.append_line 5", 143),
        ("SIGKILL", "lsketch.cli.stream_run.append_line 5", -9),
        ("SIGKILL", "lsketch.formats.labelled.store 1", -9),
    ],
)
def test_a_signalled_run_ends_as_an_unbroken_one(name, stage, status, unbroken):
    python("-m", "tests.cli.signalled", name, *stage.split(), *reconstructing("out"), status=status, fork=True)
    assert not Path("out/back.npy").exists()
    assert run(*reconstructing("out", "--resume")) == 0
    assert contents(Path("out")) == unbroken


def test_only_what_follows_the_saved_state_is_solved_again(unbroken, capsys):
    interrupt(reconstructing("out"), after=3)
    assert "--resume" in capsys.readouterr().err
    with mock.patch.object(Stream, "save"):  # as after a kill
        interrupt(reconstructing("out", "--resume"), after=6)
    with open("out/index.csv", "a") as index:
        index.write("6,stack-0")
    with mock.patch.object(Stream, "svd", autospec=True, side_effect=Stream.svd) as svd:
        assert run("stream", "--resume", "stack.npy", "--out", "out") == 0  # with the options that it had
    assert svd.call_count == 5
    assert contents(Path("out")) == unbroken


@pytest.mark.parametrize("room", [1000, 20_000], ids=["for the factors", "for the reconstruction"])
def test_a_run_goes_on_after_a_full_disk(room, unbroken, refused, full_disk):
    with full_disk(room):
        assert "--resume" in refused(*reconstructing("out"), status=1)
    assert run(*reconstructing("out", "--resume")) == 0
    assert contents(Path("out")) == unbroken


def test_changed_options_or_data_are_refused(unbroken, refused):
    interrupt(command("out"))
    before = contents(Path("out"))
    assert "--resume" in refused(*command("out"))
    assert "--seed was 0 and is now 1" in refused(*command("out", "--resume", "--seed", 1))
    assert "--data.fill" in refused(*command("out", "--resume", "--data.fill", 0))
    assert "--data.kind" in refused(*command("out", "--resume", "--data.kind", "hyper"))
    assert "--rank" in refused(*command("unbroken", "--resume", "--rank", 2))
    np.save("stack.npy", np.concatenate([STACK[:-1], STACK[:1]]))
    assert "data is not" in refused(*command("out", "--resume"))
    assert contents(Path("out")) == before
    np.save("stack.npy", STACK)
    next(Path("out").glob("00001*")).unlink()
    assert "are gone" in refused(*command("out", "--resume"))


def test_resume_starts_a_new_run_and_adds_a_reconstruction_to_a_finished_one(unbroken):
    assert run(*command("out", "--resume")) == 0
    with mock.patch.object(Stream, "svd", side_effect=AssertionError):
        for _ in range(2):
            assert run(*reconstructing("out", "--resume")) == 0
    assert contents(Path("out")) == unbroken


def test_earlier_results_survive_until_the_new_ones_are_whole(unbroken, refused):
    np.save("bad.npy", np.concatenate([STACK, np.full((1, 60, 40), np.nan)]))
    assert run("stream", "bad.npy", "--data.fill", 0, "--out", "out", "--reconstruct", "out/back.npy") == 0
    before = contents(Path("out"))
    assert "untouched" in refused("stream", "bad.npy", "--out", "out", "--reconstruct", "out/back.npy", "--overwrite")
    interrupt(reconstructing("out", "--overwrite"))
    assert before.items() <= contents(Path("out")).items()
    assert run(*reconstructing("out", "--resume")) == 0
    assert contents(Path("out")) == unbroken


def test_pca_in_the_same_folder_leaves_an_unfinished_run_alone(unbroken, refused):
    np.save("other.npy", STACK[:3])
    assert run("stream", "other.npy", "--out", "out") == 0
    interrupt(reconstructing("out", "--overwrite"))
    assert ".unfinished" in refused("stream", "other.npy", "--out", "out", "--resume")
    assert run("pca", "other.npy", "--rank", 2, "--out", "out") == 0
    assert run(*reconstructing("out", "--resume")) == 0
    assert contents(Path("out")).items() > unbroken.items()


def test_a_run_that_died_while_replacing_results_is_completed(unbroken):
    shutil.copy("stack.npy", "other.npy")
    assert run("stream", "other.npy", "--out", "out") == 0
    replace = os.replace

    def dying(source, target):
        if Path(target).match("out/00004-*"):
            raise KeyboardInterrupt
        replace(source, target)

    with mock.patch("os.replace", dying):
        assert run(*reconstructing("out", "--overwrite")) == 130
    assert not Path("out/index.csv").exists()
    assert run(*reconstructing("out", "--resume")) == 0
    assert contents(Path("out")) == unbroken
