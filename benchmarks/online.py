"""Time per matrix at the paper's size, beside randomized SVD, SciPy's CountSketch and scikit-learn's k-means."""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.utils.extmath import randomized_svd

import lsketch
from benchmarks.common import cpu_job, open_dataset, race, show, verdict
from lsketch.data.examples import Example
from lsketch.evaluation.metrics import excess_error
from lsketch.evaluation.scoring import kmeans_cost, squared_error
from lsketch.solvers.factors import Factors
from lsketch.training.methods import classical_model
from lsketch.training.pipeline import Recipe, train_sketch

K, M = 30, 60
FRAMES = 8  # 200 MB, taken in turn, so that no frame waits in the processor's cache

Solve = Callable[[np.ndarray], Any]


def svd_lowrank(A: np.ndarray, q: int, niter: int) -> tuple[torch.Tensor, ...]:
    U, s, V = torch.svd_lowrank(torch.from_numpy(A), q=q, niter=niter)
    return U[:, :K], s[:K], V[:, :K].T


def mean_error(solve: Solve, examples: list[Example], frames: list[np.ndarray]) -> float:
    torch.manual_seed(0)
    errors = []
    for example, frame in zip(examples, frames, strict=True):
        optimum, factors = example.optimum(K), Factors(*map(torch.as_tensor, solve(frame)))
        errors.append(excess_error(squared_error(example.matrix, optimum.energy, factors), optimum))
    return statistics.fmean(errors)


def least_width(error_of: Callable[[Solve], float], niter: int, target: float) -> int:
    """The smallest q at which svd_lowrank's error is no worse than `target`, by bisection."""
    low, high = K - 1, 512
    while high - low > 1:
        q = (low + high) // 2
        low, high = (low, q) if error_of(partial(svd_lowrank, q=q, niter=niter)) <= target else (q, high)
    return high


def run(folder: Path, out: Path) -> None:
    data, _ = open_dataset("Big Buck Bunny", folder, width=1920, height=1080)
    recipe, file = Recipe({"rank": K, "sketch_size": M}), out / "bunny-1080p.ckpt"
    if not file.exists():
        train_sketch(recipe, 0, data, cpu_job()).save(file)
    model, classical = lsketch.load(file), classical_model(recipe, data.shape, 0)
    examples = [data.examples[index] for index in data.parts.test[:: len(data.parts.test) // FRAMES][:FRAMES]]
    frames = [example.matrix.rows(slice(None), torch.float32).numpy() for example in examples]
    error_of = partial(mean_error, examples=examples, frames=frames)

    solvers: dict[tuple[str, str], Solve] = {
        ("lsketch", f"passes={p}"): partial(model.svd, passes=p) for p in range(1, 8)
    }
    solvers |= {("classical CountSketch", f"passes={p}"): partial(classical.svd, passes=p) for p in (2, 3, 4, 6)}
    two, one, default = ("lsketch", "passes=2"), ("lsketch", "passes=1"), ("randomized_svd", "default")
    target = error_of(solvers[two])
    least = [(least_width(error_of, niter, target), niter) for niter in range(4)]
    # BLAS can be quicker at a rounder width, so the next multiples of 8 and 16 race too.
    matching = {(-(-q // step) * step, niter) for q, niter in least for step in (1, 8, 16)}
    for q, niter in sorted(matching | {(M, niter) for niter in range(4)}):
        solvers["torch.svd_lowrank", f"q={q}, niter={niter}"] = partial(svd_lowrank, q=q, niter=niter)
    for n_iter in (0, 1, 2, 4, "auto"):
        name = default if n_iter == "auto" else ("randomized_svd", f"n_iter={n_iter}")
        solvers[name] = partial(randomized_svd, n_components=K, n_iter=n_iter, random_state=0)
    errors = {name: error_of(solve) for name, solve in solvers.items()}
    times = race(solvers, frames, rounds=4)

    rival = min((name for name in solvers if name[0] == "torch.svd_lowrank" and errors[name] <= target), key=times.get)
    close = min(
        (name for name in solvers if name[0] == "lsketch" and errors[name] <= errors[default] + 1e-3), key=times.get
    )
    finalists = race({name: solvers[name] for name in (one, two, close, rival, default)}, frames, rounds=16)
    times |= {name: min(times[name], took) for name, took in finalists.items()}
    rows = [["lsketch", "ms", "against", "ms", "speed-up", "target", ""]]

    def compare(
        ours: str, our_time: float, theirs: str, their_time: float, goal: float | None, fair: bool = True
    ) -> None:
        ratio = their_time / our_time
        goals = ["", ""] if goal is None else [f"≥ {goal}", verdict(fair and ratio >= goal)]
        rows.append([ours, f"{1e3 * our_time:.2f}", theirs, f"{1e3 * their_time:.2f}", f"{ratio:.1f}", *goals])

    for ours, theirs, goal in ((two, rival, 4), (close, default, 6), (one, two, 1)):
        labels = [
            f"{' '.join(name).replace('lsketch', '`svd`,')} (error {errors[name]:.4f})" for name in (ours, theirs)
        ]
        compare(labels[0], times[ours], labels[1], times[theirs], goal)

    scipy_sketch = partial(scipy.linalg.clarkson_woodruff_transform, sketch_size=M, rng=0)
    times |= race(
        {"S": model.left.__matmul__, "scipy": scipy_sketch, "read": lambda A: torch.from_numpy(A).sum()}, frames
    )
    compare("`S @ A`", times["S"], "SciPy's `clarkson_woodruff_transform`", times["scipy"], 8)
    compare("`S @ A`", times["S"], "one plain read of A (`torch.sum`)", times["read"], None)
    for density in (0.001, 0.05):
        sparse = [scipy.sparse.csr_array(A * (np.random.default_rng(0).random(A.shape) < density)) for A in frames]
        times |= race({"S": model.left.__matmul__, "scipy": scipy_sketch}, sparse)
        compare(f"`S @ A`, CSR, {density:.1%} full", times["S"], "the same SciPy function", times["scipy"], 1)

    clusterers = {"ours": lambda A: model.kmeans(A)[0], "full": lambda A: KMeans(K, random_state=0).fit(A).labels_}
    ours, full = (
        np.array(
            [kmeans_cost(e.matrix, torch.from_numpy(f(A)).long(), K) for e, A in zip(examples, frames, strict=True)]
        )
        for f in clusterers.values()
    )
    extra = float((ours / full).mean() - 1)
    times |= race(clusterers, frames, rounds=3)
    compare(f"`kmeans` (cost {extra:+.2%})", times["ours"], "scikit-learn's `KMeans`", times["full"], 8, extra <= 0.015)
    show(f"Online: 5760×1080 float32, k={K}, m={M}", rows)
    every = [[" ".join(name), f"{errors[name]:.5f}", f"{1e3 * times[name]:.1f}"] for name in solvers]
    show("Every solver", [["solver", "error", "ms"], *every])
    plot({name: (1e3 * times[name], errors[name]) for name in solvers}, out / "error-against-time.png")


def plot(points: dict[tuple[str, str], tuple[float, float]], path: Path) -> None:
    """Each library's best settings: those that no other setting of it beats in both time and error."""
    figure = Figure(figsize=(8.5, 5), layout="constrained")
    axes = figure.subplots()
    for library in dict.fromkeys(name[0] for name in points):
        own = {setting: point for (name, setting), point in points.items() if name == library}
        front = sorted((p, s) for s, p in own.items() if not any(o[0] < p[0] and o[1] < p[1] for o in own.values()))
        (line,) = axes.loglog(*zip(*(point for point, _ in front), strict=True), "o-", label=library)
        for point, setting in front:
            axes.annotate(setting, point, (5, 3), textcoords="offset points", size=7, c=line.get_color(), rotation=20)
    axes.set(xlabel="milliseconds per matrix", ylabel="error", title=f"Rank {K} of a 5760×1080 frame")
    axes.margins(x=0.12)
    axes.grid(alpha=0.25, which="both")
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=110)
