"""The first answer in a new process, beside the time to import torch and lsketch."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import show, verdict
from benchmarks.online import SIZES, Clip
from benchmarks.processes import train

_MOST_IMPORTS = 0.1
_MOST_EXTRA_SECONDS = 15
_SCRIPT = """
import json, sys, time
start = time.perf_counter()
import torch, lsketch
imports = time.perf_counter() - start
import numpy as np
call, dtype, order, frame, model = sys.argv[1:]
A = np.asarray(np.load(frame), dtype, order=order)
solve = {"model.svd": lambda A: lsketch.load(model).svd(A), "Stream.svd": lsketch.Stream(rank=30).svd}.get(call)
times = []
for _ in range(2):
    start = time.perf_counter()
    solve(A) if solve else lsketch.svd(A, 30)
    times.append(time.perf_counter() - start)
print(json.dumps([imports, *times]))
"""
_INPUTS = [("uint8", "C"), ("uint16", "C"), ("float32", "C"), ("float32", "F"), ("float64", "C"), ("complex64", "C")]


def calls(folder: Path, out: Path) -> None:
    clip = Clip(folder, out, *SIZES[0])
    np.save(frame := out / "bunny-frame.npy", clip.bytes[0])
    rows = [["call", "input", "imports, s", "first call, s", "second, s", "first / imports", "target"]]
    for call in ("model.svd", "Stream.svd", "lsketch.svd"):
        for dtype, order in _INPUTS:
            command = [sys.executable, "-c", _SCRIPT, call, dtype, order, frame, clip.file]
            imports, first, second = json.loads(subprocess.check_output(command))
            cells = f"{imports:.2f}", f"{first:.2f}", f"{second:.3f}", f"{first / imports:.2f}"
            target = f"≤ {_MOST_IMPORTS} {verdict(first <= _MOST_IMPORTS * imports)}"
            rows.append([f"`{call}`", dtype + ", by columns" * (order == "F"), *cells, target])
    show(f"First calls at {clip.title}", rows)


def main_job(folder: Path, out: Path) -> None:
    """The first run also decodes the clip into an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        runs = [train("", LSKETCH_CACHE=cache) for _ in range(2)]
    rows = [
        [name, f"{took:.0f}", *(f"{methods[method]['train_seconds']:.1f}" for method in ("learned", "ivy19"))]
        for name, (took, methods) in zip(("first", "second"), runs, strict=True)
    ]
    met = verdict(runs[0][0] - runs[1][0] <= _MOST_EXTRA_SECONDS)
    header = ["run", "s", "`learned`, offline s", "`ivy19`, offline s"]
    show(f"The main job; at most {_MOST_EXTRA_SECONDS} s more at first: {met}", [header, *rows])
