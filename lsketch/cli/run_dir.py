"""Choosing the folder that a run writes to, without ever overwriting another run."""

import itertools
import time
from collections.abc import Iterable
from pathlib import Path

from lsketch.cli.result_folder import lock_folder
from lsketch.errors import InputError
from lsketch.files import make_folder

RUNS = Path("runs")
CONFIG = "config.yaml"
BEST = "best.ckpt"
LAST = "last.ckpt"
RESULTS = "results.json"
REPORT = "report.html"


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (CONFIG, BEST, LAST, RESULTS, REPORT))


def take(folder: Path, resume: bool) -> None:
    """Lock the folder if it exists, and refuse one that holds a run which is not to be resumed."""
    lock_folder(folder, "--run_dir")
    if holds_run(folder) and not resume:
        raise InputError(f"{folder} already holds a run. Add --resume to go on with it, or choose another --run_dir.")


def new_folder(parent: Path, name: str) -> Path:
    """Create parent/name, or parent/name-2 and so on. Two runs that start together get different folders."""
    for number in itertools.count(1):
        folder = parent / (name if number == 1 else f"{name}-{number}")
        if make_folder(folder):
            break
    return folder


def new_run(name: str) -> Path:
    return new_folder(RUNS, f"{name}-{time.strftime('%Y%m%d-%H%M%S')}")


def latest_run(name: str | None) -> Path:
    """The training run under runs/ that started last, of those made from the config `name` if one is given."""
    configs: Iterable[Path] = RUNS.glob(f"*/{CONFIG}")
    configs = [path for path in configs if name is None or path.parent.name.startswith(f"{name}-")]
    if not configs:
        raise InputError(f"There is no run to resume under {RUNS}/. Name its folder with --run_dir, or drop --resume.")
    return max(configs, key=lambda path: path.stat().st_mtime).parent
