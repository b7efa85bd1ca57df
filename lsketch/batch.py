"""Between callers and solvers: one matrix or a stack comes in, and results go back in the caller's own library."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lsketch import threads
from lsketch.errors import AccuracyWarning, InputError, warn_caller
from lsketch.matrices.convert import as_matrix, like
from lsketch.matrices.foreign import LazyStack, checked, is_dataset, is_in_memory
from lsketch.matrices.matrix import Matrix
from lsketch.matrices.missing import Fill
from lsketch.solvers.solve import Solution

Result = TypeVar("Result")

_DETACHED = (
    "The input requires a gradient, but this result is detached from it. For differentiable singular values, use "
    "torch.linalg.svdvals(A @ Vt.mT) with this Vt. If you need no gradient, pass A.detach()."
)


def is_stack(A: Any) -> bool:
    if isinstance(A, np.ndarray) or not isinstance(A, Sequence) or isinstance(A, str | bytes):
        return len(getattr(A, "shape", ())) == 3 or is_dataset(A)
    if len(A) == 0:
        return True
    first = A[0]
    if isinstance(first, Sequence):  # nested lists
        return len(first) > 0 and isinstance(first[0], Sequence | np.ndarray)
    return len(getattr(first, "shape", ())) == 2


def untracked(device: torch.device, work: Callable[[], Result]) -> Result:
    """Run `work` outside the caller's autograd and autocast, with threads only in its large products."""
    with torch.no_grad(), threads.alone(), threads.without_autocast(device):
        return work()


class Batch:
    """One matrix or a stack of them, which are opened one at a time."""

    def __init__(self, A: Any, fill: Fill = None) -> None:
        self.stacked, self._fill = is_stack(A), fill
        if self.stacked:
            checked(A, "The stack")  # taking a matrix out of a sparse stack follows its indices
        self._matrices = [A] if not self.stacked else A if is_in_memory(A) or isinstance(A, Sequence) else LazyStack(A)
        if len(self._matrices) == 0:
            raise InputError("The stack is empty; give at least one matrix.")
        self._first: Any = None if self.stacked else A  # decides the library of the answer

    def warn_of_gradients(self) -> None:
        matrices = self._matrices if isinstance(self._matrices, list | tuple) else [self._matrices]
        if torch.is_grad_enabled() and any(isinstance(A, Tensor) and A.requires_grad for A in matrices):
            warn_caller(_DETACHED)

    def solve(self, solver: Callable[[Matrix, str], Result]) -> list[Result]:
        """The result for each matrix, which `solver` gets with its name."""
        self.warn_of_gradients()
        results = []
        for index in range(len(self._matrices)):
            raw, name = self._matrices[index], f"Matrix {index}" if self.stacked else "The matrix"
            matrix = as_matrix(raw, name, self._fill)
            self._first = raw if index == 0 else self._first
            results.append(untracked(matrix.device, lambda: solver(matrix, name)))  # noqa: B023
        return results

    def answer(self, results: Sequence[Sequence[Tensor]]) -> tuple[Any, ...]:
        """Each matrix's tensors as the caller expects them."""
        if not self.stacked:
            return tuple(like(part, self._first) for part in results[0])
        with threads.alone():
            return tuple(like(torch.stack(parts), self._first) for parts in zip(*results, strict=True))

    def answer_svd(self, solutions: list[Solution], return_error: bool, tolerance: float | None) -> tuple[Any, ...]:
        """U, s and Vt, cut to the least rank at which every matrix meets `tolerance`, and the error if it is wanted."""
        if shortfalls := [solution.shortfall for solution in solutions if solution.shortfall]:
            others = f" The like holds for {len(shortfalls) - 1:,} more." if len(shortfalls) > 1 else ""
            warn_caller(shortfalls[0] + others, AccuracyWarning)
        if tolerance is not None:
            with threads.alone():
                solutions = cut_to_tolerance(solutions, tolerance)
        answer = self.answer([solution.factors for solution in solutions])
        if not return_error:
            return answer
        errors = torch.stack([solution.errors[-1] for solution in solutions if solution.errors is not None])
        if not self.stacked:
            return *answer, float(errors[0])
        return *answer, like(errors.to(solutions[0].factors.s.device), self._first)


def check_tolerance(tolerance: object) -> float | None:
    if tolerance is None:
        return None
    if isinstance(tolerance, Real) and not isinstance(tolerance, bool) and 0 <= float(tolerance) < math.inf:
        return float(tolerance)
    raise InputError(f"tolerance is {tolerance!r}; give the error to allow as a share of ‖A‖_F, such as 0.05.")


def cut_to_tolerance(solutions: list[Solution], tolerance: float) -> list[Solution]:
    curves = [solution.errors for solution in solutions if solution.errors is not None]
    worst = torch.stack(curves).amax(dim=0)
    enough = (worst <= tolerance).nonzero()
    if len(enough) == 0:
        warn_caller(
            f"The tolerance {tolerance:g} is out of reach: at rank {len(worst)}, the most that is allowed, the error "
            f"is {float(worst[-1]):.4g}. Raise the tolerance, or the rank that the solver is set up for."
        )
        return solutions
    r = int(enough[0]) + 1
    return [
        Solution(factors._replace(U=factors.U[:, :r].contiguous(), s=factors.s[:r], Vt=factors.Vt[:r]), errors[:r])
        for (factors, *_), errors in zip(solutions, curves, strict=True)
    ]
