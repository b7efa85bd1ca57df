"""Whether the bounds hold and the accuracy is kept, or there is a warning, on hard sequences. It needs no data."""

import argparse
import contextlib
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
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

import lsketch
from benchmarks.hard_sequences import LENGTH, Setting, sequence, setting_of
from lsketch.errors import AccuracyWarning

MOST_WARNED = 0.005
# The share of ‖A‖_F that counts as rounding. Float64's also covers the rounding of the exact answer.
_ROUNDING = {"float32": 2 * 2.0**-23, "float64": 1024 * 2.0**-52}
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
    breaks_bounds: bool = False
    failure: str | None = None  # what was raised in place of a result

    @property
    def breaks_excess(self) -> bool:
        return not self.warned and not self.excess <= self.setting.accuracy

    @property
    def breaks_values(self) -> bool:
        return not self.warned and not self.value_error <= 3 * self.setting.accuracy

    @property
    def is_wrong(self) -> bool:
        return self.breaks_excess or self.breaks_values or self.breaks_bounds or self.failure is not None


class Truth:
    """A matrix in float64 with its singular values, by LAPACK."""

    def __init__(self, A: Any) -> None:
        self.A = (A.toarray() if scipy.sparse.issparse(A) else A).astype(np.float64, copy=False)
        self.is_wide = A.shape[0] < A.shape[1]
        triangle = torch.linalg.qr(torch.from_numpy(self.A.T if self.is_wide else self.A), mode="r").R
        _, self.values, self.vectors = scipy.linalg.svd(triangle.numpy(), lapack_driver="gesvd")

    def floor(self, dtype: np.dtype) -> float:
        return max(_ROUNDING[dtype.name] * float(np.linalg.norm(self.values)), 1e-150)

    def errors(self, U: np.ndarray, s: np.ndarray, Vt: np.ndarray) -> tuple[float, float]:
        """The relative excess, and the largest relative error of a singular value.

        Where the best residual is mere rounding, A has rank k or less and no ratio to it means anything. The result
        may then be off by twice that rounding. A singular value that is mere rounding may be off by that rounding.
        """
        exact, k, floor = self.values, len(s), self.floor(s.dtype)
        residual = (U.astype(np.float64) * s) @ Vt.astype(np.float64)
        residual -= self.A
        found, best = float(np.linalg.norm(residual)), float(np.linalg.norm(exact[k:]))
        excess = (found / (best if best > floor else best + 2 * floor)) ** 2 - 1
        allowed = np.where(exact[:k] > floor, 0, floor)
        value_errors = (np.abs(s - exact[:k]) - allowed).clip(0) / np.maximum(exact[:k], floor)
        return max(excess, 0.0), float(value_errors.max())

    def breaks_bounds(self, U: np.ndarray, s: np.ndarray, Vt: np.ndarray, info: Any) -> bool:
        """The lower bound `s` holds up to rounding. So do all, for the rounding of this answer itself."""
        exact, own = self.values[: len(s)], self.floor(self.values.dtype)
        found, wanted = (U.T if self.is_wide else Vt).astype(np.float64), self.vectors[: len(s)]
        sines = np.linalg.norm(found - wanted * (found * wanted).sum(axis=1, keepdims=True), axis=1)
        return bool(
            (exact > info.upper + own).any()
            or (s > exact + 16 * self.floor(s.dtype)).any()
            or self.errors(U, s, Vt)[0] > info.excess + 1e-12
            or (sines > info.angles + 1e-9).any()
        )


def score_sequence(seed: int, index: int) -> list[Score]:
    """One sequence in four is solved from no start."""
    setting = setting_of(seed, index)
    options: dict[str, Any] = {"rank": setting.rank, "accuracy": setting.accuracy, "seed": index}
    solve: Any = functools.partial(lsketch.svd, **options) if index % 4 == 2 else lsketch.Stream(**options).svd
    scores = []
    for step, (event, A) in enumerate(sequence(seed, index)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                with _by_lanczos() if setting.is_forced else contextlib.nullcontext():
                    U, s, Vt, info = solve(A, return_info=True)
            except Exception as error:
                scores.append(Score(index, step, setting, event, 0.0, 0.0, False, 0, failure=repr(error)))
                continue
        warned = any(issubclass(warning.category, AccuracyWarning) for warning in caught)
        truth = Truth(A)
        found = *truth.errors(U, s, Vt), warned, info.passes, truth.breaks_bounds(U, s, Vt, info)
        scores.append(Score(index, step, setting, event, *found))
    return scores


def _by_lanczos() -> contextlib.AbstractContextManager[Any]:
    """Most of these matrices are so small that they would get an exact SVD."""
    return mock.patch("lsketch.solvers.checked.most_lanczos_rank", lambda A, *_, **__: min(A.shape) // 2)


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
        f"method: {'Lanczos' if setting.is_forced else 'by cost'}",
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

    broken = sum(score.breaks_bounds for score in scores)
    excesses = sum(score.breaks_excess for score in scores)
    values = sum(score.breaks_values for score in scores)
    warned = statistics.mean(score.warned for score in scores)
    failures = sum(score.failure is not None for score in scores)
    targets = [
        ("no bound is broken", str(broken), broken == 0),
        ("no excess over the accuracy without a warning", str(excesses), excesses == 0),
        ("no σ error over 3 × accuracy without a warning", str(values), values == 0),
        ("under 0.5 % warn", f"{warned:.2%}", warned < MOST_WARNED),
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
