"""`svd`, `Stream`, `model.svd` and the main job beside the last release. Both get the same frames."""

import pickle
import statistics
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import open_dataset, show, verdict
from benchmarks.online import SIZES, Clip
from benchmarks.processes import LAST_RELEASE, ROOT, released, timer, train

MOST_RATIOS = {"svd": 1.3, "Stream": 1.3, "model.svd": 1.0}
MOST_TRAINING_RATIO = 1.1
_FRAMES = 24
ROUNDS = 7


def _in_released_format(file: Path, out: Path) -> Path:
    """A model without an accumulator differs from the release's only in its version, and in S as it was placed."""
    content = torch.load(file)
    content["lsketch"]["format_version"] = 2
    content["lsketch"]["sketches"].pop("start", None)
    torch.save(content, copy := out.resolve() / "released.ckpt")
    return copy


def run(folder: Path, out: Path) -> None:
    width, height, _ = SIZES[0]
    clip = Clip(folder, out, *SIZES[0])
    collection = open_dataset("Big Buck Bunny", folder, width=width, height=height)[0].collection
    checkpoint = str(_in_released_format(clip.file, out))
    rows = [["call", "input", "ms", f"{LAST_RELEASE}, ms", "ratio", "target"]]
    with timer(ROOT) as ours, timer(released(out, LAST_RELEASE)) as theirs:
        for kind in ("float32", "uint8"):
            file = out.resolve() / f"frames-{kind}"
            file.write_bytes(pickle.dumps([np.array(collection[at], kind) for at in range(_FRAMES)]))
            for call, most in MOST_RATIOS.items():
                options = {"checkpoint": checkpoint, "passes": 2} if call == "model.svd" else {}
                rounds = [
                    [1e3 * ask(call, file, rank=SIZES[0][2], **options) for ask in (ours, theirs)]
                    for _ in range(1 + ROUNDS)
                ]
                rows.append(_row(f"`{call}`", kind, rounds[1:], most))
            file.unlink()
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


def _row(call: str, kind: str, rounds: list[list[float]], most: float = MOST_TRAINING_RATIO) -> list[str]:
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    target = f"≤ {most} {verdict(ours <= most * theirs)}"
    return [call, kind, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}", target]
