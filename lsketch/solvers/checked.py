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

from lsketch import native
from lsketch.errors import InputError
from lsketch.linalg import lanczos
from lsketch.linalg.basis import orthonormal
from lsketch.linalg.enclosure import Enclosure, Goal, Outcome
from lsketch.linalg.exact import exact_svd
from lsketch.linalg.factors import Factors, fix_signs, float32_rounding
from lsketch.linalg.lanczos import Lanczos, start_width
from lsketch.linalg.scaling import NeedsFloat64Error, require_squarable
from lsketch.linalg.subspace import project
from lsketch.operators.matrix import Sparse
from lsketch.operators.operator import Operator
from lsketch.precision import is_single
from lsketch.sketch.coarsening import Coarsening
from lsketch.solvers import routes
from lsketch.solvers.base import Bounds, Result

DEFAULT_ACCURACY = 0.01
_SECOND_ORDER = 1.01  # room for what the error of storing the factors leaves out
_LOOSEST = 0.3  # of accuracies: at a third, a singular value could be anything


def check_accuracy(accuracy: object) -> float:
    if isinstance(accuracy, Real) and not isinstance(accuracy, bool) and 0 < float(accuracy) <= 1:
        return float(accuracy)
    raise InputError(f"accuracy is {accuracy!r}; give the relative excess to allow, above 0 and at most 1.")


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
        if not isinstance(A, Sparse) or self.start:
            return self._result(self._outcome(A, rank))
        core, rows, columns = A.occupied()
        if core is A or min(core.shape) <= max(rank, self.most_rank * bool(self.captured)):
            return self._result(self._outcome(A, rank))
        return _among_zeros(self._result(self._outcome(core, rank)), rows, columns, A.shape)

    def _outcome(self, A: Operator, rank: int) -> Outcome:
        accuracy, spectrum = self.accuracy * self.margin, routes.sampled_spectrum(A)
        most_rank = functools.partial(routes.most_lanczos_rank, A, rank, accuracy, spectrum)
        most = most_rank(has_start=True)
        pooling = routes.pooling_for(A, start_width(rank), accuracy) if self.may_pool and rank <= most else None
        if rank <= most and not (pooling or self.start):
            most = most_rank(has_start=False)
        if rank <= most and (outcome := self._iterate(A, rank, most, pooling)):
            return outcome
        goal = self._goal(A, rank)
        self._lanczos.passes += 2
        return exact_svd(A, goal, self.needs_left, routes.suits_single_gram(A, rank, accuracy, spectrum))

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
        width = start_width(rank, reads_are_dear=not A.costs.block)
        start = self.start(A) if self.start else None
        if start is not None:
            start = (start if A.dtype.is_complex else start.real)[:, :width]
        if pooling:
            start = routes.pooled_start(A, pooling, width, start)
        if A.costs.knows_norm or self.captured:  # a start may have found it already
            goal = replace(goal, squared_norm=A.squared_norm())
            require_squarable(math.sqrt(goal.squared_norm or 0))
        return self._lanczos.solve(A, goal, routes.block_width(A, rank), start, most_rank)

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


def _among_zeros(result: Result, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Result:
    """The result for a matrix that is zero outside these rows and columns."""

    def spread(vectors: Tensor, places: Tensor, length: int) -> Tensor:
        return vectors.new_zeros(length, vectors.shape[1]).index_copy_(0, places, native.contiguous(vectors))

    U, s, Vt = result.factors
    factors = Factors(spread(U, rows, shape[0]), s, spread(Vt.T, columns, shape[1]).T)
    return result._replace(factors=factors, wider=lambda count: spread(result.wider(count), columns, shape[1]))


def _reprojected(A: Operator, factors: Factors) -> Factors:
    """Factors in A's own precision, and at least as good as these of a lower one: one pass."""
    if A.shape[0] < A.shape[1]:
        return _reprojected(A.T, factors.transposed()).transposed()
    return project(A, orthonormal(factors.Vt.mH.to(A.dtype)), len(factors.s))
