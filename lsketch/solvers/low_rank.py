"""Rank-k factors of one matrix, whole or arriving in row blocks, under any number of passes and any guard."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.sketch.convert import as_matrix, finite_peak
from lsketch.sketch.matrix import Matrix, unit_scale
from lsketch.solvers.factors import Factors, fix_signs
from lsketch.solvers.guards import Plan
from lsketch.solvers.multi_pass import multi_pass_svd
from lsketch.solvers.one_pass import Products, measure, solve_core
from lsketch.solvers.scaling import solve_in_range


def low_rank(plan: Plan, A: Matrix, rank: int, passes: int, name: str = "The matrix") -> Factors:
    """Orthonormal factors with fixed signs, in A's precision."""

    def solve(A: Matrix) -> tuple[Factors, float]:
        if passes == 1:
            products = [measure(sketches, A) for sketches in plan.candidates]
            best = _best_core(plan, products, plan.probe.measure(A) if plan.probe else None, rank)
        else:  # each solution is a projection of A, so the one that keeps the most has exactly the least error
            solutions = [multi_pass_svd(sketches.S, A, rank, passes) for sketches in plan.candidates]
            best = max(solutions, key=lambda factors: float(factors.s.norm()))
        return best, float(best.s[0])

    return _finish(*solve_in_range(A, solve, name), name)


def streamed_low_rank(plan: Plan, blocks: Iterable[Any], rank: int) -> Factors:
    """Algorithm 1 for a matrix that arrives once, top to bottom. Only its sketches are kept, summed in float64."""
    n, d = plan.candidates[0].shape
    totals: list[Products] = []
    probed: Tensor | None = None
    start, dtype = 0, torch.float32
    for index, raw in enumerate(blocks):
        if getattr(raw, "shape", None) == (0, d):
            continue
        name = f"Row block {index}"
        block = as_matrix(raw, name)
        stop = start + block.shape[0]
        if block.shape[1] != d or stop > n:
            raise InputError(f"{name} has shape {block.shape} and starts at row {start}; the sketch is for {(n, d)}.")
        finite_peak(block, name)
        dtype, block = torch.promote_types(dtype, block.dtype), block.double()
        parts = [measure(sketches.columns(start, stop), block) for sketches in plan.candidates]
        totals = totals or [Products(0 * SA, AR.new_empty(n, AR.shape[1]), 0 * VA) for SA, AR, VA in parts]
        for total, part in zip(totals, parts, strict=True):
            total.SA.add_(part.SA)
            total.VA.add_(part.VA)
            total.AR[start:stop] = part.AR
        if plan.probe:
            probed = plan.probe.measure(block, start) + (0 if probed is None else probed)
        start = stop
    if start != n:
        raise InputError(f"The row blocks ended after {start} rows, but the sketch is for {n}.")

    peak = torch.stack([part.abs().max() for total in totals for part in total]).max()
    if not peak.isfinite():
        raise InputError("Sums of the row blocks overflow float64. Scale the matrix down.")
    scale = unit_scale(float(peak))
    totals = [Products(*((part * scale).to(dtype) for part in total)) for total in totals]
    return _finish(_best_core(plan, totals, None if probed is None else probed * scale, rank), scale, "The matrix")


def _best_core(plan: Plan, products: list[Products], probed: Tensor | None, rank: int) -> Factors:
    solutions = [solve_core(*pair, rank) for pair in zip(plan.candidates, products, strict=True)]
    if (probe := plan.probe) is None or probed is None:
        return solutions[0]
    return min(solutions, key=lambda factors: probe.error(factors, probed))


def _finish(factors: Factors, scale: float, name: str) -> Factors:
    """Undo the scaling, and fix the signs."""
    s = (factors.s / scale).to(factors.U.dtype)
    if not s[0].isfinite():
        raise InputError(f"{name} has a singular value too large for {s.dtype}. Scale it down, or use float64.")
    return fix_signs(Factors(factors.U, s, factors.Vt))
