"""`lsketch grid`, and the methods that a researcher brings to it."""

import csv
import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
import yaml

import lsketch
from lsketch.cli import grid
from lsketch.cli.config_file import find_config, read_config
from lsketch.cli.run_config import RunConfig
from lsketch.experiment import comparison
from tests.commands import errors, python, results, run, same_sketches, train, train_args
from tests.dense_answers import optimum, proxy, related, truncated

pytestmark = pytest.mark.usefixtures("no_report")

HALVED = {"name": "halved", "class_path": "tests.own_parts.Halved", "init_args": {"share": 0.25}}
BANDS = {"name": "bands", "search": {"method": {"class_path": "tests.own_parts.Bands"}}}
MATRICES = 7 * related(12)


def write_grid(**changes):
    np.save("a.npy", MATRICES)
    config = {
        "datasets": {
            "first. set": {"path": str(Path("a.npy").absolute())},
            "spiked": {"kind": "spiked", "count": 8, "rows": 24, "columns": 16, "sizes": ["2:4"]},
        },
        "sizes": ["2:4", "3:6"],
        "baselines": ["ivy19", HALVED],
        "model": {"steps_per_epoch": 1, "sides": "left"},
        "search": {"core": False, "coarse": False},
        "trainer": {"max_epochs": 1, "accelerator": "cpu"},
        "wandb": {"mode": "disabled"},
    }
    Path("grid.yaml").write_text(yaml.safe_dump(config | changes, sort_keys=False))
    return ["grid", "--config", Path("grid.yaml").absolute(), "--run_dir", Path("out").absolute()]


def cells():
    return list(csv.DictReader(Path("out/table.csv").read_text().splitlines()))


def test_a_grid_does_only_what_is_missing_and_ends_with_the_table(capsys):
    args = write_grid(trials=2)
    labels = []
    real = comparison.train_sketch

    def stopping(*given, **options):
        labels.append(options["label"])
        if len(labels) == 5:
            raise KeyboardInterrupt
        return real(*given, **options)

    with mock.patch.object(comparison, "train_sketch", stopping):
        assert run(*args) == 130
        assert "The same command goes on" in capsys.readouterr().err
        first = Path("out/first-set-k2-m4/results.json").stat().st_mtime_ns
        assert run(*args) == run(*args) == 0
    each = ["learned-trial2", "ivy19", "ivy19-trial2"]
    assert labels == [*each, *each[:2], *each[1:], *each]
    assert Path("out/first-set-k2-m4/results.json").stat().st_mtime_ns == first
    columns = [("first. set", "2", "4"), ("first. set", "3", "6"), ("spiked", "2", "4")]
    expected = [(*column, method, "2") for column in columns for method in ("learned", "ivy19", "halved")]
    assert [tuple(map(cell.get, ("data", "rank", "sketch_size", "method", "trials"))) for cell in cells()] == expected
    assert "\nhalved & " in Path("out/table.tex").read_text()

    with mock.patch.object(comparison, "train_sketch", side_effect=AssertionError):
        assert run(*args, "--baselines", "[ivy19,tucker]") == 0
    assert {cell["method"] for cell in cells()} == {"learned", "ivy19", "tucker"}


OWN = """
import lsketch, numpy, torch
class Mine(lsketch.Placement):
    def place(self, matrices, rank, size, rng):
        return numpy.eye(size, len(matrices[0]), {offset})
class Previous(lsketch.Baseline):
    last = None
    def svd(self, A, rank):
        U, s, Vt = torch.linalg.svd(A + {offset} if self.last is None else self.last, full_matrices=False)
        self.last = A
        return U[:, :rank], s[:rank], Vt[:rank]
"""


def test_a_grid_never_keeps_the_results_of_edited_code_or_files():
    placed = {"method": {"class_path": "edited.Mine"}}
    baselines = [{"name": "placed", "search": placed}, {"name": "previous", "class_path": "edited.Previous"}]
    baselines.append({"name": "file", "sketch": "S.npy"})
    args = write_grid(baselines=baselines, datasets={"a": {"path": "a.npy"}}, sizes=["2:4"], model={"nonzeros": 2})
    found = []
    for offset in (1, 20):
        Path("edited.py").write_text(OWN.format(offset=offset))
        sys.modules.pop("edited", None)
        np.save("S.npy", np.eye(4, 48, offset))
        assert run(*args) == 0
        found.append(results("out/a-k2-m4"))
    assert [name for name, error in errors(found[0]).items() if error == errors(found[1])[name]] == ["learned"]
    assert min(found[1]["methods"]["previous"]["matrix_errors"]) > 1e-3  # it never saw a test matrix twice
    assert found[1]["methods"]["file"]["stored"] == 4
    assert lsketch.load(next(Path("out/a-k2-m4/sketches").glob("placed*"))).left.shape == (4, 48)
    np.save("a.npy", MATRICES[::-1])
    assert run(*args) != 0
    sys.modules.pop("edited")


def test_two_processes_learn_any_pattern_through_a_grid():
    baselines = [BANDS, {"name": "dense", "model": {"nonzeros": "all"}}, "frequent_directions"]
    args = write_grid(baselines=baselines, sizes=["3:6"])
    python("-m", "lsketch", *args, "--trainer.devices", 2, "--trainer.max_epochs", 2, fork=True)
    shared = results("out/first-set-k3-m6")
    assert shared["hardware"]["processes"] == results("out/spiked-k2-m4")["hardware"]["processes"] == 2
    assert run(*args, "--run_dir", "alone", "--trainer.max_epochs", 2) == 0
    for name, method in results("alone/first-set-k3-m6")["methods"].items():
        assert shared["methods"][name]["matrix_errors"] == pytest.approx(method["matrix_errors"], rel=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sizes": [620]}, "in quotes"),
        ({"sizes": ["2:4", "2:4"]}, "no size twice"),
        ({"datasets": ["a"]}, "each name its data keys"),
        ({"datasets": {"good": {"path": "a.npy"}, "bad": {"path": "b.npy"}}}, "b.npy"),
        ({"datasets": {"bad": {"path": "a.npy", "colour": 1}}}, "data.colour"),
        ({"baselines": ["tuker"]}, "tuker"),
    ],
)
def test_a_wrong_grid_is_refused_before_any_run(changes, message, refused):
    assert message in refused(*write_grid(**changes))
    assert not Path("out").exists()


def test_the_packaged_grid_is_valid_and_train_points_to_grid(refused):
    runs = list(grid._runs(read_config(find_config("accuracy")), []))
    assert len(runs) == 7
    assert all(RunConfig(each.settings, [], []).values["data"]["split"] == "random" for each in runs[1:6:2])
    assert "lsketch grid" in refused("train", "--config", "accuracy")


def test_an_algorithm_and_any_stored_sketch_get_their_true_errors_and_costs(capsys):
    np.save("a.npy", MATRICES)
    S = np.random.default_rng(0).standard_normal((6, 48)) * (np.random.default_rng(1).random((6, 48)) < 0.3)
    np.save("dense.npy", S)
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(S))
    files = [{"name": name, "sketch": file} for name, file in {"dense": "dense.npy", "sparse": "sparse.npz"}.items()]
    given = json.dumps([HALVED, *files, "tucker", "learned_frequent_directions", "few_shot_sgd"])
    record = train("a.npy", "run", "--baselines", given, "--model.nonzeros", 2, config="matrices_lra")
    methods, tests = record["methods"], MATRICES[record["data"]["indices"]["test"]]

    def error(A, residual):
        return (residual - optimum(A, 3)) * 100 / np.linalg.norm(A, 2)

    expected = [error(A, np.linalg.norm(A - truncated(A, 3) / 4)) for A in tests]
    assert methods["halved"]["matrix_errors"] == pytest.approx(expected)
    for name in ("dense", "sparse"):
        assert methods[name]["error"] == pytest.approx(np.mean([error(A, proxy(A, S, 3) ** 0.5) for A in tests]), 1e-5)
    costs = {
        name: [each[key] for key in ("passes", "stored", "summary", "multiplications")]
        for name, each in methods.items()
    }
    assert costs["halved"] == [3, record["data"]["counts"]["train"], None, None]
    assert costs["learned"] == [2, 96, 180, 2]
    assert costs["dense"] == costs["sparse"]
    assert costs["sparse"][1] == np.count_nonzero(S)

    assert run("eval", "--checkpoint", "run/best.ckpt", "--run_dir", "plain") == 0
    assert "Left out halved" in capsys.readouterr().err
    assert errors(results("plain")).keys() == methods.keys() - {"halved"}
    assert run("eval", "--checkpoint", "run/best.ckpt", "--run_dir", "whole", "--config", "run/config.yaml") == 0
    assert errors(results("whole")) == pytest.approx(errors(record))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--baselines", '[{"name": "x", "class_path": "tests.own_parts.TooManyTriplets"}]'], "at most the rank"),
        (["--baselines", '[{"name": "x", "class_path": "tests.own_parts.Bands"}]'], "Baseline"),
        (["--baselines", "[tucker]", "--task", "kmeans"], "k-means"),
    ],
)
def test_an_algorithm_that_cannot_be_compared_is_refused(more, message, refused):
    np.save("a.npy", MATRICES)
    assert message in refused("train", *train_args("a.npy", "run", *more, config="matrices_lra"))


@pytest.mark.parametrize(
    "pattern", [["--model.nonzeros", 2], ["--model.nonzeros", "all"], ["--search.method", "tests.own_parts.Bands"]]
)
def test_an_interrupted_run_of_any_pattern_resumes_to_the_same_sketch(pattern, tmp_path):
    np.save("a.npy", MATRICES)
    recording = json.dumps([{"class_path": "tests.cli.recording.Recording", "init_args": {"folder": str(tmp_path)}}])
    train("a.npy", "run", *pattern, "--baselines", "[]", "--trainer.callbacks", recording, config="matrices_lra")
    resume = ["--config", "halfway/config.yaml", "--run_dir", "halfway", "--resume", "--trainer.callbacks=null"]
    assert run("train", *resume) == 0
    assert same_sketches(Path("halfway/best.ckpt"), Path("run/best.ckpt"))
    assert torch.load("run/best.ckpt")["lsketch"]["sketches"]["S"].keys() != {"positions", "values", "size"}
