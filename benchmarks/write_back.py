"""The memory and time that --reconstruct takes for a large stack."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import show, verdict
from benchmarks.processes import peak_memory

SIDE = 1024
TARGET_GB = 1.0
CASES = [
    *(("stream", "matrices", suffix) for suffix in (".npy", ".tif", ".nc", ".h5", ".mp4")),
    ("stream", "hyper", ".h5"),
    ("pca", "matrices", ".nc"),
]


def write_movie(path: Path, frames: int, bands_last: bool) -> None:
    """Eight-bit, and so a quarter of the size of its reconstruction: five waves that swell and fade, in noise."""
    rng = np.random.default_rng(0)
    waves = np.sin(np.outer(np.linspace(0, 6, SIDE), np.arange(1, 6)), dtype=np.float32)
    movie = np.empty((frames, SIDE, SIDE), np.uint8)
    for at in range(frames):
        strengths = np.cos(0.02 * at * np.arange(1, 6), dtype=np.float32)
        movie[at] = 120 + 20 * (waves * strengths) @ waves.T + rng.integers(0, 16, (SIDE, SIDE), np.uint8)
    np.save(path, np.ascontiguousarray(np.moveaxis(movie, 0, 2)) if bands_last else movie)


def run(data: Path, out: Path, gigabytes: float = 2.0) -> None:
    frames = int(np.ceil(gigabytes * 1e9 / (4 * SIDE**2)))
    rows = [["Command", "Input", "Output", "GB written", "Seconds in all", "Peak anonymous GB", f"Under {TARGET_GB:g}"]]
    with tempfile.TemporaryDirectory(dir=out) as scratch:
        folder = Path(scratch).resolve()
        for kind in ("matrices", "hyper"):
            write_movie(folder / f"{kind}.npy", frames, bands_last=kind == "hyper")
        for command, kind, suffix in CASES:
            file = folder / f"back{suffix}"
            options = ["--data.kind", kind, "--rank", 5, "--out", folder / command, "--overwrite"]
            start = time.perf_counter()
            _, peak = peak_memory(["-m", "lsketch", command, folder / f"{kind}.npy", *options, "--reconstruct", file])
            figures = [f"{file.stat().st_size / 1e9:.2f}", f"{time.perf_counter() - start:.0f}", f"{peak:.2f}"]
            rows.append([command, "bands last" if kind == "hyper" else "frames", suffix, *figures])
            rows[-1].append(verdict(peak < TARGET_GB))
            file.unlink()
    show(f"Writing back {frames} matrices of {SIDE}×{SIDE}", rows)
