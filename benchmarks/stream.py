"""`Stream` over whole sequences, learning included, beside randomized SVD and a tuned warm start."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.utils.extmath import randomized_svd

import lsketch
from benchmarks.common import open_dataset, seconds, show, verdict
from benchmarks.rivals import Solve, WarmStart, fastest_lowrank, svd_lowrank

SEQUENCES = ["Big Buck Bunny", "Tears of Steel", "Indian Pines", "Sea ice", "Bulk water"]
Maker = Callable[[], Solve]


class Frames:
    """A sequence in its own type and in float32, with the exact optimum of each matrix."""

    def __init__(self, name: str, folder: Path, rank: int | None = None, **size: int) -> None:
        data, own_rank = open_dataset(name, folder, **size)
        self.rank, indices = rank or own_rank, range(len(data.collection))
        self.stored = [np.array(data.collection[at]) for at in indices]
        self.floats = [np.float32(A) for A in self.stored]
        optima = [(data.examples[at].optimum(self.rank), data.examples[at].matrix.factor) for at in indices]
        self.energies, self.residuals = np.array([np.array(best[:2]) / factor**2 for best, factor in optima]).T
        self.title = f"{name}, {data.shape[0]}×{data.shape[1]}, k={self.rank}"

    def excesses(self, solve: Solve, frames: Sequence[np.ndarray] | None = None, step: int = 1) -> np.ndarray:
        torch.manual_seed(0)
        kept = [(np.asarray(solve(A)[1], float) ** 2).sum() for A in (frames or self.floats)[::step]]
        residuals = self.residuals[::step]
        return np.where(residuals > 0, (self.energies[::step] - kept) / residuals.clip(1e-300) - 1, 0)

    def stream(self) -> Solve:
        return lsketch.Stream(rank=self.rank).svd

    def lowrank(self, target: float) -> tuple[str, Maker]:
        """Tuned on at most 12 evenly spaced matrices, and widened until it is no worse on all."""
        step = -(-len(self.floats) // 12)
        setting = fastest_lowrank(self.rank, lambda solve: self.excesses(solve, step=step).mean(), target, self.floats)
        while self.excesses(partial(svd_lowrank, rank=self.rank, **setting)).mean() > target:
            setting["q"] += 2
        return f"q={setting['q']}, niter={setting['niter']}", lambda: partial(svd_lowrank, rank=self.rank, **setting)

    def warm_starts(self, worst: float) -> Iterator[tuple[str, Maker]]:
        """For one and for two rounds per matrix, the narrowest that is no worse. Its first matrix gets four more."""
        for rounds in (1, 2):
            for warm in WarmStart.ladder(self.rank, [self.floats[0]] * 4):
                make = partial(_repeated, warm, rounds)
                if self.excesses(make()).max() <= worst:
                    yield f"width {warm.width}" + (", two rounds" if rounds > 1 else ""), make
                    break


def _repeated(warm: WarmStart, rounds: int) -> Solve:
    warm.primed()
    return lambda A: [warm(A) for _ in range(rounds)][-1]


def whole_runs(runs: dict[str, tuple[Maker, Sequence[np.ndarray]]], rounds: int) -> dict[str, float]:
    """Milliseconds per matrix in each contender's best run over the whole sequence, from a fresh start."""
    best = dict.fromkeys(runs, float("inf"))
    for _, (name, (make, frames)) in itertools.product(range(rounds), runs.items()):
        time.sleep(0.1)
        start, solve = time.perf_counter(), make()
        for A in frames:
            solve(A)
        best[name] = min(best[name], 1e3 * (time.perf_counter() - start) / len(frames))
    return best


def sequences(folder: Path, out: Path) -> None:
    rows = [["sequence", "mean excess", "worst", "ms", "`svd_lowrank`", "ms", "warm start", "ms", "targets"]]
    for name in SEQUENCES:
        frames = Frames(name, folder)
        ours = frames.excesses(frames.stream())
        (setting, lowrank), warm = frames.lowrank(ours.mean()), dict(frames.warm_starts(ours.max()))
        makers = {"ours": frames.stream, "lowrank": lowrank, **warm}
        ms = whole_runs({key: (make, frames.floats) for key, make in makers.items()}, rounds=5)
        width = min(warm, key=ms.get)
        goals = (ours.mean() <= 0.01 and ours.max() <= 0.03, ms["ours"] <= ms["lowrank"], ms["ours"] <= 1.2 * ms[width])
        row = [frames.title, f"{ours.mean():.2%}", f"{ours.max():.2%}", f"{ms['ours']:.2f}"]
        rows.append([*row, setting, f"{ms['lowrank']:.2f}", width, f"{ms[width]:.2f}", ", ".join(map(verdict, goals))])
    show("Streams; the targets are 1 % and 3 %, no slower than `svd_lowrank`, and 1.2 times the warm start", rows)


def completion(folder: Path, out: Path) -> None:
    """The loop of docs/stream.md at 4000×1000."""
    rng, (n, d, k) = np.random.default_rng(0), (4000, 1000, 10)
    truth, known = rng.standard_normal((n, k)) @ rng.standard_normal((k, d)), rng.random((n, d)) < 0.4
    errors = {}

    def complete(name: str, solve: Solve) -> None:
        X = np.zeros((n, d))
        for threshold in np.geomspace(400, 0.5, 40):
            U, s, Vt = solve(np.where(known, truth, X))
            X = (U * np.maximum(s - threshold, 0)) @ Vt
        errors[name] = np.linalg.norm(X - truth) / np.linalg.norm(truth)

    makers = {
        "`Stream`": lambda: lsketch.Stream(rank=2 * k).svd,
        "`randomized_svd`": lambda: partial(randomized_svd, n_components=2 * k, random_state=0),
    }
    runs = [{name: seconds(complete, name, make()) for name, make in makers.items()} for _ in range(2)]
    took = {name: min(run[name] for run in runs) for name in makers}
    rows = [[name, f"{errors[name]:.5f}", f"{took[name]:.1f}"] for name in makers]
    ratio = took["`randomized_svd`"] / took["`Stream`"]
    show(f"Matrix completion: ×{ratio:.1f}, ≥ 2 {verdict(ratio >= 2)}", [["solver", "final error", "s"], *rows])
