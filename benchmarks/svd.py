"""Every type, shape and batch beside `torch.svd_lowrank` at its fastest setting of no worse mean excess."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.utils.extmath import randomized_svd

import lsketch
from benchmarks.common import open_dataset, race, show, verdict
from benchmarks.rivals import Solve, fastest_lowrank, svd_lowrank
from benchmarks.stream import whole_runs
from lsketch.linalg.exact import top_energies
from lsketch.operators.convert import as_matrix

HEADER = ["input", "excess", "ms", "peer", "its excess", "ms", "speed-up", "target"]
# name: the input from a frame of bytes, and the speed-up that a stream is to reach
FORMS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "uint8": (np.array, 4),
    "uint16": (lambda A: A * np.uint16(257), 4),
    "float32": (np.float32, 4),
    "float32, transposed": (lambda A: np.ascontiguousarray(A.T, np.float32), 4),
    "float32, by columns": (lambda A: np.asfortranarray(A, np.float32), 4),
    "float64": (np.float64, 3),
    "complex64": (lambda A: np.complex64(A + 1j * A[::-1, ::-1]), 3),
}
_LEAST_EXCESS = 1e-4  # of the peer's target: less is float32's rounding of the singular values


class Problem:
    """Matrices, or stacks of them, with their exact optima. Every contender returns a projection."""

    def __init__(self, inputs: Sequence[Any], rank: int) -> None:
        self.inputs = inputs
        self.rank = rank
        matrices = [as_matrix(A).double() for item in inputs for A in (item if item.ndim == 3 else [item])]
        self._kept = np.array([float(top_energies(A, rank)[:rank].sum()) for A in matrices])
        self._residuals = np.array([A.squared_norm() for A in matrices]) - self._kept

    def excess_of(self, values: Sequence[Any]) -> float:
        kept = np.hstack([np.square(np.asarray(s, float)).sum(axis=-1) for s in values])
        return float(np.mean((self._kept - kept) / self._residuals))

    def excess(self, solve: Solve) -> float:
        torch.manual_seed(0)
        return self.excess_of([solve(A)[1] for A in self.inputs])

    def lowrank(self, target: float) -> tuple[str, Solve]:
        setting = fastest_lowrank(self.rank, self.excess, max(target, _LEAST_EXCESS), self.inputs)
        return f"q={setting['q']}, niter={setting['niter']}", partial(svd_lowrank, rank=self.rank, **setting)

    def contest(self, name: str, goal: float, peers: dict[str, Solve] | None = None) -> list[str]:
        """A row for `lsketch.svd` and the quickest of the peers."""
        ours = partial(lsketch.svd, rank=self.rank)
        peers = peers or dict([self.lowrank(self.excess(ours))])
        times = race({"ours": ours, **peers}, list(self.inputs) * max(1, 5 // len(self.inputs)))
        peer = min(peers, key=times.get)
        return row(
            name, self.excess(ours), 1e3 * times["ours"], peer, self.excess(peers[peer]), 1e3 * times[peer], goal
        )


def row(name: str, excess: float, ms: float, peer: str, its_excess: float, its_ms: float, goal: float) -> list[str]:
    cells = f"{abs(excess):.3%}", f"{ms:.3g}", peer, f"{abs(its_excess):.3%}", f"{its_ms:.3g}", f"{its_ms / ms:.1f}"
    return [name, *cells, f"≥ {goal:.2g} {verdict(its_ms >= goal * ms)}"]


def _frames(folder: Path, count: int, **size: int) -> list[np.ndarray]:
    collection = open_dataset("Big Buck Bunny", folder, **size)[0].collection
    return [np.array(collection[at]) for at in range(count)]


def types(folder: Path, out: Path) -> None:
    """The stream's first matrix counts. The excess is that of every eighth."""
    stored = _frames(folder, 48, width=1920, height=1080)
    rows = []
    for name, (form, goal) in FORMS.items():
        frames = [form(A) for A in stored]
        problem = Problem(frames[::8], 30)
        excess = problem.excess_of([s for _, s, _ in map(lsketch.Stream(rank=30).svd, frames)][::8])
        setting, peer = problem.lowrank(excess)
        runs = {"ours": (lambda: lsketch.Stream(rank=30).svd, frames), "peer": (lambda peer=peer: peer, frames[::4])}
        ms = whole_runs(runs, rounds=5)
        rows.append(row(name, excess, ms["ours"], setting, problem.excess(peer), ms["peer"], goal))
    show("`Stream` on 48 frames of 5760×1080, k=30", [HEADER, *rows])


def _single_matrices(folder: Path) -> Iterator[tuple[str, list[np.ndarray], int, float]]:
    large = [np.float32(A) for A in _frames(folder, 100, width=1920, height=1080)[::25]]
    yield "image", large, 30, 3
    yield "image", [np.ascontiguousarray(A.T) for A in large], 30, 3
    yield "image", [A[:2048, :1024].copy() for A in large], 20, 1
    for width, height, rank in ((640, 360, 20), (240, 140, 10)):
        yield "image", [np.float32(A) for A in _frames(folder, 100, width=width, height=height)[::25]], rank, 1
    rng = np.random.default_rng(0)
    for shape, rank in (
        ((320, 320), 10),
        ((1000, 100), 10),
        ((1000, 1000), 20),
        ((4000, 1000), 20),
        ((2048, 2048), 30),
    ):
        yield "noise", [rng.standard_normal(shape, np.float32)], rank, 1
        U, V = (np.linalg.qr(rng.standard_normal((side, min(shape)))).Q for side in shape)
        yield "σᵢ = 1/√i", [np.float32(U / np.sqrt(np.arange(1, min(shape) + 1)) @ V.T)], rank, 1


def single(folder: Path, out: Path) -> None:
    rows = [
        Problem(inputs, rank).contest("{}, {}×{}, k={}".format(name, *inputs[0].shape, rank), goal)
        for name, inputs, rank, goal in _single_matrices(folder)
    ]
    show("`lsketch.svd` on one float32 matrix", [HEADER, *rows])


def text(folder: Path, out: Path) -> None:
    """The tf-idf matrix of Opinosis, and a generated one of words drawn by Zipf's law."""
    sentences = [json.loads(line)["text"] for line in (folder / "opinosis.jsonl").read_text().splitlines()]
    rng = np.random.default_rng(0)
    frequencies = 1 / np.arange(10, 20_010)
    where = np.arange(3_000_000) % 50_000, rng.choice(20_000, 3_000_000, p=frequencies / frequencies.sum())
    matrices = {
        "Opinosis": TfidfVectorizer().fit_transform(sentences),
        "generated": scipy.sparse.csr_matrix((np.ones(3_000_000, np.float32), where)),
    }
    peers = {"`randomized_svd`": partial(randomized_svd, n_components=20, random_state=0)}
    rows = [
        Problem([A], 20).contest(f"{name}, {A.shape[0]}×{A.shape[1]}, {A.dtype}", 2.5, peers)
        for name, A in matrices.items()
    ]
    show("`lsketch.svd` on sparse text, k=20", [HEADER, *rows])


def batches(folder: Path, out: Path) -> None:
    """lsketch's result is exact here. For comparison, the peer also runs at an excess of just the default accuracy."""
    frame = np.float32(_frames(folder, 1, width=640, height=360)[0][1::3])
    patches = np.array(
        [frame[top : top + 32, left : left + 32] for top in range(0, 512, 16) for left in range(0, 256, 32)]
    )
    bands = open_dataset("Indian Pines", folder)[0].collection
    rows = []
    for stack, rank in ((patches, 5), (np.float32([bands[at] for at in range(0, 192, 3)]), 10)):
        problem = Problem([stack], rank)
        name = "{} of {}×{}, k={}".format(*stack.shape, rank)
        rows.append(problem.contest(name, 1 / 1.2, {"exact": partial(_exact, rank=rank), **dict([problem.lowrank(0)])}))
        rows.append([*problem.contest(name, 1, dict([problem.lowrank(0.01)]))[:-1], ""])
    show("`lsketch.svd` on a batch", [HEADER, *rows])


def _exact(stack: np.ndarray, rank: int) -> tuple[torch.Tensor, ...]:
    U, s, Vt = torch.linalg.svd(torch.from_numpy(stack), full_matrices=False)
    return U[..., :rank], s[..., :rank], Vt[..., :rank, :]
