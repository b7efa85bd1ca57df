"""Running the commands on tiny inputs, in this process or in a new one."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch

import lsketch
from lsketch.cli.main import main
from tests.forked import run_forked

ROOT = Path(__file__).resolve().parents[1]
TINY = ["--model.rank", 3, "--model.sketch_size", 6, "--model.steps_per_epoch", 2, "--trainer.max_epochs", 4]
TINY += ["--model.coarse_size", 12, "--trainer.accelerator", "cpu", "--wandb.mode", "disabled"]


def run(*args):
    return main([str(arg) for arg in args])


def train_args(data, folder, *more, config="friends_lra"):
    path = ["--data.path", data] if data else []
    return [str(arg) for arg in ("--config", config, *path, "--run_dir", folder, *TINY, *more)]


def train(data, folder, *more, config="friends_lra"):
    assert run("train", *train_args(data, folder, *more, config=config)) == 0
    return results(folder)


def python(*args, status=0, executable=sys.executable, cwd=ROOT, fork=False, env=None):
    command = [str(arg) for arg in (executable, *args)]
    run = run_forked if fork else partial(subprocess.run, capture_output=True, text=True)
    done = run(command, cwd=cwd, env=env, timeout=240)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())


def errors(record):
    return {name: method["error"] for name, method in record["methods"].items()}


def same_sketches(first, second):
    """Whether two models, or checkpoint files, have exactly the same sketches."""
    a, b = (vars((lsketch.load(model) if isinstance(model, Path) else model).sketches) for model in (first, second))
    return all(a[name] is b[name] or torch.equal(a[name].to_dense(), b[name].to_dense()) for name in a)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def pca(source, *more, rank=2):
    assert run("pca", source, "--rank", rank, "--out", "out", "--overwrite", *more) == 0
    return dict(np.load("out/pca.npz"))


def assert_decomposes(results, samples):
    """That `pca`'s results are those of exactly these samples, in this order and shape."""
    rank = len(results["modes"])
    np.testing.assert_allclose(results["mean"], samples.mean(axis=0), rtol=1e-6, atol=1e-5)
    assert results["mean"].shape == samples.shape[1:]
    U, s, _ = np.linalg.svd((samples - samples.mean(axis=0)).reshape(len(samples), -1), full_matrices=False)
    np.testing.assert_allclose(abs(results["scores"]), abs(U * s)[:, :rank], atol=2e-3 * s[0])
