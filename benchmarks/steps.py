"""Where a solve's time goes, beside what the machine allows; and the paper's solver beside SciPy's CountSketch."""

import statistics
import time
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

from benchmarks.common import race, show
from benchmarks.online import ROUNDS, SIZES, Clip
from lsketch import native
from lsketch.linalg.factors import truncate
from lsketch.operators.convert import as_matrix
from lsketch.operators.matrix import Dense
from lsketch.solvers.base import finish
from lsketch.solvers.two_level import TwoLevel, coarse_width, dense_width


class Timed(Dense):
    """A matrix that notes how long its products take."""

    def __init__(self, source: torch.Tensor, times: list[float]) -> None:
        super().__init__(source)
        self.times = times

    @property
    def T(self) -> "Timed":
        return Timed(self.source.T, self.times)

    def matmat(self, X: torch.Tensor) -> torch.Tensor:
        start, result = time.perf_counter(), super().matmat(X)
        self.times.append(time.perf_counter() - start)
        return result


def shares(folder: Path, out: Path) -> None:
    """The peak is the best rate that torch or lsketch's kernel reaches on a product that fits the cache."""
    clip = Clip(folder, out, *SIZES[0])
    k, (n, d) = clip.rank, clip.model.shape
    solver, w, g = TwoLevel.of(clip.model.sketches, k, 0), dense_width(k), coarse_width(k)

    def steps(frame: np.ndarray) -> list[float]:
        A, clock, products = as_matrix(frame), [time.perf_counter()], []
        B = Timed(solver.C.apply(A).source, products)
        clock.append(time.perf_counter())
        Q = solver.basis(A, B, k)
        clock.append(time.perf_counter())
        Y = A.matmat(Q)
        clock.append(time.perf_counter())
        finish(truncate(Y, Q.T, k, A.dtype), 1.0, A.dtype, "")
        first, on_B, dense, last = np.diff([*clock, time.perf_counter()])
        return [first, sum(products), on_B - sum(products), dense, last]

    left, right = torch.rand(2048, 256), torch.rand(256, 480)
    floors = {"read": lambda A: torch.from_numpy(A).sum()}
    floors |= {"torch": lambda A: left @ right, "own": lambda A: native.matmul(left, right)}
    best, floors = np.full(5, np.inf), race(floors, clip.floats, ROUNDS)
    for _ in range(3 * ROUNDS):
        medians = [statistics.median(column) for column in zip(*map(steps, clip.floats), strict=True)]
        best = min(best, np.array(medians), key=sum)
    rate = left.numel() * right.shape[1] / min(floors["torch"], floors["own"])
    size = solver.C.size
    work = [
        size * d * (2 * g + w),
        d * (2 * g * g + g * w + 2 * w * w) + size * g * (g + w),
        n * d * w,
        n * w * (w + k),
    ]
    names = ["B = C·A", "three products with B", "the small steps between them", f"A·Q, {w} wide", "the last step"]
    rows = [
        [name, f"{1e3 * took:.2f}", f"{took / best.sum():.0%}", f"{1e3 * floor:.2f}"]
        for name, took, floor in zip(names, best, [floors["read"], *(each / rate for each in work)], strict=True)
    ]
    show(f"Steps at {clip.title}; peak {2e-9 * rate:.0f} GFLOPS", [["step", "ms", "share", "floor, ms"], *rows])


def sketching(folder: Path, out: Path) -> None:
    clip = Clip(folder, out, *SIZES[0])
    model, rng = clip.model, np.random.default_rng(0)
    pair = {
        "ours": model.left.__matmul__,
        "scipy": partial(scipy.linalg.clarkson_woodruff_transform, sketch_size=model.sketch_size, rng=0),
    }
    rows = [["input", "`S @ A`, ms", "SciPy, ms", "speed-up"]]
    for density in (None, 0.05, 0.001):
        frames = [scipy.sparse.csr_array(A * (rng.random(A.shape) < density)) if density else A for A in clip.floats]
        ours, theirs = race(pair, frames).values()
        label = f"CSR, {density:.1%} full" if density else "dense"
        rows.append([label, f"{1e3 * ours:.2f}", f"{1e3 * theirs:.2f}", f"{theirs / ours:.1f}"])
    show(f"Sketching at {clip.title}", rows)
    ways = {f"sketch, passes={passes}": partial(model.svd, solver="sketch", passes=passes) for passes in (1, 2)}
    times = race({**ways, "two_level": model.svd}, clip.floats, ROUNDS)
    show("The solvers' times", [["solver", "ms"], *([name, f"{1e3 * took:.1f}"] for name, took in times.items())])
