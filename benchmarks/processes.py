"""Jobs in processes of their own, on this code or on an earlier commit. Memory is read from Linux's /proc."""

import contextlib
import io
import json
import os
import re
import shutil
import site
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
FIRST_RELEASE, LAST_RELEASE = "bef0df3", "36a9055"


def released(out: Path, commit: str) -> Path:
    """A folder with a released package and today's benchmarks."""
    folder = out.resolve() / commit
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "lsketch", "configs"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    shutil.copytree(ROOT / "benchmarks", folder / "benchmarks", dirs_exist_ok=True)
    return folder


def python_in(code: Path, **variables: str) -> tuple[list[str], dict[str, Any]]:
    """The command and the options of `subprocess` for a Python that imports lsketch from this folder.

    An editable installation's hook would come first, so -S leaves it out.
    """
    path = os.pathsep.join([str(code), *site.getsitepackages()])
    return [sys.executable, "-S"], {"cwd": code, "env": {**os.environ, **variables, "PYTHONPATH": path}}


@contextlib.contextmanager
def timer(code: Path) -> Iterator[Callable[..., float]]:
    """Give a function that times a call of `timed_calls` on that code."""
    python, where = python_in(code)
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*python, "-m", "benchmarks.timed_calls"], **pipes, **where) as process:

        def ask(call: str, file: Path, **arguments: Any) -> float:
            print(json.dumps([call, str(file), arguments]), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield ask


def peak_memory(arguments: Sequence[object], code: Path = ROOT) -> tuple[str, float]:
    """What Python prints with these arguments, and its peak anonymous memory in GB, sampled every 50 ms."""
    python, options = python_in(code)
    command = [*python, *map(str, arguments)]
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as child:
        while child.poll() is None:
            if found := re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{child.pid}/status").read_text()):
                peak = max(peak, int(found[1]))
            time.sleep(0.05)
        if child.returncode:
            raise SystemExit(f"This failed: {' '.join(command)}")
        return child.communicate()[0], peak * 1024 / 1e9


def workload(name: str, folder: Path, *arguments: object, code: Path = ROOT) -> tuple[Any, float]:
    """What a job of `workloads` reports, and its `peak_memory`."""
    printed, peak = peak_memory(["-m", "benchmarks.workloads", name, folder.resolve(), *arguments], code)
    return json.loads(printed), peak


def train(
    options: str, code: Path = ROOT, run_dir: Path | None = None, **environment: str
) -> tuple[float, dict[str, Any]]:
    """The seconds that the main job takes from start to exit, with W&B offline, and the methods of its results.json."""
    with tempfile.TemporaryDirectory() as scratch:
        run = run_dir or scratch
        command = f"-m lsketch train --config friends_lra --trainer.accelerator cpu --wandb.mode offline {options}"
        quiet = {"WANDB_ERROR_REPORTING": "false", "WANDB__DISABLE_MACHINE_INFO": "true"}
        python, where = python_in(code, **quiet, **environment)
        start = time.perf_counter()
        subprocess.run([*python, *command.split(), "--run_dir", run], check=True, capture_output=True, **where)
        return time.perf_counter() - start, json.loads(Path(run, "results.json").read_text())["methods"]


@contextlib.contextmanager
def busy_neighbour() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
        try:
            yield
        finally:
            neighbour.kill()
