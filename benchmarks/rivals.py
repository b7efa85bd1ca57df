"""The peers as a user would call them, and the search for their best settings."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.common import race
from lsketch.linalg.basis import orthonormal
from lsketch.linalg.factors import Factors, fix_signs
from lsketch.linalg.subspace import warm_round
from lsketch.operators.convert import as_matrix

Solve = Callable[[np.ndarray], Any]
_ITERATIONS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)


def svd_lowrank(A: np.ndarray, rank: int, q: int, niter: int) -> tuple[torch.Tensor, ...]:
    entries = torch.from_numpy(A)
    U, s, V = torch.svd_lowrank(entries if A.dtype.kind in "fc" else entries.float(), q=q, niter=niter)
    return U[..., :rank], s[..., :rank], V[..., :rank].mH


def fastest_lowrank(
    rank: int, error_of: Callable[[Solve], float], target: float, frames: Sequence[np.ndarray]
) -> dict[str, int]:
    """The q and niter of the quickest `svd_lowrank` whose error is at most `target`."""
    sides = frames[0].shape[-2:]
    settings = set()
    most = min(8 * rank, *sides)
    for niter in _ITERATIONS:
        if len(settings) > 0 and niter > 4 * min(found for _, found in settings) + 3:
            break

        def suffices(q: int, niter: int = niter) -> bool:
            return error_of(partial(svd_lowrank, rank=rank, q=q, niter=niter)) <= target

        low, high = rank - 1, most
        if not suffices(high):
            continue
        while high - low > 1:
            low, high = (low, q) if suffices(q := (low + high) // 2) else (q, high)
        # BLAS can be quicker at a rounder width, so the next multiples of 8 and 16 race too.
        settings |= {(min(-(-high // step) * step, *sides), niter) for step in (1, 8, 16)}
        most = high
    times = race({each: partial(svd_lowrank, rank=rank, q=each[0], niter=each[1]) for each in settings}, frames[:3], 1)
    return dict(zip(("q", "niter"), min(times, key=times.get), strict=True))


class WarmStart:
    """Two passes on lsketch's own kernels from the last matrix's basis, which has first converged on `past`."""

    def __init__(self, rank: int, width: int, past: Sequence[np.ndarray]) -> None:
        self.rank, self.width, self.past = rank, width, past
        self.primed()

    @classmethod
    def ladder(cls, rank: int, past: Sequence[np.ndarray]) -> Iterator["WarmStart"]:
        most = min(past[0].shape)
        return (cls(rank, width, past) for width in [*range(-(-rank // 8) * 8, most, 8), most])

    def primed(self) -> "WarmStart":
        random = np.random.default_rng(0).standard_normal((self.past[0].shape[1], self.width), np.float32)
        self.Q = orthonormal(torch.from_numpy(random))
        for A in self.past:
            self(A)
        return self

    def __call__(self, A: np.ndarray) -> Factors:
        factors, self.Q = warm_round(as_matrix(A).prepared(), self.Q, self.rank)
        return fix_signs(factors)
