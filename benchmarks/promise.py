"""Whether the bounds hold and the accuracy is kept, or there is a warning, on hard sequences. It needs no data."""

import argparse
import contextlib
import functools
import importlib
import math
import multiprocessing
import os
import statistics
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator

import lsketch
from benchmarks import long_sums
from benchmarks.hard_sequences import LENGTH, Setting, sequence, setting_of
from lsketch import native
from lsketch.errors import AccuracyWarning

MOST_WARNED = 0.005
LONG_EVERY = 25  # one sequence in so many is of `long_sums`
# The share of ‖A‖_F that counts as rounding. Float64's also covers the rounding of the exact answer.
_ROUNDING = {"float32": 2 * 2.0**-23, "float64": 1024 * 2.0**-52}
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Score:
    index: int
    step: int
    setting: Setting
    event: str
    excess: float = 0.0
    value_error: float = 0.0
    warned: bool = False
    passes: int = 0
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


def _triangle(tall: torch.Tensor) -> torch.Tensor:
    """R of a QR decomposition, by halves. Under an offset, LAPACK's long sums would be off by more than the bounds."""
    if len(tall) > max(1024, 4 * tall.shape[1]):
        tall = torch.cat([_triangle(half) for half in tall.tensor_split(2)])
    return torch.linalg.qr(tall, mode="r").R


class Truth:
    """A matrix in float64 with its singular values, by LAPACK."""

    def __init__(self, A: Any) -> None:
        self.A = (A.toarray() if scipy.sparse.issparse(A) else A).astype(np.float64, copy=False)
        self.is_wide = A.shape[0] < A.shape[1]
        triangle = _triangle(torch.from_numpy(self.A.T if self.is_wide else self.A))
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


Judge = Callable[[np.ndarray, np.ndarray], tuple[Truth, np.ndarray, np.ndarray]]  # with U and Vt in the truth's bases


def score_sequence(seed: int, index: int) -> list[Score]:
    """One sequence in four is solved from no start."""
    if index % LONG_EVERY == LONG_EVERY - 1:
        return [score_long_sums(seed, index, step) for step in range(LENGTH)]
    setting = setting_of(seed, index)
    options: dict[str, Any] = {"rank": setting.rank, "accuracy": setting.accuracy, "seed": index}
    solve: Any = functools.partial(lsketch.svd, **options) if index % 4 == 2 else lsketch.Stream(**options).svd
    return [
        _scored(Score(index, step, setting, event), solve, A, lambda U, Vt, A=A: (Truth(A), U, Vt))
        for step, (event, A) in enumerate(sequence(seed, index))
    ]


def score_long_sums(seed: int, index: int, step: int, longest: int = long_sums.LONGEST) -> Score:
    """On any of this processor's kernels or on torch's operators, and sometimes behind a LinearOperator."""
    rng = np.random.default_rng([seed, index, step, 2])
    kind, dtype = str(rng.choice(list(long_sums.KINDS))), str(rng.choice(["float32", "float64"]))
    repeated = long_sums.KINDS[kind](rng, int(min(10 ** rng.uniform(2.5, 7.2), longest)))
    repeated = replace(repeated, core=repeated.core.astype(dtype))
    repeated = repeated.T if rng.random() < 0.4 else repeated
    is_csr = math.prod(repeated.shape) > 4e7 or rng.random() < 0.4
    rank = min(int(rng.choice([1, 3, 5])), *repeated.core.shape)
    accuracy = float(rng.choice([0.01, 1e-4] if dtype == "float32" else [0.01, 1e-10]))
    setting = Setting(repeated.shape, rank, accuracy, dtype, 0.0, 1.0, is_csr, is_forced=rng.random() < 0.5)
    A = repeated.sparse() if is_csr else repeated.dense()
    A = aslinearoperator(A) if rng.random() < 0.3 and dtype == "float32" else A

    def judge(U: np.ndarray, Vt: np.ndarray) -> tuple[Truth, np.ndarray, np.ndarray]:
        core, U, Vt = repeated.reduced(U, Vt)
        return Truth(core), U, Vt

    paths = [None, *(importlib.import_module("_lsketch_native").kernels.values() if native.kernels else [])]
    solve = functools.partial(lsketch.svd, rank=rank, accuracy=accuracy, seed=index)
    with mock.patch("lsketch.native.kernels", paths[rng.integers(len(paths))]):
        return _scored(Score(index, step, setting, kind), solve, A, judge)


def _scored(blank: Score, solve: Any, A: Any, judge: Judge) -> Score:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with _by_lanczos() if blank.setting.is_forced else contextlib.nullcontext():
                U, s, Vt, info = solve(A, return_info=True)
        except Exception as error:
            return replace(blank, failure=repr(error))
    truth, U, Vt = judge(U, Vt)
    excess, value_error = truth.errors(U, s, Vt)
    return replace(
        blank,
        excess=excess,
        value_error=value_error,
        warned=any(issubclass(warning.category, AccuracyWarning) for warning in caught),
        passes=info.passes,
        breaks_bounds=truth.breaks_bounds(U, s, Vt, info),
    )


def _by_lanczos() -> contextlib.AbstractContextManager[Any]:
    """Most of these matrices are so small that they would get an exact SVD."""
    return mock.patch("lsketch.solvers.routes.most_lanczos_rank", lambda A, *_, **__: min(A.shape) // 2)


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
