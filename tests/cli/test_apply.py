import csv
from pathlib import Path

import numpy as np
import pytest

import lsketch
from tests.commands import contents, run, train
from tests.dense_answers import best_in_row_space, decaying, dense, optimum, rebuilt
from tests.tiny_files import drifting_frames, write_matrix_folder, write_reviews, write_video


def solutions(folder):
    with open(Path(folder, "index.csv"), encoding="utf-8") as stream:
        return {row["name"]: dict(np.load(Path(folder, row["file"]))) for row in csv.DictReader(stream)}


def test_factors_are_in_the_inputs_own_scale(trained, clip, capsys):
    assert run("apply", trained.best, clip, "--out", "out", "--solver", "sketch") == 0
    S = dense(lsketch.load(trained.best).left)
    for frame, solution in zip(drifting_frames(15), solutions("out").values(), strict=True):
        A = frame.reshape(24, -1).T.astype(float)
        np.testing.assert_allclose(rebuilt(solution.values()), best_in_row_space(A, S @ A, 3), atol=0.01)
    printed = capsys.readouterr().err
    assert "15/15" in printed
    assert "no longer saves time" not in printed


def test_clusters_have_centres_in_the_inputs_own_scale(trained, clip):
    assert run("apply", "--task", "kmeans", "--clusters", 4, trained.best, clip, "--out", "out") == 0
    labels, centers = next(iter(solutions("out").values())).values()
    A = drifting_frames(15)[0].reshape(24, -1).T
    np.testing.assert_allclose(centers, [A[labels == label].mean(axis=0) for label in range(4)], rtol=1e-5)


def test_a_larger_clip_is_scaled_as_in_training(trained, clip, refused, tmp_path):
    other = write_video(tmp_path / "other.mkv", frames=2, width=64, height=48, seed=5)
    assert "--data.width 32 --data.height 24" in refused("apply", trained.best, other, "--out", "out")
    train(clip, "run", "--data.width", 32, "--baselines", "[]")
    assert run("apply", "run/best.ckpt", other, "--out", "out") == 0
    assert [solution["U"].shape for solution in solutions("out").values()] == [(96, 3)] * 2


@pytest.mark.parametrize("named", [[], ["--passes", 2], ["--solver", "sketch"]], ids=str)
def test_unfamiliar_matrices_are_checked_unless_the_solving_is_named(named, trained, capsys):
    model = lsketch.load(trained.best)
    stack = np.array([decaying(np.random.default_rng(seed), *model.shape) for seed in range(3)])
    np.save("other.npy", stack)
    assert run("apply", trained.best, "other.npy", "--out", "out", *named) == 0
    for A, solution in zip(stack, solutions("out").values(), strict=True):
        if named:
            fixed = model.svd(A, passes=2, solver="sketch" if "--solver" in named else None)
            np.testing.assert_allclose(rebuilt(solution.values()), rebuilt(fixed), atol=1e-5)
        else:
            assert np.linalg.norm(A - rebuilt(solution.values())) ** 2 < 1.01 * optimum(A, 3) ** 2
    assert ("no longer saves time" in capsys.readouterr().err) == (not named)


def test_new_reviews_get_the_stored_vocabulary(tmp_path):
    reviews = write_reviews(tmp_path / "reviews.json")
    train(reviews, "run", "--data.documents", 30, "--baselines", "[]", config="yelp_lra")
    one_shop = [line for line in reviews.read_text().splitlines() if '"shop3"' in line]
    (tmp_path / "one.json").write_text("\n".join(one_shop) + "\n")
    for source, out in ((reviews, "all"), ("one.json", "one")):
        assert run("apply", "run/best.ckpt", source, "--out", out) == 0
    np.testing.assert_allclose(solutions("one")["shop3"]["U"], solutions("all")["shop3"]["U"], atol=1e-6)


@pytest.fixture
def folder(tmp_path):
    return write_matrix_folder(tmp_path / "matrices", count=3, rows=96)


def test_an_accuracy_holds_on_matrices_unlike_the_training_data(trained, tmp_path, capsys):
    rng = np.random.default_rng(0)
    stack = np.float32([decaying(rng, 96, 24, decay=0.95) for _ in range(3)])
    np.save(tmp_path / "unlike.npy", stack)
    assert run("apply", trained.best, "unlike.npy", "--out", "out", "--solver", "sketch", "--accuracy", 0.001) == 0
    for A, solution in zip(np.float64(stack), solutions("out").values(), strict=True):
        assert np.linalg.norm(A - rebuilt(solution.values())) ** 2 <= 1.003 * optimum(A, 3) ** 2
    assert "warning" not in capsys.readouterr().err.lower()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--accuracy", 0], "above 0"),
        (["--accuracy", 0.01, "--task", "kmeans"], "--task kmeans"),
        (["--accuracy", 0.01, "--passes", 3], "passes=3"),
        (["--accuracy", 0.01, "--guard", "mixed"], "guard='mixed'"),
    ],
)
def test_an_accuracy_that_cannot_apply_is_refused_before_writing(trained, folder, refused, tmp_path, options, cause):
    assert cause in refused("apply", trained.best, folder, "--out", "out", *options)
    assert not (tmp_path / "out").exists()


def test_earlier_results_are_replaced_only_when_asked(trained, clip, folder, refused, tmp_path):
    assert run("apply", trained.best, clip, "--out", "out") == 0
    (tmp_path / "out/mine.txt").write_text("keep")
    before = contents(tmp_path / "out")
    assert "--overwrite" in refused("apply", trained.best, folder, "--out", "out")
    assert contents(tmp_path / "out") == before
    assert run("apply", trained.best, "--overwrite", folder, "--out", "out") == 0
    assert sorted(path.suffix for path in contents(tmp_path / "out")) == [".csv", ".npz", ".npz", ".npz", ".txt"]


def test_a_file_name_stays_text_in_the_index(trained, folder):
    (folder / "matrix0.npy").rename(folder / "=1+1,é.npy")
    assert run("apply", trained.best, folder, "--out", "out") == 0
    assert "'=1+1,é" in solutions("out")


def test_a_nan_is_named_before_anything_is_written(trained, folder, refused, tmp_path):
    np.save(folder / "matrix2.npy", np.full((96, 24), np.nan, np.float32))
    assert "matrix2 of" in refused("apply", trained.best, folder, "--out", "out")
    assert "--out DIR" in refused("apply", trained.best, folder)
    assert not (tmp_path / "out").exists()


def test_a_single_table_keeps_the_empty_rows_that_a_sketch_has():
    stack = np.random.default_rng(0).random((4, 8, 6))
    lsketch.fit(stack, rank=2, fill=0, epochs=1).save("model.ckpt")
    rows = [",".join(map(str, row)) for row in stack[0]]
    Path("a.csv").write_text("\n".join([*rows[:3], ",,,,,", *rows[4:]]))
    assert run("apply", "model.ckpt", "a.csv", "--out", "out") == 0
    np.testing.assert_allclose(np.load("out/00000-a.npz")["U"][3], 0, atol=1e-6)
