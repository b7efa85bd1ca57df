"""`lsketch.svd` beside the quickest library call that meets the same accuracy, and its columns through an operator.

python -m benchmarks.solver DATA --weights model.safetensors [--only peers columns]

The weights are those of distilbert/distilgpt2 on huggingface.co. Without them two workloads are left out. Unset
OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE, which slow the peers.
"""

import json
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, svds
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.utils.extmath import randomized_svd

import lsketch
from benchmarks.common import arguments, hardware, open_dataset, seconds, show, verdict

ACCURACIES = (0.01, 1e-4, 1e-10)  # the last in float64
ROUNDS = 3  # in which lsketch and the chosen peer take turns, since a shared machine's speed drifts
MEAN_SPEEDUPS = {0.01: 2, 1e-10: 1.5}
# The columns through AᵀA of a prototype without restarts, at 1e-4 and 1e-10. Ours may take 1.3 times as many.
PROTOTYPE = {
    "large frame": (104, 112),
    "small frame": (88, 96),
    "layer": (152, 176),
    "noise": (544, 544),
    "Opinosis": (248, 264),
    "embeddings": (328, 328),
    "movie": (112, 128),
}
Solve = Callable[[], tuple[Any, ...]]


def _weights(file: Path, name: str) -> np.ndarray:
    with open(file, "rb") as stream:
        length = int.from_bytes(stream.read(8), "little")
        entry = json.loads(stream.read(length))[name]
    return np.array(np.memmap(file, np.float32, "r", 8 + length + entry["data_offsets"][0], tuple(entry["shape"])))


def workloads(folder: Path, weights: Path | None) -> Iterator[tuple[str, Any, int]]:
    """Each one's name, float32 matrix and k."""

    def frames(name: str, **options: int) -> list[np.ndarray]:
        return list(open_dataset(name, folder, **options)[0].collection.matrices)

    rng = np.random.default_rng(0)
    large = frames("Tears of Steel", width=1920, height=1080, start=100, max_frames=1)[0]
    yield "large frame", np.ascontiguousarray(large, np.float32), 30
    small = frames("Big Buck Bunny", width=384, height=288, max_frames=1)[0]
    yield "small frame", np.ascontiguousarray(small, np.float32), 20
    if weights:
        yield "layer", _weights(weights, "transformer.h.3.mlp.c_proj.weight"), 16
        yield "embeddings", _weights(weights, "transformer.wte.weight"), 50
    yield "noise", rng.standard_normal((4000, 1000), np.float32), 20
    sentences = [json.loads(line)["text"] for line in (folder / "opinosis.jsonl").read_text().splitlines()]
    yield "Opinosis", scipy.sparse.csr_array(TfidfVectorizer(dtype=np.float32).fit_transform(sentences)), 50
    movie = np.float32([frame[1::3].ravel() for frame in frames("Tears of Steel", width=512, height=216)])
    yield "movie", movie - movie.mean(axis=0), 20
    rates = rng.gamma(0.3, 1, (20_000, 30)) @ (rng.gamma(0.1, 0.1, (30, 2000)) * 0.9 ** np.arange(30)[:, None])
    yield "counts", scipy.sparse.csr_array(rng.poisson(rates), dtype=np.float32), 50
    yield "graph", scipy.sparse.csr_array(scipy.sparse.load_npz(folder / "snap-graph.npz"), dtype=np.float32), 100


class Problem:
    def __init__(self, A: Any, rank: int) -> None:
        self.precise = A.astype(np.float64)
        self.rank = rank
        self.is_sparse = scipy.sparse.issparse(A)
        if self.is_sparse:
            self.values = np.sort(svds(self.precise, rank, rng=0, return_singular_vectors=False))[::-1]
        else:
            self.values = by_gram_matrix(self.precise, rank)[1]
        entries = self.precise.data if self.is_sparse else self.precise
        self.tail = np.square(entries).sum() - np.square(self.values).sum()

    def accuracy_of(self, U: Any, s: Any, Vt: Any, *_: Any) -> float:
        """The excess of the best approximation in the span of U or of V, or a third of a value's relative error."""
        spans = [(self.precise.T, np.asarray(U, float)), (self.precise, np.asarray(Vt, float).T)]
        kept = max(np.square(A @ np.linalg.qr(basis).Q).sum() for A, basis in spans)
        value_error = np.abs(np.sort(np.asarray(s, float))[::-1] / self.values - 1).max()
        return max((np.square(self.values).sum() - kept) / self.tail, value_error / 3)


def by_gram_matrix(A: np.ndarray, rank: int) -> tuple[np.ndarray, ...]:
    if A.shape[0] < A.shape[1]:
        U, s, Vt = by_gram_matrix(A.T, rank)
        return Vt.T, s, U.T
    d = A.shape[1]
    squares, V = scipy.linalg.eigh(A.T @ A, subset_by_index=(d - rank, d - 1), check_finite=False)
    s = np.sqrt(squares[::-1].clip(1e-30))
    return A @ (V[:, ::-1] / s), s, V[:, ::-1].T


def _by_torch(A: torch.Tensor, rank: int, width: int, rounds: int) -> tuple[Any, ...]:
    torch.manual_seed(0)
    U, s, V = torch.svd_lowrank(A, width, rounds)
    return U[:, :rank], s[:rank], V[:, :rank].T


def ladders(A: Any, rank: int) -> Iterator[list[tuple[str, Solve]]]:
    """Each peer's settings, from cheap to dear."""
    is_sparse = scipy.sparse.issparse(A)
    tolerances = (1, 0.5, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 0)
    if not is_sparse:
        yield [("Gram", partial(by_gram_matrix, A, rank))]
    for solver, most in {"propack": 100 * rank, "arpack": None}.items():
        yield [
            (f"{solver}, tol {tol}", partial(svds, A, rank, tol=tol, solver=solver, maxiter=most, rng=0))
            for tol in tolerances
        ]
    for spare in (10, rank, 2 * rank):
        rounds = (0, 1, 2, 3, 4, 6, 8, 12, 16)
        if is_sparse:
            options = {"n_oversamples": spare, "random_state": 0}
            yield [
                (f"randomized_svd +{spare}, {n}", partial(randomized_svd, A, rank, n_iter=n, **options)) for n in rounds
            ]
        else:
            tensor = torch.from_numpy(A)
            yield [(f"svd_lowrank +{spare}, {n}", partial(_by_torch, tensor, rank, rank + spare, n)) for n in rounds]


def best_seconds(solve: Solve) -> float:
    """In a block of its own, after idle thread pools have stopped spinning."""
    time.sleep(0.2)
    first = seconds(solve)
    return min([first, *(seconds(solve) for _ in range(min(int(0.5 / first), 9)))])


def quickest_peer(problem: Problem, A: Any, accuracy: float) -> tuple[str, Solve]:
    best: Any = (np.inf,)
    for ladder in ladders(A, problem.rank):
        for name, solve in ladder:
            start = time.perf_counter()
            try:
                factors = solve()
            except (np.linalg.LinAlgError, RuntimeError):
                continue
            if time.perf_counter() - start > 1.5 * best[0] + 0.02:
                break
            if problem.accuracy_of(*factors) <= accuracy:
                best = min(best, (best_seconds(solve), name, solve))
                break
    return best[1:]


def columns_through(A: Any, rank: int, accuracy: float) -> int:
    """Half of all the columns that A and its transpose multiply."""
    counts = []

    def counted(B: Any) -> Callable[[np.ndarray], np.ndarray]:
        return lambda X: (counts.append(X.size // len(X)), B @ X)[1]

    operator = LinearOperator(A.shape, counted(A), counted(A.T), counted(A), A.dtype, counted(A.T))
    lsketch.svd(operator, rank, accuracy=accuracy)
    return sum(counts) // 2


def main() -> None:
    parser = arguments(__doc__, ("ours", "peers", "columns"))
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--workloads", nargs="+", help="run just these")
    options = parser.parse_args()
    print(hardware())
    warnings.simplefilter("error", lsketch.AccuracyWarning)
    times = [["workload", "accuracy", "ms", "reached", "quickest peer", "its ms", "speed-up"]]
    columns = [["workload", "at 1e-4", "at 1e-10", "target"]]
    speedups: dict[float, list[float]] = {accuracy: [] for accuracy in ACCURACIES}
    for name, single, rank in workloads(options.data, options.weights):
        if options.workloads and name not in options.workloads:
            continue
        problem = Problem(single, rank)
        for accuracy in ACCURACIES if {"ours", "peers"} & set(options.only) else ():
            A = single if accuracy > 1e-6 else problem.precise
            solve = partial(lsketch.svd, A, rank, accuracy=accuracy)
            reached = problem.accuracy_of(*solve())
            name_of_peer, peer = quickest_peer(problem, A, accuracy) if "peers" in options.only else ("", None)
            contenders = [solve, peer] if peer else [solve]
            ours, *theirs = np.min([[best_seconds(each) for each in contenders] for _ in range(ROUNDS)], axis=0)
            times.append([name, f"{accuracy:g}", f"{1e3 * ours:.1f}", f"{reached:.1e}", "", "", ""])
            if theirs:
                speedups[accuracy].append(theirs[0] / ours)
                times[-1][4:] = [name_of_peer, f"{1e3 * theirs[0]:.1f}", f"{theirs[0] / ours:.2f}"]
        if "columns" in options.only and name in PROTOTYPE:
            found = [columns_through(problem.precise, rank, accuracy) for accuracy in ACCURACIES[1:]]
            is_met = all(count <= 1.3 * known for count, known in zip(found, PROTOTYPE[name], strict=True))
            columns.append([name, *map(str, found), f"1.3 × {PROTOTYPE[name]}: {verdict(is_met)}"])
    targets = [["accuracy", "least speed-up", "geometric mean", "target"]]
    for accuracy, ratios in speedups.items() if "peers" in options.only else ():
        least, mean, goal = min(ratios), statistics.geometric_mean(ratios), MEAN_SPEEDUPS.get(accuracy)
        target = f"never slower: {verdict(least >= 1)}; {goal}: {verdict(mean >= goal)}" if goal else ""
        targets.append([f"{accuracy:g}", f"{least:.2f}", f"{mean:.2f}", target])
    show("Time", times)
    show("Beside the quickest peers", targets)
    show("Columns through a LinearOperator", columns)


if __name__ == "__main__":
    main()
