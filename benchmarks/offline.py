"""Time and memory to learn a sketch. Memory is read from /proc, so these run on Linux."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.linalg
import torch

from benchmarks.common import open_dataset, race, seconds, show, verdict
from lsketch import CountSketch
from lsketch.experiment.methods import classical_model
from lsketch.placement.greedy import greedy_placement
from lsketch.training.pipeline import Recipe

_HEADER = ["what", "measured", "target", ""]


def workload(name: str, folder: Path, *arguments: object) -> tuple[float, float]:
    """The seconds that a job of `workloads` reports, and its peak anonymous memory in GB, sampled every 50 ms."""
    command = [sys.executable, "-m", "benchmarks.workloads", name, str(folder), *map(str, arguments)]
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        while child.poll() is None:
            if found := re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{child.pid}/status").read_text()):
                peak = max(peak, int(found[1]))
            time.sleep(0.05)
        if child.returncode:
            raise SystemExit(f"The workload {name} failed.")
        return float(child.communicate()[0]), peak * 1024 / 1e9


def full_size(folder: Path, out: Path) -> None:
    took, memory = workload("full_size", folder)
    data, _ = open_dataset("Tears of Steel", folder, width=1920, height=1080)
    frames = [np.float32(data.collection[index]) for index in (100, 250, 400)]
    exact = {
        "torch": lambda A: torch.linalg.svd(torch.from_numpy(A), full_matrices=False),
        "SciPy": lambda A: scipy.linalg.svd(A, full_matrices=False, check_finite=False),
    }
    library, each = min(race(exact, frames, rounds=2).items(), key=lambda pair: pair[1])
    rows = [
        ["time", f"{took:.0f} s", f"≤ {400 * each:.0f} s: 400 exact SVDs ({library})", verdict(took <= 400 * each)],
        ["anonymous memory", f"{memory:.2f} GB", "≤ 3 GB", verdict(memory <= 3)],
    ]
    show("Learning S from 400 matrices of 5760×1080, k=30, m=60", [_HEADER, *rows])


def sparse(folder: Path, out: Path) -> None:
    took, memory = workload("yelp_shape", folder)
    rows = [
        ["time", f"{took:.0f} s", "", ""],
        ["anonymous memory", f"{memory:.2f} GB", "≤ 1.5 GB", verdict(memory <= 1.5)],
    ]
    show("Learning S and R from 260 sparse matrices of 7000×800, k=30, m=60", [_HEADER, *rows])


def growth(folder: Path, out: Path) -> None:
    rows = []
    for name, what, small in (
        ("many_matrices", "matrices of 1440×200", 40),
        ("many_rows", "rows of 60 entries", 10_000),
    ):
        before, after = workload(name, folder, small), workload(name, folder, 10 * small)
        for unit, a, b in zip(("s", "GB"), before, after, strict=True):
            measured = f"{a:.3g} → {b:.3g} {unit} (×{b / a:.1f})"
            rows.append([f"{small:,} → {10 * small:,} {what}", measured, "≤ ×12", verdict(b <= 12 * a)])
    show("Ten times the input", [_HEADER, *rows])


def ranks(folder: Path, out: Path) -> None:
    """The better of two runs each, taken in turn."""
    times = []
    for devices in (1, 2, 1, 2):
        with tempfile.TemporaryDirectory() as run:
            options = "--data.width 1280 --data.height 720 --model.sides left --baselines [] --wandb.mode disabled"
            command = f"-m lsketch train --config friends_lra {options} --trainer.accelerator cpu --trainer.devices"
            threads = {**os.environ, "OMP_NUM_THREADS": "1"}
            arguments = [sys.executable, *command.split(), str(devices), "--run_dir", run]
            subprocess.run(arguments, env=threads, check=True, capture_output=True)
            times.append(json.loads(Path(run, "results.json").read_text())["methods"]["learned"]["train_seconds"])
    took = min(times[::2]), min(times[1::2])
    measured = f"{took[0]:.0f} → {took[1]:.0f} s (×{took[0] / took[1]:.2f})"
    row = ["one → two ranks of one thread", measured, "≥ ×1.5", verdict(took[0] >= 1.5 * took[1])]
    show("DDP: learning S on the sample at 1280×720, k=20, m=40", [_HEADER, row])


def search(folder: Path, out: Path) -> None:
    """The literal search costs the same for every row, so one row of it is timed."""
    data, k = open_dataset("Big Buck Bunny", folder)
    m, n, rng = 2 * k, data.shape[0], np.random.default_rng(0)
    matrices = [example.matrix.loaded() for example in data.draw(4, rng)]
    arrays = [A.rows(slice(None), torch.float32) for A in matrices]
    sketched = [CountSketch.random(m, n, rng) @ A for A in arrays]

    def literal_row() -> None:
        for A, B in zip(arrays, sketched, strict=True):
            for candidate in range(2 * m):
                trial = B.clone()
                trial[candidate % m] += A[0] if candidate < m else -A[0]
                torch.linalg.svdvals(A @ torch.linalg.svd(trial, full_matrices=False).Vh.T)

    literal = min(seconds(literal_row) for _ in range(3))
    fast = min(seconds(greedy_placement, matrices, k, m, rng) for _ in range(2)) / (n - m)
    measured = f"{1e3 * fast:.2f} ms against {1e3 * literal:.0f} ms (×{literal / fast:.0f})"
    row = ["one row, against an SVD per candidate", measured, "≥ ×20", verdict(literal >= 20 * fast)]
    show("Greedy search: 4 matrices of 1920×360, k=20, m=40", [_HEADER, row])


def startup(folder: Path, out: Path) -> None:
    file = out / "startup.ckpt"
    classical_model(Recipe({"rank": 30}), (5760, 1080), 0).save(file)
    script = (
        "import sys, time, torch; t = time.time(); import lsketch; lsketch.load(sys.argv[1]); print(time.time() - t)"
    )
    took = sorted(float(subprocess.check_output([sys.executable, "-c", script, file])) for _ in range(5))[2]
    show(
        "Start-up",
        [
            _HEADER,
            ["`import lsketch; lsketch.load(...)` after torch", f"{took:.2f} s", "≤ 0.5 s", verdict(took <= 0.5)],
        ],
    )
