"""`lsketch.svd`: the checked solver for one matrix or a batch, with no training and no state."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch.batch import Batch, check_tolerance, summary_of_warnings, untracked, worst_errors
from lsketch.eager import uncompiled
from lsketch.errors import InputError, require_integer
from lsketch.linalg.factors import Factors
from lsketch.linalg.gradient import differentiable
from lsketch.operators.convert import as_operator, as_tracked, dense_stack, flattened, require_trackable, solved_type
from lsketch.operators.missing import Fill, check_fill
from lsketch.operators.operator import is_operator
from lsketch.solvers import small_stack
from lsketch.solvers.base import Solution, solve_checked
from lsketch.solvers.checked import DEFAULT_ACCURACY, Checked, check_accuracy

_FIRST_RANK = 16  # for a tolerance. It is doubled for small stacks, and where rounding hid what a rank lacks.
# A gradient's error is that of the vectors, which goes with the square root of the excess.
_GRADIENT_MARGIN = 0.01


@uncompiled
def svd(
    A: Any,
    rank: int | None = None,
    *,
    accuracy: float = DEFAULT_ACCURACY,
    tolerance: float | None = None,
    return_error: bool = False,
    seed: int = 0,
    fill: Fill = None,
    return_info: bool = False,
) -> tuple[Any, ...]:
    """The top singular triplets U (…, n, k), s (…, k) and Vt (…, k, d), so that A ≈ (U * s) @ Vt.

    The result is checked: it is within `accuracy`, or comes with an `AccuracyWarning`. U and Vt are orthonormal, s
    descends, and the largest entry of each row of Vt is real and positive. Torch input gets tensors on its device,
    which are differentiable; all other input gets NumPy arrays.

    Args:
        A: a real or complex matrix that is dense, sparse or a SciPy LinearOperator, or a batch with any leading axes.
        rank: k. With `tolerance` it is the largest rank to allow, and may be left out.
        accuracy: the excess ‖A − X‖² / ‖A − A_k‖² − 1 to allow. Each singular value is within three times that.
        tolerance: use the least rank at which ‖A − X‖_F / ‖A‖_F is at most this, for every matrix of a batch.
        return_error: also return that relative error.
        seed: of the random columns. The same seed gives the same result.
        fill: what replaces missing entries: a number, or each matrix's "mean". By default they are an error.
        return_info: also return, last, the bounds that were proved: `upper`, `excess`, `angles`, `converged`, `passes`.
    """
    tolerance = check_tolerance(tolerance)
    if rank is None and tolerance is None:
        raise InputError("svd needs a rank, such as rank=20, or a tolerance, such as tolerance=0.05.")
    if isinstance(A, Iterator):
        raise InputError("svd reads a matrix more than once, and an iterator only once. Give an array or a list.")
    require_trackable(A)
    stack, leading = flattened(A)
    batch = Batch(stack, check_fill(fill))
    request = _Request(
        most_rank=None if rank is None else require_integer("rank", rank, 1),
        accuracy=check_accuracy(accuracy),
        seed=require_integer("seed", seed, 0),
        measured=bool(return_error) or tolerance is not None,
        margin=_GRADIENT_MARGIN if batch.requires_gradient() else 1.0,
        needs_bounds=bool(return_info),
    )
    solution = _solve(batch, request, rank) if tolerance is None else _solve_to(tolerance, batch, request)
    answer = batch.answer_svd(solution, return_error, tolerance, return_info)
    if batch.requires_gradient():
        answer = (*_tracked(batch, Factors(*answer[:3])), *answer[3:])
    return answer if leading is None else _unflattened(answer, leading)


def _unflattened(parts: Any, leading: tuple[int, ...]) -> Any:
    if isinstance(parts, tuple):
        return getattr(parts, "_make", tuple)(_unflattened(part, leading) for part in parts)
    return parts.reshape(*leading, *parts.shape[1:])


@dataclass
class _Request:
    """The options, and the shape of the first matrix once it has been seen."""

    most_rank: int | None
    accuracy: float
    seed: int
    measured: bool
    margin: float
    needs_bounds: bool
    shape: tuple[int, ...] = ()

    def fitting_rank(self, shape: tuple[int, ...], name: str, wanted: float) -> int:
        self.shape = self.shape or shape
        if shape != self.shape:
            raise InputError(f"{name} has shape {shape}, and the first has {self.shape}. Give each a call of its own.")
        most = min(shape) if self.most_rank is None else self.most_rank
        require_integer("rank", most, 1, min(shape), f", the smaller dimension of {shape}")
        return int(min(wanted, most))


def _solve(batch: Batch, request: _Request, rank: Any, captured: float | None = None) -> Solution:
    """At `rank`, or at the higher one that any matrix needs for its values to hold the `captured` share of ‖A‖²_F."""

    def solve_one(index: int, rank: int) -> Solution:
        name = batch.name(index)
        A = batch.open(index, lambda raw: as_operator(raw, name) if is_operator(raw) else batch.matrix(raw, name))
        most = request.fitting_rank(A.shape, name, math.inf)
        solver = Checked(
            request.accuracy, [request.seed], A.dtype, margin=request.margin, captured=captured, most_rank=most
        )
        return untracked(A.device, lambda: solve_checked(solver.decompose, A, min(rank, most), name, request.measured))

    stack = None if request.needs_bounds else dense_stack(batch.items, small_stack.suits)
    if stack is None:
        solutions = []
        for index in range(len(batch)):
            solutions.append(solve_one(index, rank))
            rank = len(solutions[-1].factors.s)
        captured = None
        redone = [each if len(each.factors.s) == rank else solve_one(at, rank) for at, each in enumerate(solutions)]
        return batch.joined(redone)
    captured = None
    k = request.fitting_rank(tuple(stack.shape[1:]), batch.name(0), rank)
    accuracy = request.accuracy * request.margin
    factors, errors, is_resolved = untracked(
        stack.device, lambda: small_stack.solve_stack(stack, k, accuracy, solved_type(stack.dtype))
    )
    again = {int(index): solve_one(int(index), k) for index in np.flatnonzero(~is_resolved.numpy())}
    for index, solution in again.items():
        for whole, part in zip((*factors, errors), (*solution.factors, solution.errors), strict=True):
            if part is not None:
                whole[index] = part
    if not batch.stacked:
        factors, errors = Factors(*(part[0] for part in factors)), errors[0]
    return Solution(factors, errors, summary_of_warnings(list(again.values())))


def _solve_to(tolerance: float, batch: Batch, request: _Request) -> Solution:
    rank = _FIRST_RANK
    while True:
        solution = _solve(batch, request, rank, 1 - tolerance**2)
        rank = solution.factors.s.shape[-1]
        if worst_errors(solution)[-1] <= tolerance or rank >= request.fitting_rank(request.shape, "", math.inf):
            return solution
        rank *= 2


def _tracked(batch: Batch, factors: Factors) -> Factors:
    def track(A: Any, factors: Factors) -> Factors:
        return differentiable(as_tracked(A, factors.U.dtype, batch.fill), factors)

    if not batch.stacked:
        return track(batch.items[0], factors)
    if isinstance(batch.items, Tensor):
        return track(batch.items, factors)
    each = [track(batch.items[at], Factors(*(part[at] for part in factors))) for at in range(len(batch))]
    return Factors(*map(torch.stack, zip(*each, strict=True)))
