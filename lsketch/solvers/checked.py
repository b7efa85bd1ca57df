"""The checked solver: an exact SVD or block Lanczos, whichever is cheaper, with bounds on the result.

Choose it for a promised accuracy. Its number of passes depends on the matrix, and it cannot work in one.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.linalg import lanczos
from lsketch.linalg.basis import orthonormal
from lsketch.linalg.enclosure import Enclosure, Goal, Outcome
from lsketch.linalg.exact import exact_svd
from lsketch.linalg.factors import Factors, fix_signs, float32_rounding
from lsketch.linalg.lanczos import Lanczos, start_width
from lsketch.linalg.scaling import NeedsFloat64Error, require_squarable
from lsketch.linalg.subspace import improve, project
from lsketch.operators.matrix import Dense, Matrix
from lsketch.operators.operator import Operator
from lsketch.precision import is_single
from lsketch.sketch.coarsening import Coarsening, pool_rows
from lsketch.solvers.base import Bounds, Result
from lsketch.solvers.two_level import Start

DEFAULT_ACCURACY = 0.01
# In multiplications of a large product, measured on a CPU.
_EIGENVALUE_COST = 1.5  # times d³
_THIN_PRODUCT_COST = 1.4  # times n d, for each column
_COLUMN_COST = 6e6  # all that a column costs beside its products, in narrow blocks
_START_COST = 4e8  # the same for all the columns of a solve from a start, which are few and wide blocks
_SECOND_ORDER = 1.01  # room for what the error of storing the factors leaves out
_LOOSEST = 0.3  # of accuracies: at a third, a singular value could be anything
LEAST_ENTRIES = 1 << 21  # below these, the copy saves less than it costs
_BINS_PER_COLUMN = 32
_LEAST_ROWS_PER_BIN = 3
_MOST_ROWS_PER_BIN = 12
_INTERLEAVED = (1, 3, 4)  # channels: grey, RGB and RGBA
_SAMPLED_ROWS = 24
_ALIKE = 0.7  # neighbours' difference over that of distant rows: 1 in noise, about 0.1 in a photograph


def check_accuracy(accuracy: object) -> float:
    if isinstance(accuracy, Real) and not isinstance(accuracy, bool) and 0 < float(accuracy) <= 1:
        return float(accuracy)
    raise InputError(f"accuracy is {accuracy!r}; give the relative excess to allow, above 0 and at most 1.")


def most_lanczos_rank(A: Operator, accuracy: float, has_start: bool = False) -> int:
    """The choice of method by cost: the largest k for which Lanczos is expected to be quicker than an exact SVD.

    At two digits it takes about 6k + 128 columns through A and Aᴴ, or 3k + 30 from a start; at ten, twice as many.
    """
    d, n = sorted(A.shape)
    if not A.costs.gram_speedup:
        return (d - 24) // 2
    exact = n * d * d / A.costs.gram_speedup + _EIGENVALUE_COST * d**3
    budget = exact * 8 / (6 - math.log10(accuracy))
    products = 2 * _THIN_PRODUCT_COST * n * d
    rank = ((budget - _START_COST) / products - 30) / 3 if has_start else (budget / (products + _COLUMN_COST) - 128) / 6
    return int(min(rank, (d - 24) / 2))


@dataclass
class Checked:
    """Solves one matrix, perhaps in more than one attempt.

    Args:
        accuracy: the relative excess to allow.
        seed: of the random columns.
        dtype: of the matrix as the caller holds it, and of the factors.
        start: gives columns (d, ·) near the top right singular vectors, if Lanczos is to run.
        margin: a share of the accuracy to aim for instead, with no warning if only that is missed.
        captured, most_rank: grow the rank, up to the latter, until the values hold this share of ‖A‖²_F.
        needs_left: False if U will not be used.
        may_pool: False if the start comes from a small copy already.
    """

    accuracy: float
    seed: list[int]
    dtype: torch.dtype
    start: Callable[[Operator], Tensor | None] | None = None
    margin: float = 1.0
    captured: float | None = None
    most_rank: int = 0
    needs_left: bool = True
    may_pool: bool = True

    def __post_init__(self) -> None:
        self._lanczos = Lanczos(np.random.default_rng([*self.seed, *b"lanczos"]))

    def decompose(self, A: Operator, rank: int) -> Result:
        could_iterate = self.may_pool and rank <= most_lanczos_rank(A, self.accuracy, has_start=True)
        pooling = pooling_for(A, start_width(rank)) if could_iterate else None
        most = most_lanczos_rank(A, self.accuracy, has_start=bool(pooling or self.start))
        outcome = self._iterate(A, rank, most, pooling) if rank <= most else None
        if outcome is None:
            goal = self._goal(A, rank)
            self._lanczos.passes += 2
            outcome = exact_svd(A, goal, self.needs_left)
        return self._result(outcome)

    def _goal(self, A: Operator, rank: int) -> Goal:
        accuracy = min(self.accuracy * self.margin, _LOOSEST)
        if is_single(self.dtype) and not is_single(A.dtype):
            accuracy /= 4  # leaves half of the error's norm to storing the factors
        if is_single(A.dtype) and accuracy < 64 * torch.finfo(A.dtype).eps:
            raise NeedsFloat64Error
        return Goal(rank, accuracy, None, self.dtype, A.dtype, self.captured, self.most_rank, A.costs.cancellation)

    def _iterate(self, A: Operator, rank: int, most_rank: int, pooling: Coarsening | None) -> Outcome | None:
        """A matrix in double precision is tried in single, and then projected once more in its own."""
        if not is_single(self.dtype) and (quick := A.single()) is not A:
            with contextlib.suppress(NeedsFloat64Error):
                if (outcome := self._by_lanczos(quick, rank, most_rank, pooling)) is None:
                    return None
                self._lanczos.passes += 1
                return outcome._replace(factors=_reprojected(A, outcome.factors))
        return self._by_lanczos(A, rank, most_rank, pooling)

    def _by_lanczos(self, A: Operator, rank: int, most_rank: int, pooling: Coarsening | None) -> Outcome | None:
        goal = self._goal(A, rank)
        block = max(A.costs.block, rank // 48 * 8)  # each step reads the basis, which grows with k
        block = block if A.device.type == "cpu" and A.costs.block else start_width(rank)
        width = start_width(rank, reads_are_dear=not A.costs.block)
        start = self.start(A) if self.start else None
        if start is not None:
            start = (start if A.dtype.is_complex else start.real)[:, :width]
        if pooling:
            start = pooled_start(A, pooling, width, start)
        if A.costs.knows_norm or self.captured:  # a start may have found it already
            goal = replace(goal, squared_norm=A.squared_norm())
            require_squarable(math.sqrt(goal.squared_norm or 0))
        return self._lanczos.solve(A, goal, block, start, most_rank)

    def _result(self, outcome: Outcome) -> Result:
        factors, enclosure, residuals, wider = outcome
        stored = self._storage_error(factors, enclosure)
        excess = enclosure.excess + enclosure.excess_of(_SECOND_ORDER * stored * enclosure.norm)
        reached = max(excess, enclosure.accuracy, 0 if enclosure.has_rank_k else stored)
        upper = (enclosure.upper + enclosure.slack)[:-1] * (1 + torch.finfo(self.dtype).eps)
        angles = np.minimum(enclosure.angles(residuals) + torch.finfo(self.dtype).eps, math.pi / 2)
        passes = self._lanczos.passes
        bounds = Bounds(torch.from_numpy(upper), excess, torch.from_numpy(angles), reached <= self.accuracy, passes)
        if bounds.converged:
            return Result(factors, bounds, None, wider)
        if passes >= lanczos.MAX_PASSES:
            cause = f"in {lanczos.MAX_PASSES} passes. Ask for less"
        elif is_single(self.dtype):
            cause = "because of rounding in single precision. Give the matrix in double precision, or subtract its mean"
        else:
            cause = "because of rounding in double precision. Ask for less"
        return Result(
            factors, bounds, f"reached an accuracy of about {reached:.3g}, not {self.accuracy:g}, {cause}.", wider
        )

    def _storage_error(self, factors: Factors, enclosure: Enclosure) -> float:
        """How far, as a share of ‖A‖_F, factors from double precision move when they are stored in single."""
        if not is_single(self.dtype) or is_single(enclosure.goal.arithmetic):
            return 0.0
        return float32_rounding(fix_signs(factors) if self.dtype.is_complex else factors)


def _reprojected(A: Operator, factors: Factors) -> Factors:
    """Factors in A's own precision, and at least as good as these of a lower one: one pass."""
    if A.shape[0] < A.shape[1]:
        return _reprojected(A.T, factors.transposed()).transposed()
    return project(A, orthonormal(factors.Vt.mH.to(A.dtype)), len(factors.s))


def pooling_for(A: Operator, width: int) -> Coarsening | None:
    """The sketch of A's longer side, if a small copy would repay its read for a start of so many columns.

    The copy sums neighbouring rows, which in images and fields are nearly alike. It takes one read, and saves several.
    """
    if not isinstance(A, Dense) or A.shape[0] * A.shape[1] < LEAST_ENTRIES:
        return None
    n = max(A.shape)
    size = min(max(_BINS_PER_COLUMN * width, n // _MOST_ROWS_PER_BIN), n // _LEAST_ROWS_PER_BIN)
    channels, are_alike = _neighbours(A if A.shape[0] == n else A.T)
    return _pooled(size, n, channels) if size >= 4 * width and are_alike else None


def pooled_start(A: Operator, C: Coarsening, width: int, known: Tensor | None) -> Tensor:
    """Columns near the top singular vectors on A's shorter side, from any `known` right ones."""
    assert isinstance(A, Dense)
    if A.shape[0] < A.shape[1]:
        return leading_vectors(C.apply(A.T), width)
    return leading_vectors(C.apply(A), width, known)


def leading_vectors(B: Matrix, width: int, known: Tensor | None = None) -> Tensor:
    """Roughly B's top right singular vectors, by subspace iteration."""
    is_warm = known is not None and known.shape[1] >= width
    Z = (
        known.to(B.device, B.dtype)
        if known is not None and is_warm
        else B.T.matmat(_random(B.shape[0], width).to(B.device))
    )
    for _ in range(1 if is_warm else 2):
        Z = improve(B, orthonormal(Z, rough=True), width)
    return Z


@functools.lru_cache(maxsize=8)
def _random(rows: int, width: int) -> Tensor:
    with torch.inference_mode(False):
        return Start(rows, None, 0).columns(width + width // 2, torch.device("cpu"))


@functools.lru_cache(maxsize=8)
def _pooled(size: int, n: int, channels: int) -> Coarsening:
    with torch.inference_mode(False):
        return Coarsening(pool_rows(size, n, channels))


def _neighbours(A: Matrix) -> tuple[int, bool]:
    """The distance at which a sample of rows is most like its neighbours, and whether it is much like them."""
    n = A.shape[0]
    distances = [distance for distance in _INTERLEAVED if n % distance == 0]
    sample = torch.arange(_SAMPLED_ROWS, device=A.device) * (n - max(distances)) // _SAMPLED_ROWS
    rows = A.rows(torch.cat([sample + distance for distance in (0, *distances)]), A.dtype)
    first, *others = rows.split(_SAMPLED_ROWS)
    *near, far = torch.stack([(other - first).abs().sum() for other in (*others, first.roll(1, 0))]).tolist()
    return distances[near.index(min(near))], min(near) <= _ALIKE * far
