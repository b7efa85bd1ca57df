"""`Stream` and `model.svd` beside the last release, whose results were not checked. Both get the same frames."""

import contextlib
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.common import open_dataset, show, verdict
from benchmarks.online import SIZES, Clip
from benchmarks.processes import LAST_RELEASE, ROOT, released

MOST_RATIO = {"Stream": 1.15, "model.svd": 1.05}
ROUNDS = 7


def _ask(timer: subprocess.Popen[str], request: str) -> float:
    time.sleep(0.2)  # the other process's idle threads spin for a while
    print(request, file=timer.stdin, flush=True)
    return 1e3 * float(timer.stdout.readline())


def run(folder: Path, out: Path) -> None:
    width, height, _ = SIZES[0]
    clip = Clip(folder, out, *SIZES[0])
    collection = open_dataset("Big Buck Bunny", folder, width=width, height=height)[0].collection
    frames = out.resolve() / "bunny-frames.npy"
    np.save(frames, [collection[at] for at in range(len(collection))])
    command = [sys.executable, "-m", "benchmarks.timed_calls", frames, clip.file.resolve()]
    rows = [["call", "input", "ms", f"{LAST_RELEASE}, ms", "ratio", "target"]]
    with contextlib.ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        codes = ROOT, released(out, LAST_RELEASE)
        timers = [stack.enter_context(subprocess.Popen(command, cwd=code, **pipes)) for code in codes]
        for call, most in MOST_RATIO.items():
            for kind in ("float32", "uint8"):
                rounds = [[_ask(timer, f"{call} {kind}") for timer in timers] for _ in range(1 + ROUNDS)][1:]
                ours, theirs = map(statistics.median, zip(*rounds, strict=True))
                target = f"≤ {most} {verdict(ours <= most * theirs)}"
                rows.append([f"`{call}`", kind, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}", target])
    frames.unlink()
    show(f"Beside the last release, {clip.title}", rows)
