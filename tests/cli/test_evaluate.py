import csv
import shutil

import numpy as np
import pytest

import lsketch
from lsketch.experiment.methods import BUILT_IN
from tests.commands import contents, errors, python, results, run, train
from tests.tiny_files import drifting_matrices, write_video


def evaluate(checkpoint, *options):
    assert run("eval", "--checkpoint", checkpoint, "--run_dir", "eval", "--wandb.mode", "disabled", *options) == 0
    return results("eval")


def test_a_new_process_reproduces_the_runs_errors(trained, tmp_path):
    before = contents(trained.folder)
    done = python("eval.py", "--checkpoint", trained.best, "--run_dir", tmp_path, fork=True)
    assert errors(results(tmp_path)) == pytest.approx(errors(results(trained.folder)), rel=1e-6)
    assert done.stderr == ""
    assert contents(trained.folder) == before


def test_evaluating_into_the_run_directory_overwrites_nothing(trained, tmp_path):
    folder = shutil.copytree(trained.folder, tmp_path / "run", symlinks=True)
    before = contents(folder)
    assert run("eval", "--checkpoint", folder / "best.ckpt", "--run_dir", folder, "--passes", 4) == 0
    assert contents(folder).items() >= before.items()
    assert errors(results(folder / "eval"))["learned"] < errors(results(folder))["learned"]


@pytest.mark.parametrize("options", [{"passes": 1, "guard": "check"}, {"guard": "mixed"}, {"task": "kmeans"}])
def test_flags_choose_the_solver(trained, options):
    record = evaluate(trained.best, *(f"--{key}={value}" for key, value in options.items()))
    assert record["solver"].items() >= options.items()
    assert errors(record)["learned"] != errors(results(trained.folder))["learned"]


def test_every_baseline_can_be_built_afterwards(trained):
    error = errors(evaluate(trained.best, "--baselines", f"[{','.join(BUILT_IN)}]"))
    assert list(error) == ["learned", *BUILT_IN]
    assert len(set(error.values())) == len(error)
    assert error["ivy19"] == pytest.approx(errors(results(trained.folder))["ivy19"])
    assert max(error["dense_pca"], error["one_shot"], error["greedy"], error["inner_product"]) < error["classical"]


def test_the_papers_grid_is_written_as_markdown_and_csv(tmp_path):
    np.save("=stack.npy", drifting_matrices(6, 70, 64))
    train("=stack.npy", "run", "--baselines", "[classical]", "--model.sides", "left", config="matrices_lra")
    grid = evaluate("run/best.ckpt", "--grid")["grid"]
    rows = list(csv.DictReader((tmp_path / "eval/results.csv").read_text().splitlines()))
    assert [(row["rank"], row["sketch_size"]) for row in rows] == [("20", "40")] * 2 + [("30", "60")] * 2
    assert [float(row["error"]) for row in rows] == [error for record in grid for error in errors(record).values()]
    assert not rows[0]["data"].startswith("=")
    assert f"| learned | {errors(grid[1])['learned']:.4f} |" in (tmp_path / "eval/results.md").read_text()


def test_new_data_is_tested_whole(trained, tmp_path):
    record = evaluate(trained.best, "--data.path", write_video(tmp_path / "other.mkv", seed=5))
    assert record["data"]["counts"]["test"] == 12


def test_a_moved_copy_of_the_training_data_keeps_its_test_part(trained, clip):
    record = evaluate(trained.best, "--data.path", shutil.copy(clip, "moved.mkv"))
    assert errors(record) == pytest.approx(errors(results(trained.folder)))


def test_a_model_fitted_from_memory_needs_data(refused):
    np.save("stack.npy", drifting_matrices())
    lsketch.fit(drifting_matrices(), rank=3, epochs=2).save("model.ckpt")
    assert "--data.path" in refused("eval", "--checkpoint", "model.ckpt")
    error = errors(evaluate("model.ckpt", "--data.path", "stack.npy"))
    assert error["learned"] < error["classical"]
    options = ["--checkpoint", "model.ckpt", "--data.path", "stack.npy", "--baselines", "[ivy19]"]
    assert "fitted from memory" in refused("eval", *options)


def test_bad_input_gets_a_short_error(trained, refused):
    np.save("small.npy", np.ones((3, 5, 4)))
    assert "(5, 4)" in refused("eval", "--checkpoint", trained.best, "--data.path", "small.npy")
    assert "does not exist" in refused("eval", "--checkpoint", trained.best, "--data.path", "missing.mp4")
    assert "does not exist" in refused("eval", "--checkpoint", "missing.ckpt")
    assert "best.ckpt" in refused("eval", "--checkpoint", trained.folder)
    assert "RANK:SKETCH_SIZE" in refused("eval", "--checkpoint", trained.best, "--grid", "3x6")
    assert "--checkpoint" in refused("eval")
