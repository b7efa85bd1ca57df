"""Time per matrix beside randomized SVD, a warm start and two k-means libraries, on future frames of one clip."""

import importlib.util
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.utils.extmath import randomized_svd

import lsketch
from benchmarks.common import QUICK, cpu_job, open_dataset, race, show, verdict
from benchmarks.rivals import Solve, WarmStart, fastest_lowrank, svd_lowrank
from lsketch.evaluation.metrics import excess_error
from lsketch.evaluation.scoring import kmeans_cost
from lsketch.training.pipeline import train_sketch

SIZES = [(1920, 1080, 30), (1280, 720, 30), (640, 360, 20)]  # width, height, k
FRAMES = 8  # consecutive, and taken in turn: at the largest size none waits in the processor's cache
ROUNDS = 5


class Clip:
    """Big Buck Bunny with the ordered split: a model from the past, and the first test frames as bytes and floats."""

    def __init__(self, folder: Path, out: Path, width: int, height: int, rank: int) -> None:
        data, _ = open_dataset("Big Buck Bunny", folder, width=width, height=height, split="ordered")
        self.file = file = out / f"bunny-{height}p.ckpt"
        if not file.exists():
            # The two-level solver's sketch is the same under every recipe, so the quick one will do.
            train_sketch({**QUICK, "model": {"rank": rank, "sides": "left"}}, data, cpu_job()).save(file)
        self.model, self.rank, first = lsketch.load(file), rank, data.parts.test[0]
        self.examples = [data.examples[index] for index in range(first, first + FRAMES)]
        self.bytes = [np.array(data.collection[example.index]) for example in self.examples]
        self.floats = [np.float32(frame) for frame in self.bytes]
        self.past = [np.float32(data.collection[index]) for index in range(first - 4, first)]
        self.title = f"{data.shape[0]}×{data.shape[1]}, k={rank}"

    def error(self, solve: Solve, frames: list[np.ndarray] | None = None) -> float:
        """Every contender returns a projection, so its singular values give its error."""
        torch.manual_seed(0)
        errors = []
        for example, frame in zip(self.examples, frames or self.floats, strict=True):
            s, optimum = np.asarray(solve(frame)[1], float) * example.matrix.factor, example.optimum(self.rank)
            errors.append(excess_error(optimum.energy - s @ s, optimum))
        return statistics.fmean(errors)

    def cost(self, labels_of: Solve) -> np.ndarray:
        pairs = zip(self.examples, self.floats, strict=True)
        return np.array([kmeans_cost(e.matrix, torch.from_numpy(labels_of(A)).long(), self.rank) for e, A in pairs])


def faiss_labels(A: np.ndarray, clusters: int) -> np.ndarray:
    import faiss

    kmeans = faiss.Kmeans(A.shape[1], clusters)
    kmeans.train(A)
    return kmeans.index.search(A, 1)[1][:, 0]


def contest(clip: Clip, targets: bool) -> list[list[str]]:
    """Each peer's setting is chosen first. Then all contenders race in one run, with equal rounds."""
    model, k = clip.model, clip.rank
    error = clip.error(two_passes := partial(model.svd, passes=2))
    setting = fastest_lowrank(k, clip.error, error, clip.floats)
    lowrank, default = partial(svd_lowrank, rank=k, **setting), partial(randomized_svd, n_components=k, random_state=0)
    warm = next(w for w in WarmStart.ladder(k, clip.past) if clip.error(w) <= error)
    exact = clip.error(default)
    passes = next(p for p in range(2, 20) if clip.error(partial(model.svd, passes=p)) <= exact + 1e-3)
    lowrank_name = f"`torch.svd_lowrank`, q={setting['q']}, niter={setting['niter']}"
    solvers: dict[str, Solve] = {
        "`svd`, passes=2": two_passes,
        lowrank_name: lowrank,
        f"a warm start of width {warm.width}": warm.primed(),
        f"`svd`, passes={passes}": partial(model.svd, passes=passes),
        "scikit-learn's `randomized_svd`": default,
        "`svd` with its check": model.svd,
        "`lsketch.svd`": partial(lsketch.svd, rank=k),
    }
    on_bytes: dict[str, Solve] = {"`svd`, passes=2, uint8": two_passes, "the same, with its conversion": lowrank}
    clusterers: dict[str, Solve] = {
        "`kmeans`, unchecked": lambda A: model.kmeans(A, solver=model.solver)[0],
        "`kmeans` with its check": lambda A: model.kmeans(A)[0],
        "scikit-learn's `KMeans`": lambda A: KMeans(k, random_state=0).fit(A).labels_,
    }
    if importlib.util.find_spec("faiss"):
        clusterers["faiss"] = partial(faiss_labels, clusters=k)
    quality = {name: clip.error(solve) for name, solve in solvers.items()}
    quality |= {name: clip.error(solve, clip.bytes) for name, solve in on_bytes.items()}
    costs = {name: clip.cost(labels_of) for name, labels_of in clusterers.items()}
    quality |= {name: float((cost / costs["scikit-learn's `KMeans`"]).mean()) for name, cost in costs.items()}

    def on(frames: list[np.ndarray], solve: Solve) -> Callable[[int], Any]:
        return lambda at: solve(frames[at])

    runners = {name: on(clip.floats, solve) for name, solve in (solvers | clusterers).items()}
    times = race(runners | {name: on(clip.bytes, solve) for name, solve in on_bytes.items()}, range(FRAMES), ROUNDS)
    ours, peer, warmed, close, sklearn, checked, untrained = solvers
    kmeans, checked_kmeans, full, *faiss = clusterers
    pairs = [(ours, peer, 6, error <= 0.03), (*on_bytes, 8, True), (ours, warmed, 1.3, True)]
    pairs += [(close, sklearn, 15, True), (kmeans, full, 20, quality[kmeans] <= 1.01)]
    pairs += [(checked, untrained, 1, True), (checked_kmeans, full, 0, True)]
    rows = []
    for mine, theirs, goal, fair in [*pairs, *((kmeans, name, None, True) for name in faiss)]:
        ratio = times[theirs] / times[mine]
        cells = [cell for name in (mine, theirs) for cell in (name, f"{quality[name]:.4f}", f"{1e3 * times[name]:.1f}")]
        rows.append([*cells, f"{ratio:.1f}", f"≥ {goal} {verdict(fair and ratio >= goal)}" if targets and goal else ""])
    return rows


def run(folder: Path, out: Path) -> None:
    header = ["lsketch", "error or cost", "ms", "against", "error or cost", "ms", "speed-up", "target"]
    for size in SIZES:
        clip = Clip(folder, out, *size)
        show(f"Online: {clip.title}", [header, *contest(clip, targets=size == SIZES[0])])
