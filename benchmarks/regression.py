"""`Stream`, `model.svd` and the main job beside the last release. Both get the same frames."""

import contextlib
import statistics
import subprocess
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import open_dataset, show, verdict
from benchmarks.online import SIZES, Clip
from benchmarks.processes import LAST_RELEASE, ROOT, python_in, released, train

MOST_RATIO = 1.1
ROUNDS = 7


def _ask(timer: subprocess.Popen[str], request: str) -> float:
    time.sleep(0.2)  # the other process's idle threads spin for a while
    print(request, file=timer.stdin, flush=True)
    return 1e3 * float(timer.stdout.readline())


def _in_released_format(file: Path, out: Path) -> Path:
    """A model without an accumulator differs from the release's only in its version."""
    content = torch.load(file)
    content["lsketch"]["format_version"] = 2
    torch.save(content, copy := out.resolve() / "released.ckpt")
    return copy


def run(folder: Path, out: Path) -> None:
    width, height, _ = SIZES[0]
    clip = Clip(folder, out, *SIZES[0])
    collection = open_dataset("Big Buck Bunny", folder, width=width, height=height)[0].collection
    frames = out.resolve() / "bunny-frames.npy"
    np.save(frames, [collection[at] for at in range(len(collection))])
    command = ["-m", "benchmarks.timed_calls", frames, _in_released_format(clip.file, out)]
    rows = [["call", "input", "ms", f"{LAST_RELEASE}, ms", "ratio", "target"]]
    codes = ROOT, released(out, LAST_RELEASE)
    with contextlib.ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        timers = [
            stack.enter_context(subprocess.Popen([*python, *command], **pipes, **where))
            for python, where in map(python_in, codes)
        ]
        for call in ("Stream", "model.svd"):
            for kind in ("float32", "uint8"):
                rounds = [[_ask(timer, f"{call} {kind}") for timer in timers] for _ in range(1 + ROUNDS)][1:]
                rows.append(_row(f"`{call}`", kind, rounds))
    frames.unlink()
    show(f"Beside the last release, {clip.title}", rows)


def training(folder: Path, out: Path) -> None:
    rounds = [
        [train("--baselines [ivy19,classical]", code) for code in (ROOT, released(out, LAST_RELEASE))] for _ in range(2)
    ]
    rows = [["time", "of", "s", f"{LAST_RELEASE}, s", "ratio", "target"]]
    rows.append(_row("start to exit", "the main job", [[took for took, _ in runs] for runs in rounds]))
    for method in ("learned", "ivy19"):
        seconds = [[methods[method]["train_seconds"] for _, methods in runs] for runs in rounds]
        rows.append(_row("offline", f"`{method}`", seconds))
    show("Training beside the last release", rows)


def _row(call: str, kind: str, rounds: list[list[float]]) -> list[str]:
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    target = f"≤ {MOST_RATIO} {verdict(ours <= MOST_RATIO * theirs)}"
    return [call, kind, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}", target]
