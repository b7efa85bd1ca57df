"""Training jobs that `offline` runs in processes of their own, so that each one's memory is its own."""

import json
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse

import lsketch
from benchmarks.common import QUICK, cpu_job, open_dataset, seconds
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.training.pipeline import train_sketch


def full_size(folder: Path, recipe: str) -> tuple[float, float]:
    """Seconds for the 400 frames that are not test frames, decoded beforehand, and the error on every fifth other."""
    data, _ = open_dataset("Tears of Steel", folder, width=1920, height=1080, split="random")
    assert len(data.parts.train) + len(data.parts.val) == 400
    config = {"model": {"rank": 30, "sketch_size": 60, "sides": "left"}} | (QUICK if recipe == "quick" else {})
    start = time.perf_counter()
    model = train_sketch(config, data, cpu_job())
    return time.perf_counter() - start, Scorer(data.examples, data.parts.test[::5], Solver())(model).error


def fit_and_solve(folder: Path) -> dict[str, float]:
    frames = open_dataset("Big Buck Bunny", folder)[0].collection.matrices
    floats, start = [np.float32(frame) for frame in frames[100:]], time.perf_counter()
    model = lsketch.fit(frames[:100], rank=20, epochs=12, accelerator="cpu")
    took = time.perf_counter() - start
    model.svd(floats[0])
    return {"`fit`, s": took, "`svd`, ms": 1e3 * seconds(lambda: [model.svd(A) for A in floats * 20]) / (20 * 32)}


def hdf5_stack(folder: Path, file: str) -> float:
    with h5py.File(file) as content:
        return seconds(lambda: lsketch.fit(content["frames"], rank=20, accelerator="cpu"))


def pca_of_file(folder: Path, file: str, count: str) -> float:
    frames = np.load(file, mmap_mode="r")[: int(count)]
    return min(seconds(lsketch.PCA(20).fit, frames) for _ in range(3))


def yelp_shape(folder: Path) -> float:
    """Generated: 800 documents of 60 words each, drawn by Zipf's law from 7000 terms."""
    rng, frequencies = np.random.default_rng(0), 1 / np.arange(10, 7010)
    matrices = []
    for _ in range(260):
        topic = frequencies * rng.lognormal(size=7000)
        where = (rng.choice(7000, 48_000, p=topic / topic.sum()), np.arange(48_000) % 800)
        matrices.append(scipy.sparse.csr_array((np.ones(48_000, np.float32), where), shape=(7000, 800)))
    return seconds(lambda: lsketch.fit(matrices, rank=30, accelerator="cpu"))


def many_matrices(folder: Path, count: str) -> float:
    frames = open_dataset("Tears of Steel", folder)[0].collection.matrices[: int(count)]
    return seconds(lambda: lsketch.fit(frames, rank=20, sides="left", accelerator="cpu"))


def many_rows(folder: Path, rows: str) -> float:
    """The pixels of 20 full-size frames, refolded into rows of 60."""
    frames = open_dataset("Big Buck Bunny", folder, width=1920, height=1080)[0].collection.matrices[:120:6]
    matrices = [frame.reshape(-1, 60)[: int(rows)] for frame in frames]
    return seconds(lambda: lsketch.fit(matrices, rank=5, accelerator="cpu"))


if __name__ == "__main__":
    name, folder, *rest = sys.argv[1:]
    lsketch.fit(
        np.random.default_rng(0).random((3, 300, 300), np.float32), rank=2, epochs=3
    )  # imports what training needs
    print(json.dumps(globals()[name](Path(folder), *rest)))
