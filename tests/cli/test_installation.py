import os
import shutil
import subprocess
from site import getsitepackages

import pytest
from packaging.version import Version

from tests.commands import ROOT, TINY, errors, python, results

PIP = ["-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
CACHE = "__pycache__"
SAMPLES = {*os.listdir(ROOT / "lsketch/data/samples")} - {CACHE}


def install(route, folder, **variables):
    """The folder that pip has filled from a copy of the source."""
    source, site, environment = folder / "source", folder / "site", {**os.environ, **variables}
    for name in ("lsketch", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns(CACHE))
    for name in ("pyproject.toml", "CMakeLists.txt", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if route == "git":
        git = ["git", "-c", "user.name=lsketch", "-c", "user.email=lsketch@example.com", "-c", "commit.gpgsign=false"]
        for command in (["init"], ["add", "."], ["commit", "-m", "Test"]):
            subprocess.run([*git, *command], cwd=source, check=True, capture_output=True)
        target = f"git+{source.as_uri()}"
    else:
        python("-m", "build", "--no-isolation", f"--{route}", "--outdir", folder, source, cwd=folder, env=environment)
        (target,) = folder.glob("lsketch-*")
    python(*PIP, "install", *OFFLINE, "--target", site, target, cwd=folder, env=environment)

    def modules(root):
        return {path.relative_to(root) for path in (root / "lsketch").rglob("*.py")}

    assert modules(site) == modules(ROOT)
    assert (site / "lsketch/py.typed").exists()
    assert {path.name for path in (site / "lsketch/data/samples").glob("*.*")} >= SAMPLES
    assert {path.name for path in (site / "lsketch/configs").iterdir()} >= {*os.listdir(ROOT / "configs")} - {CACHE}
    return site


def train_from(site, *options):
    config = site / "lsketch/configs/friends_lra.yaml"
    config.write_text(config.read_text().replace("seed: 0", "seed: 7"))  # shows that the installed copy is what runs
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(site), *getsitepackages()])}
    command = site / "bin/lsketch", "train", "--config", "friends_lra", "--run_dir", "run", *options
    python("-S", *command, cwd=site.parent, env=environment)  # without the hook of an editable installation
    record = results(site.parent / "run")
    assert record["seed"] == 7
    assert errors(record)["learned"] < errors(record)["classical"]


def test_without_a_compiler_it_installs_and_trains_on_its_own_config_and_sample(tmp_path):
    site = install("git", tmp_path, CXX=str(tmp_path / "no-compiler"))
    assert not list(site.glob("_lsketch_native*"))
    small = ["--data.width", 16, "--data.max_frames", 8, "--baselines", "[classical]", *TINY]
    train_from(site, *small, "--search.method", "cluster", "--refinement.enabled", "false")


@pytest.mark.builds
@pytest.mark.parametrize("route", ["wheel", "sdist", "git"])
def test_every_route_builds_the_extension_and_runs_the_main_job(route, tmp_path):
    site = install(route, tmp_path)
    assert list(site.glob("_lsketch_native*"))
    train_from(site)


def test_the_floors_leave_out_versions_that_fail_or_give_wrong_colours():
    floors = dict(line.split("==") for line in python(".ci/floors.py").stdout.split())
    for name, least in {"jsonargparse": "4.51", "av": "17", "wandb": "0.31", "zarr": "3.1.6"}.items():
        assert Version(floors[name]) >= Version(least)
