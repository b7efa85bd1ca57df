"""What default settings must never do: import a stranger's module, flatter a sketch, expose a file, or run for ever."""

import shutil
import stat
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import yaml

import lsketch
from tests.commands import errors, results, run, train, train_args

pytestmark = pytest.mark.usefixtures("no_report")

PLANTED = {"class_path": "planted.Thing"}
LAMBDA = {"class_path": "torch.optim.lr_scheduler.LambdaLR", "init_args": {"lr_lambda": "planted.rate"}}
ROUTES = [
    {"data": PLANTED},
    {"data": "further"},
    {"model": {"objective": PLANTED}},
    {"search": {"method": "planted.Thing"}},
    {"search": {"method": r'{"class_path": "planted\u002eThing"}'}},
    {"optimizer": "planted.Thing"},
    {"lr_scheduler": LAMBDA},
    {"baselines": [{"name": "other", "model.objective": PLANTED}]},
    {"trainer": {"callbacks": [PLANTED]}},
    *({"trainer": {key: PLANTED}} for key in ("logger", "profiler", "plugins", "strategy")),
]


@pytest.mark.parametrize("keys", ROUTES, ids=str)
def test_a_resume_imports_nothing_that_only_the_folder_names(keys, refused, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    Path("planted.py").write_text("raise SystemExit('imported')")
    Path("further").write_text(yaml.safe_dump(PLANTED))
    Path("runs/theirs").mkdir(parents=True)
    Path("runs/theirs/config.yaml").write_text(yaml.safe_dump(keys))
    assert "add --config" in refused("train", "--resume")


def test_a_resume_takes_library_classes_but_no_folder_of_modules(tmp_path, capsys):
    Path("run").mkdir()
    keys = {"optimizer": {"class_path": "torch.optim.SGD"}, "import_from": [str(tmp_path / "run")]}
    Path("run/config.yaml").write_text(yaml.safe_dump(keys))
    before = list(sys.path)
    assert run("train", "--run_dir", "run", "--resume", "--print_config") == 0
    assert "torch.optim.SGD" in capsys.readouterr().out
    assert sys.path == before


def test_a_class_that_the_command_names_again_is_the_users_own(refused):
    args = ["--data.kind", "spiked", "--search.method", "tests.own_parts.Stripes", "--baselines", "[]"]
    args += train_args(None, "run")[2:]
    assert run("train", *args) == 0
    assert "Stripes" in refused("train", "--run_dir", "run", "--resume")
    assert run("train", *args, "--resume") == 0


def test_frames_are_tested_on_the_last_and_a_run_keeps_the_split_that_it_had(clip):
    assert train(clip, "new", config="quick")["data"]["indices"]["test"] == [12, 13, 14]
    old = train(clip, "old", "--data.split", "random", config="quick")
    assert old["data"]["indices"]["test"] != [12, 13, 14]
    assert errors(train(clip, "old", "--resume", config="quick")) == errors(old)
    assert run("eval", "--checkpoint", "old/best.ckpt", "--run_dir", "eval") == 0
    assert results("eval")["data"]["indices"] == old["data"]["indices"]


def test_a_stack_is_tested_on_its_last_matrices():
    stack = np.random.default_rng(0).normal(size=(10, 12, 8))
    np.save("stack.npy", stack)
    assert train("stack.npy", "run", config="quick")["data"]["indices"]["test"] == [8, 9]
    assert lsketch.MemoryData(stack, test_fraction=0.2).parts.test == [8, 9]


def test_replaced_results_keep_their_modes_and_links(clip):
    command = ["stream", clip, "--rank", 2, "--data.max_frames", 2, "--out", "out", "--reconstruct", "low.nc"]
    assert run(*command) == 0
    files = [*Path("out").glob("[!.]*"), Path("low.nc")]
    for file in files:
        file.chmod(0o600)
    shutil.move("out/index.csv", "kept.csv")
    Path("out/index.csv").symlink_to("../kept.csv")
    before = Path("kept.csv").read_text()
    assert run(*command, "--overwrite", "--rank", 1) == 0
    assert {stat.S_IMODE(file.stat().st_mode) for file in files} == {0o600}
    assert Path("out/index.csv").is_symlink()
    assert Path("kept.csv").read_text() != before


@pytest.mark.parametrize("name", ["vast.mtx", "vast.npz"])
def test_a_vast_and_all_but_empty_sparse_matrix_is_refused(name, refused):
    matrix = scipy.sparse.coo_array(([1.0, 2, 3], ([0, 1, 2], [0, 1, 2])), shape=(9_000_000,) * 2)
    (scipy.io.mmwrite if name.endswith("mtx") else scipy.sparse.save_npz)(name, matrix)
    for command in (["stream", name, "--out", "out"], ["pca", name, "--out", "out"]):
        assert "only 3 entries" in refused(*command)


def test_a_graph_is_not_padded_to_a_vast_size(refused):
    Path("a.edges").write_text("1 2\n2 3\n")
    assert "data.nodes" in refused("stream", "a.edges", "--data.nodes", 9_000_000, "--out", "out")


def test_a_vast_array_of_one_chunk_is_refused(refused):
    shape = (8, 20000, 20000)
    with h5py.File("one.h5", "w") as file:
        file.create_dataset("a", shape, "f4", chunks=(1, 1000, 1000), compression="gzip")[0, 0, 0] = 1
    with netCDF4.Dataset("one.nc", "w") as file:
        dims = [file.createDimension(name, side) for name, side in zip("tyx", shape, strict=True)]
        file.createVariable("a", "f4", dims, zlib=True, chunksizes=(1, 1000, 1000))[0, 0, 0] = 1
    with h5py.File("whole.h5", "w") as file:
        file.create_dataset("a", shape, "u1", chunks=shape, compression="gzip").id.write_direct_chunk((0, 0, 0), b"0")
    for name, cause in {"one.h5": "holds only", "one.nc": "holds only", "whole.h5": "smaller chunks"}.items():
        assert cause in refused("stream", name, "--out", "out")


@pytest.mark.parametrize("key", ["model.batch_size", "model.steps_per_epoch", "trials"])
def test_a_count_of_a_billion_is_refused_before_a_run_is_made(key, refused):
    assert key.rpartition(".")[2] in refused("train", *train_args(None, "run", f"--{key}", 10**9))
    assert not Path("run").exists()


def test_a_lack_of_memory_is_an_error_with_its_size(clip, refused, monkeypatch):
    monkeypatch.setattr("lsketch.cli.stream.run", lambda args: np.empty(2**60, np.uint8))
    assert "1.00 EiB" in refused("stream", clip, status=1)
