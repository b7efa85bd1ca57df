"""Times training and solving on a CUDA card, beside the CPU and `torch.svd_lowrank`.

The frames are drawn, in the shapes of the real ones, so that no video decoder is needed. Nothing is logged to W&B.
"""

import argparse
import contextlib
import io
import json
import math
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import lsketch
from lsketch.cli.main import main as command
from lsketch.evaluation.results import as_markdown

PARTS = ("main_job", "full_size", "solvers")
_SOLVED = 8  # frames
_SETTLING = 0.5  # seconds, for NumPy's idle threads to stop spinning


class Size(NamedTuple):
    count: int
    rows: int
    columns: int
    rank: int
    epochs: int = 50


MAIN_JOB = Size(500, 1920, 360, 20)
FULL_SIZE = Size(400, 5760, 1080, 30)
REHEARSAL = Size(12, 48, 30, 2, epochs=1)


def frames(size: Size) -> np.ndarray:
    """Draw bytes like those of a video: smooth patterns of falling strength that drift, and a little noise."""
    rng = np.random.default_rng(0)
    patterns = min(200, size.columns)
    left, right = (rng.standard_normal((side, patterns), np.float32).cumsum(axis=0) for side in size[1:3])
    left, right = np.linalg.qr(left).Q / np.arange(1, patterns + 1, dtype=np.float32), np.linalg.qr(right).Q
    stack = np.empty(size[:3], np.uint8)
    for index, frame in enumerate(stack):
        picture = np.roll(left, index // 8, axis=0) @ np.roll(right, index, axis=0).T
        noise = rng.integers(4, size=frame.shape, dtype=np.uint8)
        frame[:] = (126 + 30 * picture / picture.std() + noise).clip(0, 255)
    return stack


def timed(work: Callable[[], Any], device: str) -> tuple[float, Any]:
    """Give the seconds until the device has finished the work, and its result."""
    wait = getattr(torch, device).synchronize
    wait()
    start = time.perf_counter()
    result = work()
    wait()
    return time.perf_counter() - start, result


def show(title: str, size: Size, rows: list[list[str]]) -> None:
    print(f"\n### {title}: {size.rows}×{size.columns}, k = {size.rank}\n\n{as_markdown(rows)}", end="", flush=True)


def main_job(size: Size, devices: Sequence[str]) -> None:
    """Run the train command with the main job's methods and sizes."""
    rows = [["device", "seconds", "test error"]]
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "frames.npy"), frames(size))
        for device in devices:
            options = {"config": "matrices_lra", "data.path": path, "data.split": "random"}
            options |= {
                "run_dir": Path(folder, device),
                "baselines": "[greedy,ivy19,classical]",
                "wandb.mode": "disabled",
            }
            options |= {"model.rank": size.rank, "model.sketch_size": 2 * size.rank, "trainer.max_epochs": size.epochs}
            options |= {"trainer.accelerator": device, "trainer.devices": 1, "trainer.enable_progress_bar": "false"}
            arguments = ["train", *(f"--{name}={value}" for name, value in options.items())]
            with contextlib.redirect_stdout(io.StringIO()):
                seconds, status = timed(partial(command, arguments), device)
            if status:
                raise SystemExit(status)
            error = json.loads(Path(folder, device, "results.json").read_text())["methods"]["learned"]["error"]
            rows.append([device, f"{seconds:.1f}", f"{error:.4f}"])
    show("The main job", size, rows)


def full_size(size: Size, devices: Sequence[str]) -> None:
    stack = frames(size)
    rows = [["device", "seconds", "validation error"]]
    for device in devices:
        seconds, model = timed(partial(lsketch.fit, stack, size.rank, epochs=size.epochs, accelerator=device), device)
        rows.append([device, f"{seconds:.1f}", f"{model.info['validation']['mean']:.4f}"])
    show(f"Training on {size.count} matrices", size, rows)


def solvers(size: Size, devices: Sequence[str]) -> None:
    """Time each solver on float32 frames that are already on the device, and that the model has not seen."""
    stack = frames(size._replace(count=5 * _SOLVED))
    unseen = stack[2::5]
    model = lsketch.fit(np.delete(stack, np.s_[2::5], axis=0), size.rank, quick=True, accelerator="cpu")
    optimum = float(np.linalg.norm(np.linalg.svdvals(unseen[0].astype(float))[size.rank :]))

    def svd_lowrank(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        U, s, V = torch.svd_lowrank(A, size.rank + 10)
        return U[:, : size.rank], s[: size.rank], V[:, : size.rank].T

    contenders = {"model.svd": model.svd, "lsketch.svd": partial(lsketch.svd, rank=size.rank)}
    rows = [["solver", "device", "ms", "error over the optimum"]]
    for name, solve in (contenders | {"torch.svd_lowrank": svd_lowrank}).items():
        for device in devices:
            matrices = torch.from_numpy(unseen).float().to(device)
            U, s, Vt = (part.cpu().double().numpy() for part in solve(matrices[0]))  # which also warms up
            error = math.sqrt(((unseen[0] - (U * s) @ Vt) ** 2).sum()) / optimum
            time.sleep(_SETTLING)
            seconds = statistics.median(timed(partial(solve, A), device)[0] for A in matrices)
            rows.append([f"`{name}`", device, f"{1e3 * seconds:.2f}", f"{error:.4f}"])
    show("Solving", size, rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="run just these parts")
    parser.add_argument("--rehearse", action="store_true", help="try this program on the CPU, at a tiny size")
    options = parser.parse_args(arguments)
    if not (options.rehearse or torch.cuda.is_available()):
        print("There is no CUDA device, so nothing was timed. --rehearse tries this program on the CPU.")
        return
    devices = ["cpu"] if options.rehearse else ["cuda", "cpu"]
    card = "No card" if options.rehearse else torch.cuda.get_device_name()
    print(f"{card}, {torch.get_num_threads()} CPU threads, torch {torch.__version__}")
    with contextlib.redirect_stdout(io.StringIO()):  # so that no row pays for the imports, or for starting CUDA
        main_job(REHEARSAL, devices[:1])
    for part, size in ((main_job, MAIN_JOB), (full_size, FULL_SIZE), (solvers, FULL_SIZE)):
        if part.__name__ in options.only:
            part(REHEARSAL if options.rehearse else size, devices)


if __name__ == "__main__":
    main()
