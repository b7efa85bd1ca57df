"""The commands' choice of solver, and the comparison with what users would otherwise run."""

import math

import numpy as np
import pytest

import lsketch
from tests.commands import errors, results, run, train
from tests.dense_answers import optimum, rebuilt, related


@pytest.fixture(scope="module")
def ordered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ordered")
    np.save(folder / "stack.npy", related(15, 60, 40))
    train(folder / "stack.npy", folder / "run", "--data.split=ordered", "--baselines=[pooled]", config="matrices_lra")
    return folder


def test_methods_stay_the_papers_and_solvers_have_their_own_key(ordered):
    record, model = results(ordered / "run"), lsketch.load(ordered / "run/best.ckpt")
    solvers, tests = record["solvers"], related(15, 60, 40)[12:]
    entries = solvers["contenders"]
    assert list(entries) == ["two_level", "sketch", "randomized_svd", "warm_start"]
    for name in ("two_level", "sketch"):
        excesses = [np.linalg.norm(A - rebuilt(model.svd(A, solver=name))) - optimum(A, 3) for A in tests]
        expected = np.mean(100 * np.array(excesses) / np.linalg.norm(tests, 2, axis=(1, 2)))
        assert entries[name]["error"] == pytest.approx(expected, rel=1e-5)
    assert errors(record)["learned"] == entries["sketch"]["error"] < errors(record)["pooled"]
    for name in ("randomized_svd", "warm_start"):
        saved = entries[name]["solve_seconds"] - entries["two_level"]["solve_seconds"]
        assert entries[name]["break_even"] == (math.ceil(solvers["train_seconds"] / saved) if saved > 0 else None)
        assert entries[name]["error"] < 3 * entries["two_level"]["error"]
        for file in ("report.html", "results.md"):
            assert f"Against {name}, training" in (ordered / "run" / file).read_text(encoding="utf-8")


def test_a_random_split_has_no_warm_start_and_the_table_is_printed(trained):
    assert "warm_start" not in results(trained.folder)["solvers"]["contenders"]
    assert "randomized_svd (width" in trained.stdout


def test_the_solver_option_reaches_apply_and_leaves_evals_methods_alone(ordered, refused):
    best, stack = ordered / "run/best.ckpt", ordered / "stack.npy"
    for out, flags, solver in (("default", [], "two_level"), ("paper", ["--solver", "sketch"], "sketch")):
        assert run("apply", best, stack, "--out", out, *flags) == 0
        (file,) = ordered.cwd().glob(f"{out}/00000-*.npz")
        np.testing.assert_allclose(np.load(file)["s"], lsketch.load(best).svd(np.load(stack)[0], solver=solver)[1])
    assert run("eval", "--checkpoint", best, "--solver", "two_level", "--run_dir", "eval") == 0
    assert errors(results("eval")) == pytest.approx(errors(results(ordered / "run")))
    assert "twice" in refused("eval", "--checkpoint", best, "--solver", "two_level", "--passes", 1)
