"""Whether `Stream` keeps its accuracy, or warns, on sequences of hard matrices. It needs no data."""

import argparse
import functools
import math
import multiprocessing
import os
import statistics
import warnings
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch

import lsketch
from benchmarks.hard_sequences import LENGTH, Setting, sequence, setting_of
from lsketch.errors import AccuracyWarning

MOST_EXCESS = 3  # times the accuracy
MOST_WARNED = 0.01
# The share of ‖A‖_F that counts as rounding. Float64's also covers the rounding of the exact answer.
_ROUNDING = {"float32": 2 * 2.0**-23, "float64": 1024 * 2.0**-52}
_LEAST_FOR_GRAM = 1e-9  # of ‖A‖²_F: a float64 Gram matrix gives such a value to about six digits
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Score:
    index: int
    step: int
    setting: Setting
    event: str
    excess: float
    value_error: float
    warned: bool
    passes: int
    failure: str | None = None  # what was raised in place of a result

    @property
    def breaks_excess(self) -> bool:
        return not self.warned and not self.excess <= MOST_EXCESS * self.setting.accuracy

    @property
    def breaks_values(self) -> bool:
        return not self.warned and not self.value_error <= max(0.05, 3 * self.setting.accuracy)

    @property
    def is_wrong(self) -> bool:
        return self.breaks_excess or self.breaks_values or self.failure is not None


def exact_values(A: np.ndarray, rank: int) -> np.ndarray:
    """The singular values, from the Gram matrix unless an offset or a low rank would drown those near the k-th."""
    tall = A if A.shape[0] >= A.shape[1] else A.T
    squares = np.linalg.eigvalsh(tall.T @ tall)[::-1].clip(0)
    if squares[min(rank, len(squares) - 1)] > _LEAST_FOR_GRAM * squares.sum():
        return np.sqrt(squares)
    return torch.linalg.svdvals(torch.from_numpy(tall)).numpy()


def errors(A: Any, U: np.ndarray, s: np.ndarray, Vt: np.ndarray) -> tuple[float, float]:
    """The relative excess, and the largest relative error of a singular value.

    Where the best residual is mere rounding, A has rank k or less and no ratio to it means anything. The result may
    then be off by twice that rounding. A singular value that is mere rounding may be off by that rounding.
    """
    A = (A.toarray() if scipy.sparse.issparse(A) else A).astype(np.float64, copy=False)
    exact, k = exact_values(A, len(s)), len(s)
    floor = max(_ROUNDING[s.dtype.name] * float(np.linalg.norm(exact)), 1e-150)
    residual = (U.astype(np.float64) * s) @ Vt.astype(np.float64)
    residual -= A
    found, best = float(np.linalg.norm(residual)), float(np.linalg.norm(exact[k:]))
    excess = (found / (best if best > floor else best + 2 * floor)) ** 2 - 1
    allowed = np.where(exact[:k] > floor, 0, floor)
    value_errors = (np.abs(s - exact[:k]) - allowed).clip(0) / np.maximum(exact[:k], floor)
    return max(excess, 0.0), float(value_errors.max())


def score_sequence(seed: int, index: int) -> list[Score]:
    setting = setting_of(seed, index)
    stream = lsketch.Stream(rank=setting.rank, accuracy=setting.accuracy, seed=index)
    scores = []
    for step, (event, A) in enumerate(sequence(seed, index)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                factors = stream.svd(A)
            except Exception as error:
                scores.append(Score(index, step, setting, event, 0.0, 0.0, False, 0, repr(error)))
                continue
        warned = any(issubclass(warning.category, AccuracyWarning) for warning in caught)
        scores.append(Score(index, step, setting, event, *errors(A, *factors), warned, stream.passes))
    return scores


def run(matrices: int, seed: int, workers: int) -> list[Score]:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))  # the workers inherit these
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        sequences = pool.map(functools.partial(score_sequence, seed), range(math.ceil(matrices / LENGTH)))
        return [score for scores in sequences for score in scores]


def _groups(score: Score) -> list[str]:
    setting = score.setting
    return [
        f"accuracy: {setting.accuracy:g}",
        f"entries: {setting.dtype}",
        f"event: {score.event}",
        f"levels: {'two' if setting.is_two_level else 'one'}",
        f"offset: {'none' if not setting.offset else 'up to 100' if setting.offset <= 100 else '1e3 to 1e5'}",
        f"rank: {setting.rank:2}",
        f"shape: {'tall' if setting.shape[0] >= setting.shape[1] else 'wide'}",
        f"storage: {'CSR' if setting.is_csr else 'dense' if setting.density == 1 else 'dense, mostly zero'}",
    ]


def _row(name: str, scores: Sequence[Score]) -> list[str]:
    silent = [score for score in scores if not score.warned]
    return [
        name,
        str(len(scores)),
        f"{max((score.excess / score.setting.accuracy for score in silent), default=0):.2f}",
        f"{max((score.value_error / score.setting.accuracy for score in silent), default=0):.2f}",
        f"{1 - len(silent) / len(scores):.2%}",
        f"{statistics.mean(score.passes for score in scores):.1f}",
    ]


def report(scores: Sequence[Score]) -> bool:
    """Prints the tables, and returns whether every target is met."""
    from benchmarks.common import show, verdict  # it imports Lightning, which the workers do without

    groups = defaultdict(list)
    for score in scores:
        for group in _groups(score):
            groups[group].append(score)
    header = ["group", "matrices", "worst excess / accuracy", "worst σ error / accuracy", "warned", "mean passes"]
    rows = [_row(name, groups[name]) for name in sorted(groups)]
    show("Hard sequences; the worst are of those without a warning", [header, *rows, _row("all", scores)])

    excesses = sum(score.breaks_excess for score in scores)
    values = sum(score.breaks_values for score in scores)
    warned = statistics.mean(score.warned for score in scores)
    failures = sum(score.failure is not None for score in scores)
    targets = [
        ("no excess over 3 × accuracy without a warning", str(excesses), excesses == 0),
        ("no σ error over max(5 %, 3 × accuracy) without a warning", str(values), values == 0),
        ("under 1 % warn", f"{warned:.2%}", warned < MOST_WARNED),
        ("none raises an error", str(failures), failures == 0),
    ]
    show("Targets", [["target", "found", "verdict"], *([name, found, verdict(met)] for name, found, met in targets)])
    for score in scores:
        if score.is_wrong:
            print(score)
    return all(met for _, _, met in targets)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", type=int, default=10_000, help=f"rounded up to whole sequences of {LENGTH}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    options = parser.parse_args()
    if options.matrices < 1 or options.workers < 1 or options.seed < 0:
        parser.error("--matrices and --workers must be at least 1, and --seed at least 0")
    raise SystemExit(0 if report(run(options.matrices, options.seed, options.workers)) else 1)


if __name__ == "__main__":
    main()
