"""The datasets, timing and printing that the benchmarks share."""

import argparse
import os
import platform
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from lsketch import native
from lsketch.data.base import MatrixData
from lsketch.data.kinds import KINDS
from lsketch.evaluation.results import as_markdown
from lsketch.training.job import ALONE, Job

STEEL = "tears-of-steel-500.webm"
# name: kind, file in the data folder (None for the bundled clip), options, k
DATASETS: dict[str, tuple[str, str | None, dict[str, Any], int]] = {
    "Big Buck Bunny": ("video", None, {"width": 640, "height": 360}, 20),
    "Tears of Steel": ("video", STEEL, {"width": 480, "height": 200}, 20),
    "Indian Pines": ("hyper", "indian-pines.npz", {}, 10),
    "Opinosis": ("reviews", "opinosis.jsonl", {"terms": 2000, "documents": 100}, 10),
    "Twitter": ("graphs", "ego-twitter", {}, 10),
    "Sea ice": ("matrices", "sea-ice.npz", {}, 10),
    "Bulk water": ("matrices", "bulk-water.npz", {}, 10),
}
# The keys of configs/quick.yaml, which learns the same large sketch C as any other config.
QUICK: dict[str, Any] = {
    "search": {"method": "pooled", "core": False},
    "refinement": {"enabled": False},
    "trainer": {"max_epochs": 1},
}


def open_dataset(name: str, folder: Path, **overrides: Any) -> tuple[MatrixData, int]:
    kind, file, options, rank = DATASETS[name]
    return KINDS[kind](path=file and str(folder / file), **{**options, **overrides}), rank


def cpu_job() -> Job:
    return Job(ALONE)


def arguments(about: str | None, parts: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("data", type=Path, help="the folder of datasets that docs/accuracy.md lists")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="where finished work is kept")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="run just these parts")
    return parser


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    kernels = getattr(native.kernels, "__name__", "torch").rpartition(".")[2]
    return f"{name}, {os.cpu_count()} cores, torch {torch.__version__}, kernels: {kernels}"


def race(contenders: Mapping[Any, Callable[[Any], object]], inputs: Sequence[Any], rounds: int = 5) -> dict[Any, float]:
    """Seconds per input: each contender's median in its best round, which a busy neighbour disturbs least.

    A contender runs in a block of its own after a pause and a warm-up, because idle thread pools spin for a while.
    """
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, contender in contenders.items():
            time.sleep(0.25)
            contender(inputs[-1])
            best[name] = min(best[name], statistics.median(seconds(contender, item) for item in inputs))
    return best


def seconds(work: Callable[..., object], *arguments: Any) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def show(title: str, rows: list[list[str]]) -> None:
    print(f"\n### {title}\n\n{as_markdown(rows)}", end="", flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"
