"""`lsketch.svd` and each of its routes, beside the quickest library call of the same accuracy and an earlier release.

python -m benchmarks.solver DATA --weights model.safetensors [--seed 2] [--only peers routes release]

The weights are those of distilbert/distilgpt2 on huggingface.co. The cost model was tuned on seed 0. Unset
OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE, which slow the peers.
"""

import itertools
import pickle
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import lsketch
from benchmarks.common import arguments, hardware, seconds, show, verdict
from benchmarks.matrices import Workload, drawn, fixed
from benchmarks.processes import LAST_RELEASE, ROOT, released, timer

ACCURACIES = (0.01, 1e-10)  # the second in float64
ROUNDS = 2  # in which the contenders take turns, since a shared machine's speed drifts
LEAST_MEAN, LEAST_SPEEDUP = 1.5, 0.9
MOST_REGRET, WITHIN_REGRET = 1.25, 0.9  # the chosen route's time over the quickest's, and the share that keeps to it
Solve = Callable[[], tuple[Any, ...]]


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


def _by_scipys_blas(A: np.ndarray, rank: int) -> tuple[np.ndarray, ...]:
    """`by_gram_matrix` without NumPy's BLAS, whose idle threads can hold up SciPy's."""
    syrk, gemm = scipy.linalg.get_blas_funcs(("syrk", "gemm"), (A,))
    is_wide, d = A.shape[0] < A.shape[1], min(A.shape)
    gram = syrk(1, A.T, trans=is_wide, lower=True)
    squares, V = scipy.linalg.eigh(gram, subset_by_index=(d - rank, d - 1), check_finite=False)
    s, V = np.sqrt(squares[::-1].clip(1e-30)), V[:, ::-1]
    other = gemm(1, A.T, V / s, trans_a=not is_wide)
    return (V, s, other.T) if is_wide else (other, s, V.T)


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
        yield [("Gram, SciPy", partial(_by_scipys_blas, A, rank))]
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
    time.sleep(0.1)
    first = seconds(solve)
    return min([first, *(seconds(solve) for _ in range(min(int(0.25 / first), 15)))])


def quickest_peer(problem: Problem, A: Any, accuracy: float) -> tuple[str, Solve]:
    best: Any = (np.inf,)
    for ladder in ladders(A, problem.rank):
        time.sleep(0.1)  # for the last library's threads
        for name, solve in ladder:
            start = time.perf_counter()
            try:
                factors = solve()
            except (np.linalg.LinAlgError, RuntimeError):
                continue
            took, most = time.perf_counter() - start, 1.5 * best[0] + 0.02
            if took > most and (took > 3 * most or seconds(solve) > most):  # a first call may be slow
                break
            if problem.accuracy_of(*factors) <= accuracy:
                best = min(best, (best_seconds(solve), name, solve))
                break
    return best[1:]


def routes(A: Any, solve: Solve) -> dict[str, Solve]:
    """The solver with its choice made for it. Only a large image has a pooled start, and a sparse matrix no choice."""

    def forced(most_rank: int, **patches: Any) -> tuple[Any, ...]:
        with mock.patch.multiple("lsketch.solvers.routes", most_lanczos_rank=lambda *_, **__: most_rank, **patches):
            return solve()

    if scipy.sparse.issparse(A):
        return {}
    everything = min(A.shape)
    return {
        "exact": partial(forced, 0),
        "Lanczos": partial(forced, everything, pooling_for=lambda *_: None),
        "pooled": partial(forced, everything),
    }


def measure(workload: Workload, problem: Problem, accuracy: float, parts: list[str]) -> tuple[str, dict[str, float]]:
    """The quickest peer's name, and each contender's seconds."""
    A = workload.A if accuracy > 1e-6 else problem.precise
    contenders: dict[str, Solve] = {"ours": partial(lsketch.svd, A, workload.rank, accuracy=accuracy)}
    assert problem.accuracy_of(*contenders["ours"]()) <= accuracy
    contenders |= routes(A, contenders["ours"]) if "routes" in parts else {}
    peer = ""
    if "peers" in parts:
        peer, contenders["peer"] = quickest_peer(problem, A, accuracy)
    rounds = [{name: best_seconds(solve) for name, solve in contenders.items()} for _ in range(ROUNDS)]
    return peer, {name: min(times[name] for times in rounds) for name in contenders}


def summary(title: str, results: list[dict[str, float]]) -> Iterator[list[str]]:
    if speedups := [times["peer"] / times["ours"] for times in results if "peer" in times]:
        mean, least = statistics.geometric_mean(speedups), min(speedups)
        yield [title, "speed-up, geometric mean", f"{mean:.2f}", f"≥ {LEAST_MEAN} {verdict(mean >= LEAST_MEAN)}"]
        yield [title, "least speed-up", f"{least:.2f}", f"≥ {LEAST_SPEEDUP} {verdict(least >= LEAST_SPEEDUP)}"]
    if routed := [times for times in results if "exact" in times]:
        regrets = [times["ours"] / min(times["exact"], times["Lanczos"], times["pooled"]) for times in routed]
        within = sum(regret <= MOST_REGRET for regret in regrets)
        target = f"≥ {WITHIN_REGRET:.0%} {verdict(within >= WITHIN_REGRET * len(routed))}"
        yield [title, f"within {MOST_REGRET} of the quickest route", f"{within} of {len(routed)}", target]
    if ratios := [times[LAST_RELEASE] / times["ours, single calls"] for times in results if LAST_RELEASE in times]:
        yield [title, f"speed-up on {LAST_RELEASE}, geometric mean", f"{statistics.geometric_mean(ratios):.2f}", ""]


def main() -> None:
    parser = arguments(__doc__, ("ours", "peers", "routes", "release"))
    parser.add_argument("--weights", type=Path, required=True)
    parser.add_argument("--seed", type=int, default=2, help="of the drawn workloads")
    parser.add_argument("--accuracies", type=float, nargs="+", default=ACCURACIES)
    options = parser.parse_args()
    print(hardware())
    warnings.simplefilter("error", lsketch.AccuracyWarning)
    workloads = {
        "fixed": fixed(options.data, options.weights),
        "drawn": drawn(options.data, options.weights, options.seed),
    }
    columns = ["ours", "exact", "Lanczos", "pooled", LAST_RELEASE, "peer"]
    print("| workload | accuracy |", " | ".join(f"{name}, ms" for name in columns), "| quickest peer | speed-up |")
    results: dict[str, list[dict[str, float]]] = {}
    with timer(ROOT) as today, timer(released(options.out, LAST_RELEASE)) as release:
        for number, (group, workload) in enumerate((name, each) for name in workloads for each in workloads[name]):
            problem = Problem(workload.A, workload.rank)
            for accuracy in options.accuracies:
                peer, times = measure(workload, problem, accuracy, options.only)
                if "release" in options.only and accuracy == ACCURACIES[0]:  # it proves no bounds
                    (file := options.out.resolve() / f"workload{number}").write_bytes(pickle.dumps([workload.A]))
                    turns = [
                        [ask("svd", file, rank=workload.rank) for ask in (today, release)] for _ in range(ROUNDS + 2)
                    ]
                    times["ours, single calls"], times[LAST_RELEASE] = np.min(turns, axis=0)
                    file.unlink()
                results.setdefault(f"{group}, at {accuracy:g}", []).append(times)
                cells = [f"{1e3 * times[name]:.3g}" if name in times else "" for name in columns]
                speedup = f"{times['peer'] / times['ours']:.2f}" if peer else ""
                print("|", " | ".join([workload.title, f"{accuracy:g}", *cells, peer, speedup]), "|", flush=True)
    rows = itertools.chain.from_iterable(itertools.starmap(summary, results.items()))
    show("In all", [["workloads", "figure", "measured", "target"], *rows])


if __name__ == "__main__":
    main()
