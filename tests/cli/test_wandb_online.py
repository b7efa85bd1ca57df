"""W&B's online path, against a server on loopback that the user is logged in to."""

import os
from pathlib import Path

import pytest
import yaml

import lsketch
from lsketch.experiment.tracking import choose_mode
from tests.cli.wandb_server import WandbServer
from tests.commands import ROOT, errors, python, results, run, train_args


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The login is a self-hosted one: the address is in W&B's settings file, and the key in a netrc file."""
    with WandbServer() as server:
        (tmp_path / "settings").write_text(f"[default]\nbase_url = {server.url}\n")
        (tmp_path / "netrc").write_text(f"machine {server.host} login user password {'k' * 40}\n")
        monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
        monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
        monkeypatch.setenv("WANDB__STATS_COREWEAVE_METADATA_BASE_URL", server.url)
        monkeypatch.delenv("WANDB_MODE")
        yield server
        server.shutdown()


def online(server, *args, program=(ROOT / "train.py",), status=0, **variables):
    environment = {**os.environ, "WANDB_BASE_URL": server.url, "PYTHONPATH": str(ROOT), **variables}
    return python(*program, *args, cwd=Path.cwd(), env=environment, status=status, fork=True)


def test_a_self_hosted_login_counts_until_the_user_goes_offline_or_disables(server, monkeypatch, clip):
    assert choose_mode("auto") == "online"
    monkeypatch.setenv("WANDB_BASE_URL", server.url)
    for mode in ("disabled", "offline"):
        python("-m", "wandb", mode, cwd=Path.cwd(), fork=True)
        assert choose_mode("auto") == mode
    done = online(server, *train_args(clip, "run", "--wandb.mode", "auto"))
    assert "wandb sync" in done.stdout
    assert server.requests == []


def test_metrics_arrive_under_the_users_names_and_a_resume_goes_on_with_the_same_run(server, clip):
    stop = ["-m", "tests.cli.signalled", "SIGTERM", "lsketch.training.refinement.refine", 3]
    args = train_args(clip, "run", "--wandb.mode", "auto")
    online(server, *args, program=stop, status=143, WANDB_PROJECT="mine", WANDB_NAME="first")
    done = online(server, "--run_dir", "run", "--resume")
    (logged,) = server.runs.values()
    assert (logged["project"], logged["displayName"]) == ("mine", "first")
    points = {(row["epoch"], row["val_error/learned"]) for row in logged["rows"] if "val_error/learned" in row}
    curve = lsketch.load("run/best.ckpt").info["history"]
    assert sorted(points) == list(enumerate(curve))
    (last,) = [row for row in logged["rows"] if "test_error/learned" in row]
    assert {name: last[f"test_error/{name}"] for name in errors(results("run"))} == errors(results("run"))
    assert last[yaml.safe_load((ROOT / "sweep.yaml").read_text())["metric"]["name"]] == min(curve)
    assert f"W&B: {server.url}" in done.stdout
    assert "W&B failed" not in done.stderr


def test_the_server_gets_nothing_of_a_private_clip_or_of_the_machine(server, clip, tmp_path):
    online(server, *train_args(clip, tmp_path / "run", "--wandb.mode", "auto", "--baselines", "[]"))
    assert b"test_error/learned" in server.received
    for private in (
        clip.name,
        tmp_path.parent,
        ROOT,
        "train.py",
        ".ckpt",
        "reconstructions",
        "positions",
        "metadata.json",
    ):
        assert str(private).encode() not in server.received


def test_a_resume_after_a_kill_leaves_no_hole_in_the_curve(server, clip):
    kill = ["-m", "tests.cli.signalled", "SIGKILL", "lsketch.cli.train.compare_solvers", 1]
    online(server, *train_args(clip, "run", "--wandb.mode", "auto", "--baselines", "[]"), program=kill, status=-9)
    online(server, "--run_dir", "run", "--resume")
    (logged,) = server.runs.values()
    assert {row["epoch"] for row in logged["rows"] if "val_error/learned" in row} == {0, 1, 2, 3, 4}


@pytest.mark.parametrize("when", ["from the start", "once the run is open"])
def test_an_outage_costs_nothing_and_the_command_says_how_to_sync(when, server, clip, trained):
    server.is_out = lambda: when == "from the start" or Path("run/last.ckpt").exists()
    args = train_args(clip, "run", "--wandb.mode", "auto")
    waits = {"WANDB_FINISH_TIMEOUT": "1", "WANDB_INIT_TIMEOUT": "1" if "start" in when else "20"}
    done = online(server, *args, **waits, WANDB_HTTP_TIMEOUT="2")
    assert errors(results("run")) == errors(results(trained.folder))
    assert list(Path(done.stdout.partition("wandb sync ")[2].strip()).glob("*.wandb"))


def test_the_flags_of_a_sweep_agent_are_taken(clip):
    parameters = yaml.safe_load((ROOT / "sweep.yaml").read_text())["parameters"]
    chosen = {key: given["values"][0] if "values" in given else given["value"] for key, given in parameters.items()}
    chosen |= {"config": ROOT / chosen["config"], "resume": False, "wandb.name": None, "baselines": ["classical"]}
    chosen |= {"search": {"matrices": None, "weighting": 1e-05, "core": False}}
    assert run("train", *train_args(clip, "run"), *(f"--{key}={value}" for key, value in chosen.items())) == 0
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    assert config["guard"] is config["wandb"]["name"] is config["refinement"]["regroup_every"] is None
    assert config["search"].items() >= chosen["search"].items()
    assert (config["baselines"], config["model"]["learning_rate"]) == (["classical"], 0.03)
