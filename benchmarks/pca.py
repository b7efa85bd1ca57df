"""`lsketch.PCA` beside scikit-learn, torch, Dask and the exact Gram matrix; and what learned bins would earn."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array
import numpy as np
import scipy.linalg
import scipy.sparse
import sklearn.decomposition
import torch

import lsketch
from benchmarks.common import open_dataset, race, seconds, show, verdict
from benchmarks.processes import workload
from lsketch.pca import fitting
from lsketch.placement.large_sketch import cluster_rows

K = 20
MOST_EXCESS = 0.002
LEAST_SPEEDUP = 5
BLOCK = 128
Components = Callable[[], Any]


class Movie:
    """Tears of Steel in grey at full size, in float32, with its exact optimum."""

    @staticmethod
    def grey(folder: Path) -> np.ndarray:
        frames = open_dataset("Tears of Steel", folder, width=800, height=332)[0].collection
        colour = (np.asarray(frames[at]).T.reshape(332, 800, 3) for at in range(len(frames)))
        return np.array([frame @ np.float32([0.299, 0.587, 0.114]) for frame in colour])

    def __init__(self, folder: Path) -> None:
        self.frames = self.grey(folder)
        self.table = self.frames.reshape(len(self.frames), -1)
        self._centred = self.table - self.table.mean(axis=0, dtype=float)
        values = np.linalg.eigvalsh(self._centred @ self._centred.T)
        self._energy = values.sum()
        self._least = values[:-K].sum()

    def excess(self, components: Any) -> float:
        basis = np.linalg.qr(np.asarray(components, float).T).Q
        return float((self._energy - np.square(self._centred @ basis).sum()) / self._least - 1)

    def measure(self, contenders: dict[str, Components], rounds: int) -> dict[str, tuple[float, float]]:
        """Each one's excess and its best time."""
        excesses = {name: self.excess(find()) for name, find in contenders.items()}
        runs = [{name: seconds(find) for name, find in contenders.items()} for _ in range(rounds)]
        return {name: (excesses[name], min(run[name] for run in runs)) for name in contenders}


def _by_gram_matrix(X: np.ndarray) -> np.ndarray:
    centred = X - X.mean(axis=0)
    values, vectors = scipy.linalg.eigh(centred @ centred.T, subset_by_index=(len(X) - K, len(X) - 1))
    return (vectors / np.sqrt(values)).T @ centred


def _by_torch(X: np.ndarray, q: int, niter: int) -> torch.Tensor:
    torch.manual_seed(0)
    return torch.pca_lowrank(torch.from_numpy(X), q=q, niter=niter)[2][:, :K].T


def _cheapest_for_torch(clip: Movie, excess: float) -> tuple[int, int]:
    """The q and niter of least arithmetic that are no worse, or else the dearest."""
    settings = sorted(((q, niter) for q in (32, 40, 48, 64) for niter in (2, 3, 4)), key=lambda it: it[0] * (it[1] + 1))
    return next((each for each in settings if clip.excess(_by_torch(clip.table, *each)) <= excess), settings[-1])


def _by_dask(X: np.ndarray) -> np.ndarray:
    lazy = dask.array.from_array(X, (BLOCK, -1), name=False)
    return dask.array.linalg.svd_compressed(lazy - lazy.mean(axis=0), K, iterator="QR", n_power_iter=4, seed=0)[
        2
    ].compute()


def _in_blocks(estimator: Any, X: np.ndarray) -> np.ndarray:
    for start in range(0, len(X), BLOCK):
        estimator.partial_fit(X[start : start + BLOCK])
    return estimator.components_


def _fit(X: Any) -> np.ndarray:
    for cached in (fitting.pooled, fitting.classical):
        cached.cache_clear()
    return lsketch.PCA(K).fit(X).components_


def lengths(folder: Path, out: Path) -> None:
    """The clip's four quarters follow each other, which gives 2,000 frames of 166×400."""
    quarters = Movie.grey(folder).reshape(-1, 2, 166, 2, 400).transpose(1, 3, 0, 2, 4).reshape(-1, 166, 400)
    rows = [["frames", "s", "scikit-learn, s", "speed-up", "target"]]
    for count in (300, 800, 2000):
        peer = sklearn.decomposition.PCA(K, random_state=0)
        contenders = {"ours": _fit, "peer": lambda X, peer=peer: peer.fit(X.reshape(len(X), -1))}
        ours, theirs = race(contenders, [quarters[:count]], rounds=2).values()
        target = f"≥ {LEAST_SPEEDUP} {verdict(theirs >= LEAST_SPEEDUP * ours)}"
        rows.append([str(count), f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}", target])
    show(f"`PCA({K}).fit` on movies of 166×400", rows)


def movie(folder: Path, out: Path) -> None:
    clip = Movie(folder)
    X = clip.table
    ours = {"`fit`": partial(_fit, clip.frames), "`fit`, flat samples": partial(_fit, X)}
    ours["`partial_fit`"] = lambda: _in_blocks(lsketch.PCA(K), X)
    found = clip.measure(ours, rounds=5)
    q, niter = _cheapest_for_torch(clip, found["`fit`"][0])
    peers = {
        "scikit-learn's `PCA`": (lambda: sklearn.decomposition.PCA(K, random_state=0).fit(X).components_, "`fit`", 8),
        "the exact Gram matrix": (partial(_by_gram_matrix, X), "`fit`", 1),
        f"`torch.pca_lowrank`, q={q}, niter={niter}": (partial(_by_torch, X, q, niter), "`fit`", 8),
        "Dask's `svd_compressed`, four iterations": (partial(_by_dask, X), "`fit`", 0),
        "`IncrementalPCA`": (lambda: _in_blocks(sklearn.decomposition.IncrementalPCA(K), X), "`partial_fit`", 100),
    }
    rows = [[name, f"{excess:.3%}", f"{took:.2f}", "", ""] for name, (excess, took) in found.items()]
    for name, (find, against, goal) in peers.items():
        excess, took = clip.measure({name: find}, rounds=1 if goal in (0, 100) else 2)[name]
        ratio = took / found[against][1]
        target = f"≥ {goal} {verdict(ratio >= goal and found['`fit`'][0] <= MOST_EXCESS)}" if goal else ""
        rows.append([name, f"{abs(excess):.3%}", f"{took:.2f}", f"{ratio:.1f} × {against}", target])
    show(f"PCA of {len(X)} frames of 332×800, k={K}", [["method", "excess", "s", "time", "target"], *rows])


def learned_bins(folder: Path, out: Path) -> None:
    """`fit` with each kind of bins at the same accuracy, so that what they earn shows as time. Learning counts.

    It is made to iterate, as it would on a longer clip or one on disk.
    """
    clip = Movie(folder)
    shape, size = clip.frames.shape[1:], 800 * K

    def features() -> torch.Tensor:
        few = lsketch.PCA(K).fit(clip.frames[:: len(clip.frames) // 48])
        return torch.from_numpy(np.ascontiguousarray(few.components_.T * np.sqrt(few.singular_values_)))

    makers = {
        "none": lambda: None,
        "pooled": lambda: fitting.pooled(shape, size),
        "classical": lambda: fitting.classical(clip.table.shape[1], size, 0),
        "learned from 48 frames, 2048 bins": lambda: cluster_rows(features(), 2048, np.random.default_rng(0)),
    }
    rows = [["bins", "reads", "excess", "s", "s without making the bins"]]
    for name, make in makers.items():
        making = min(seconds(make) for _ in range(2))
        C, reads = make(), []
        by_lanczos = mock.patch("lsketch.solvers.routes.most_lanczos_rank", return_value=K)
        with by_lanczos, mock.patch.object(fitting, "choose_bins", lambda *_, C=C: C):
            lsketch.PCA(K).fit(clip.frames, progress=lambda read, _, reads=reads: reads.append(read))
            excess, took = clip.measure({name: partial(_fit, clip.frames)}, rounds=3)[name]
        rows.append([name, str(max(reads)), f"{excess:.3%}", f"{making + took:.2f}", f"{took:.2f}"])
    show("Bins for PCA", rows)


def tables(folder: Path, out: Path) -> None:
    rng = np.random.default_rng(0)
    frequencies = 1 / np.arange(10, 20_010)
    where = np.arange(3_000_000) % 50_000, rng.choice(20_000, 3_000_000, p=frequencies / frequencies.sum())
    inputs = {
        "1,000,000×256": rng.standard_normal((1_000_000, 256), np.float32) / np.arange(1, 257, dtype=np.float32) ** 0.5,
        "sparse 50,000×20,000": scipy.sparse.csr_matrix((np.ones(3_000_000, np.float32), where)),
    }
    rows = [["float32 input", "s", "scikit-learn, s", "largest difference in σ", "target"]]
    for name, X in inputs.items():
        pair = {"ours": lsketch.PCA(K), "theirs": sklearn.decomposition.PCA(K, random_state=0)}
        ours, theirs = race({key: estimator.fit for key, estimator in pair.items()}, [X], rounds=2).values()
        difference = abs(pair["ours"].singular_values_ / pair["theirs"].singular_values_ - 1).max()
        rows.append([name, f"{ours:.2f}", f"{theirs:.2f}", f"{difference:.2%}", f"no slower {verdict(ours <= theirs)}"])
    show(f"PCA of tables, k={K}", rows)


def on_disk(folder: Path, out: Path) -> None:
    """The clip over and over in float32, each time brighter, so that the spectrum stays about the same."""
    frames = Movie(folder).frames
    count = round(8e9 / frames[0].nbytes / 10) * 10
    with tempfile.TemporaryDirectory(dir=out) as scratch:
        with open(file := Path(scratch, "movie.npy").resolve(), "wb") as stream:
            header = {"descr": "<f4", "fortran_order": False, "shape": (count, *frames.shape[1:])}
            np.lib.format.write_array_header_1_0(stream, header)
            for at in range(count):
                stream.write(frames[at % len(frames)] * np.float32(1 + at / count / 10))
        (few, _), (many, memory) = (workload("pca_of_file", folder, file, each) for each in (count // 10, count))
    rows = [
        [f"{count:,} frames, 8 GB", f"{memory:.2f} GB of anonymous memory", f"< 1 GB {verdict(memory < 1)}"],
        ["ten times the frames", f"{few:.2f} → {many:.2f} s (×{many / few:.1f})", f"≤ ×11 {verdict(many <= 11 * few)}"],
    ]
    show(f"PCA of a memory-mapped movie, k={K}", [["what", "measured", "target"], *rows])


def components(folder: Path, out: Path) -> None:
    """Generated counts, like a single-cell table: thirty programmes, and beyond them noise whose values lie close."""
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.3, 1, (20_000, 30)) @ (rng.gamma(0.1, 0.1, (30, 2000)) * 0.9 ** np.arange(30)[:, None])
    X = np.log1p(rng.poisson(rates), dtype=np.float32)
    exact = np.linalg.eigh(np.cov(X, rowvar=False))[1][:, :-51:-1].T
    sparse = scipy.sparse.csr_matrix(X)
    fits = {
        "`lsketch.PCA`": (lsketch.PCA(50), sparse),
        "`lsketch.PCA`, `accuracy=0.01`": (lsketch.PCA(50, accuracy=0.01), sparse),
        "scikit-learn's `PCA`, which takes ARPACK": (sklearn.decomposition.PCA(50, random_state=0), sparse),
        "the same on a dense copy, randomized": (sklearn.decomposition.PCA(50, random_state=0), X),
    }
    rows = [["method", "least correlation with the exact component", "s"]]
    for name, (estimator, data) in fits.items():
        took = min(seconds(estimator.fit, data) for _ in range(3))
        rows.append([name, f"{abs((estimator.components_ * exact).sum(axis=1)).min():.4f}", f"{took:.2f}"])
    show("50 components of 20,000×2,000 sparse counts", rows)
