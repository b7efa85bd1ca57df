"""Time and memory to learn a sketch, beside the first release and beside exact SVDs."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import scipy.linalg
import torch

from benchmarks.common import open_dataset, race, seconds, show, verdict
from benchmarks.processes import FIRST_RELEASE, ROOT, busy_neighbour, released, train, workload
from lsketch import CountSketch
from lsketch.experiment.methods import classical_model
from lsketch.placement.greedy import greedy_placement

_HEADER = ["what", "measured", "target", ""]


def main_job(folder: Path, out: Path) -> None:
    """The better of two runs each, taken in turn after a short one that fills the caches."""
    versions = (released(out, FIRST_RELEASE), ROOT)
    for code in versions:
        train("--trainer.max_epochs 4", code)
    runs = [train("", code) for code in versions * 2]
    (before, old), (after, new) = (min(runs[at::2], key=lambda run: run[0]) for at in (0, 1))
    rows = [["time", f"{before:.0f} → {after:.0f} s (×{after / before:.2f})", "≤ ×0.6", verdict(after <= 0.6 * before)]]
    for name, most in (("learned", 1.03), ("ivy19", 1.0)):
        a, b = old[name]["error"], new[name]["error"]
        rows.append([f"`{name}`", f"{a:.4f} → {b:.4f} (×{b / a:.3f})", f"≤ ×{most}", verdict(round(b / a, 2) <= most)])
    show("The main job: released → now", [_HEADER, *rows])


def busy(folder: Path, out: Path) -> None:
    rows = []
    for version, code in (("released", released(out, FIRST_RELEASE)), ("now", ROOT)):
        idle = workload("fit_and_solve", folder, code=code)[0]
        with busy_neighbour():
            shared = workload("fit_and_solve", folder, code=code)[0]
        for name in idle:
            ratio = shared[name] / idle[name]
            target = ["≤ ×2", verdict(ratio <= 2)] if code == ROOT else ["", ""]
            rows.append([f"{name}, {version}", f"{idle[name]:.3g} → {shared[name]:.3g} (×{ratio:.2f})", *target])
    show("Idle → beside one busy process, at 1920×360", [_HEADER, *rows])


def full_size(folder: Path, out: Path) -> None:
    data, _ = open_dataset("Tears of Steel", folder, width=1920, height=1080, split="random")
    frames = [np.float32(data.collection[index]) for index in (100, 250, 400)]
    exact = {
        "torch": lambda A: torch.linalg.svd(torch.from_numpy(A), full_matrices=False),
        "SciPy": lambda A: scipy.linalg.svd(A, full_matrices=False, check_finite=False),
    }
    library, each = min(race(exact, frames, rounds=2).items(), key=lambda pair: pair[1])
    rows, errors = [[f"400 exact SVDs ({library})", f"{400 * each:.0f} s", "", ""]], {}
    for recipe, share in (("quick", 0.1), ("full", 0.5)):
        (took, errors[recipe]), memory = workload("full_size", folder, recipe)
        measured = f"{took:.1f} s (×{took / (400 * each):.3f}), {memory:.2f} GB"
        rows.append([f"the {recipe} recipe", measured, f"≤ ×{share}", verdict(took <= share * 400 * each)])
    measured = f"{errors['quick']:.4f} against {errors['full']:.4f}"
    rows.append(["default solver's error", measured, "≤ ×1.25", verdict(errors["quick"] <= 1.25 * errors["full"])])
    show("Learning from 400 matrices of 5760×1080, k=30, m=60, left side", [_HEADER, *rows])


def sparse(folder: Path, out: Path) -> None:
    (before, held), (after, holds) = (
        workload("yelp_shape", folder, code=code) for code in (released(out, FIRST_RELEASE), ROOT)
    )
    rows = [
        ["time", f"{before:.0f} → {after:.0f} s (×{after / before:.2f})", "≤ ×0.33", verdict(3 * after <= before)],
        ["anonymous memory", f"{held:.2f} → {holds:.2f} GB", "no more", verdict(holds <= held)],
    ]
    show("Learning S and R from 260 sparse matrices of 7000×800, k=30, m=60: released → now", [_HEADER, *rows])


def lazy(folder: Path, out: Path) -> None:
    frames = open_dataset("Tears of Steel", folder, width=1280, height=360)[0].collection
    with tempfile.TemporaryDirectory(dir=out) as scratch:
        with h5py.File(file := Path(scratch, "stack.h5").resolve(), "w") as content:
            stack = content.create_dataset("frames", (400, *frames.shape), np.float32)
            for at in range(400):
                stack[at] = frames[at]
        (took, memory), size = workload("hdf5_stack", folder, file), file.stat().st_size / 1e9
    row = [f"{size:.1f} GB on disk", f"{memory:.2f} GB, {took:.0f} s", "< 1 GB", verdict(memory < 1)]
    show("`fit` on an HDF5 stack of 400 float32 matrices of 3840×360, k=20: anonymous memory", [_HEADER, row])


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
    options = "--data.width 1280 --data.height 720 --model.sides left --baselines [] --trainer.devices"
    runs = [train(f"{options} {devices}", OMP_NUM_THREADS="1") for devices in (1, 2, 1, 2)]
    times = [methods["learned"]["train_seconds"] for _, methods in runs]
    took = min(times[::2]), min(times[1::2])
    measured = f"{took[0]:.0f} → {took[1]:.0f} s (×{took[0] / took[1]:.2f})"
    row = ["one → two ranks of one thread", measured, "≥ ×1.6", verdict(took[0] >= 1.6 * took[1])]
    with ThreadPoolExecutor(2) as pool:
        apart = list(pool.map(lambda _: train(f"{options} 1", OMP_NUM_THREADS="1")[1]["learned"], range(2)))
    ceiling = 2 * took[0] / max(run["train_seconds"] for run in apart)
    limit = ["the machine's limit: two separate runs at once", f"×{ceiling:.2f}", "", ""]
    show("DDP: learning S on the sample at 1280×720, k=20, m=40", [_HEADER, row, limit])


def search(folder: Path, out: Path) -> None:
    """The literal search costs the same for every row, so one row of it is timed."""
    data, k = open_dataset("Big Buck Bunny", folder, split="random")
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
    classical_model({"model": {"rank": 30}}, (5760, 1080)).save(file)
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
