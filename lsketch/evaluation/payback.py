"""Whether lsketch is worth it on this data: its solvers beside the usual ones, in error and time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lsketch.data.examples import Example
from lsketch.eager import seeded_torch
from lsketch.evaluation.scoring import Score, Scorer
from lsketch.linalg.basis import orthonormal
from lsketch.linalg.factors import Factors, fix_signs
from lsketch.linalg.subspace import warm_round
from lsketch.model import SketchModel
from lsketch.operators.matrix import Dense, Matrix
from lsketch.placement.workers import Workers
from lsketch.solvers.choice import SolverName

_MOST_ITERATIONS = 4
_COLD_ROUNDS = 4
_PASS_OVERHEAD = 8  # columns: what reading A and calling QR add to a pass
Peer = TypeVar("Peer", "RandomizedSVD", "WarmStart")

MAX_MATRICES = 128
_TUNING_MATRICES = 4
_USUAL_NOISE = 1e-4  # of the error, in float32


def widths(rank: int, most: int) -> Iterator[int]:
    """Multiples of 8 from the rank on, in steps that grow with them, and at last `most`."""
    width = math.ceil(rank / 8) * 8
    while width < most:
        yield width
        width += 8 * max(1, width // 40)
    yield most


@dataclass(frozen=True)
class RandomizedSVD:
    """`torch.svd_lowrank`, or for a real sparse matrix scikit-learn's `randomized_svd`, which is quicker there."""

    rank: int
    width: int
    iterations: int

    @classmethod
    def ladder(cls, rank: int, most: int) -> list["RandomizedSVD"]:
        settings = [cls(rank, width, count) for width in widths(rank, most) for count in range(_MOST_ITERATIONS + 1)]
        return sorted(settings, key=lambda peer: (peer.iterations + 1) * (peer.width + _PASS_OVERHEAD))

    def __str__(self) -> str:
        return f"width {self.width}, {self.iterations} power iteration{'' if self.iterations == 1 else 's'}"

    def __call__(self, example: Example) -> Factors:
        A = example.matrix
        k = self.rank
        if isinstance(A, Dense) or A.dtype.is_complex:  # which scikit-learn refuses
            with seeded_torch(example.index, A.device):
                entries, factor = _entries_and_factor(A)
                U, s, V = torch.svd_lowrank(entries, q=self.width, niter=self.iterations)
            return Factors(U[:, :k], s[:k] * factor, V[:, :k].mH)
        from sklearn.utils.extmath import randomized_svd

        options = {"n_oversamples": self.width - k, "n_iter": self.iterations, "random_state": example.index}
        return Factors(*(torch.tensor(part, device=A.device) for part in randomized_svd(A.to_scipy(), k, **options)))


def _entries_and_factor(A: Matrix) -> tuple[Tensor, float]:
    """Only bytes are converted: the factor, which a user's own matrix would not have, goes on s."""
    if isinstance(A, Dense) and 1e-9 < A.factor < 1e9:
        return A.source.to(A.dtype), A.factor
    return A.tensor(), 1.0


@dataclass
class WarmStart:
    """On lsketch's own product kernels. The first matrix of a sequence gets a converged start for free."""

    rank: int
    width: int
    _starts: dict[int, Tensor] = field(default_factory=dict)

    @classmethod
    def ladder(cls, rank: int, most: int) -> list["WarmStart"]:
        return [cls(rank, width) for width in widths(rank, most)]

    def __str__(self) -> str:
        return f"width {self.width}"

    def __call__(self, example: Example) -> Factors:
        A = example.matrix
        start = self._starts.get(example.index)
        if start is None:
            random = np.random.default_rng(0).standard_normal((A.shape[1], self.width))
            start = orthonormal(torch.from_numpy(random).to(A.device, A.dtype))
            for _ in range(_COLD_ROUNDS):
                start = warm_round(A, start, self.rank)[1]
        factors, following = warm_round(A, start, self.rank)
        self._starts = {example.index: start, example.index + 1: following}
        return fix_signs(factors)


def compares_solvers(results: dict[str, Any]) -> bool:
    """The peers do not serve another objective, and cannot work from an accumulator's summary."""
    return not (results["objective"] or results["sizes"]["accumulator_size"])


def compare_solvers(model: SketchModel, scorer: Scorer, validation: Sequence[int], ordered: bool) -> dict[str, Any]:
    """The "solvers" entry of results.json, from this process alone and the scorer's first MAX_MATRICES matrices.

    A peer gets its cheapest setting whose error on a few of `validation` is no worse than that of the solver in use.
    """
    solver = scorer.solver
    alone = Workers(device=scorer.workers.device)
    scorer = scorer.on(scorer.indices[:MAX_MATRICES], alone)
    chosen = solver.name(model)
    names: list[SolverName] = (
        [chosen] if solver.is_one_pass else [chosen, "sketch" if chosen == "two_level" else "two_level"]
    )
    entries: dict[str, Any] = {name: _entry(scorer.using(replace(solver, solver=name))(model)) for name in names}
    if solver.task == "kmeans":
        entries["sklearn_kmeans"] = _entry(scorer.full_kmeans(solver.clusters or model.rank, model.seed))
    else:
        spread = validation[:: math.ceil(len(validation) / _TUNING_MATRICES)]
        ladders: dict[str, Any] = {"randomized_svd": (RandomizedSVD, spread)}
        if ordered:
            ladders["warm_start"] = (WarmStart, validation[-2 * _TUNING_MATRICES :])
        for name, (kind, indices) in ladders.items():
            peer = _cheapest_as_accurate(kind.ladder(model.rank, min(model.shape)), model, scorer.on(indices, alone))
            entries[name] = _entry(scorer.of(peer, model.rank), str(peer))
    seconds = model.info.get("train_seconds", 0.0)
    for name in entries.keys() - set(names):
        saved = entries[name]["solve_seconds"] - entries[chosen]["solve_seconds"]
        entries[name]["break_even"] = math.ceil(seconds / saved) if saved > 0 else None
    record = {"default": model.solver, "used": chosen, "matrices": len(scorer.indices), "train_seconds": seconds}
    return {**record, "contenders": entries}


def _cheapest_as_accurate(ladder: list[Peer], model: SketchModel, scorer: Scorer) -> Peer:
    target = scorer(model).error + scorer.margin(_USUAL_NOISE, model.rank)
    return next((peer for peer in ladder if scorer.projection_errors(model, peer).mean <= target), ladder[-1])


def _entry(score: Score, setting: str | None = None) -> dict[str, Any]:
    relative = None if math.isnan(score.relative_excess) else score.relative_excess
    return {"error": score.error, "relative_excess": relative, "solve_seconds": score.solve_seconds, "setting": setting}
