"""Rank-k factors of one matrix of any scale, whole or arriving in row blocks, from any solver."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.linalg.factors import Factors, fix_signs
from lsketch.linalg.scaling import SQUARES_IN_RANGE, require_resolved, solve_in_range
from lsketch.matrices.convert import as_matrix, finite_peak
from lsketch.matrices.foreign import in_memory
from lsketch.matrices.matrix import Matrix, unit_scale
from lsketch.matrices.missing import Fill, count_missing
from lsketch.solvers.base import LowRankSolver
from lsketch.solvers.one_pass import OnePass, Products, measure


class Solution(NamedTuple):
    """Orthonormal factors with fixed signs, in A's precision, and if asked for the relative error at each rank."""

    factors: Factors
    errors: Tensor | None
    shortfall: str | None = None


def solve(solver: LowRankSolver, A: Matrix, rank: int, name: str = "The matrix", measured: bool = False) -> Solution:
    def attempt(A: Matrix) -> tuple[tuple[Factors, Matrix, float], float]:
        factors = solver.factorise(A, rank)
        values = factors.s.tolist()
        if not solver.is_checked:
            require_resolved(A, values[0], values[-1])
        return (factors, A, values[0]), values[0]

    (factors, scaled, top), scale = solve_in_range(A, attempt, name, solver.safe_range)
    finished = finish(factors, scale, A.dtype, name)
    if not SQUARES_IN_RANGE[0] < top < SQUARES_IN_RANGE[1]:
        scaled, scale = scaled.scaled(unit_scale(top)).prepared(), scale * unit_scale(top)
    at_scale = finished if scale == 1 else finished._replace(s=finished.s.double() * scale)
    shortfall = solver.shortfall(scaled, at_scale)
    errors = solver.errors(scaled, at_scale) if measured else None
    return Solution(finished, errors, shortfall and f"{name} {shortfall}")


def solve_blocks(
    solver: OnePass, blocks: Iterable[Any], rank: int, measured: bool = False, fill: Fill = None
) -> Solution:
    """Algorithm 1 for a matrix that arrives once, top to bottom. Only its sketches are kept, summed in float64."""
    plan, gauge = solver.plan, solver.gauge if measured else None
    n, d = plan.candidates[0].shape
    totals: list[Products] = []
    probed: Tensor | None = None
    gauged: Any = 0
    start, dtype, norm = 0, torch.float32, 0.0
    for index, raw in enumerate(blocks):
        if getattr(raw, "shape", None) == (0, d):
            continue
        name = f"Row block {index}"
        if fill == "mean" and count_missing(in_memory(raw, name)):
            raise InputError(f"{name} has missing entries, and one pass cannot know the mean. Set fill to a number.")
        block = as_matrix(raw, name, fill)
        stop = start + block.shape[0]
        if block.shape[1] != d or stop > n:
            raise InputError(f"{name} has shape {block.shape} and starts at row {start}; the sketch is for {(n, d)}.")
        unit = unit_scale(finite_peak(block, name))
        if totals and block.dtype.is_complex != dtype.is_complex:
            raise InputError(f"{name} and the blocks before it are not both real or both complex. Give one type.")
        dtype = torch.promote_types(dtype, block.dtype)
        block = block.double()
        parts = [measure(sketches.columns(start, stop), block) for sketches in plan.candidates]
        totals = totals or [Products(0 * SA, AR.new_empty(n, AR.shape[1]), 0 * VA) for SA, AR, VA in parts]
        for total, part in zip(totals, parts, strict=True):
            total.SA.add_(part.SA)
            total.VA.add_(part.VA)
            total.AR[start:stop] = part.AR
        if plan.probe:
            probed = plan.probe.measure(block, start) + (0 if probed is None else probed)
        if gauge:
            gauged = gauged + gauge.measure(block, start)
            norm = math.hypot(norm, math.sqrt(block.scaled(unit).loaded().energy()) / unit)
        start = stop
    if start != n:
        raise InputError(f"The row blocks ended after {start} rows, but the sketch is for {n}.")

    peak = torch.stack([part.abs().max() for total in totals for part in total]).max()
    if not peak.isfinite():
        raise InputError("Sums of the row blocks overflow float64. Scale the matrix down.")
    scale = unit_scale(float(peak))
    totals = [Products(*((part * scale).to(dtype) for part in total)) for total in totals]
    factors = solver.best_core(totals, None if probed is None else probed * scale, rank)
    errors = gauge.errors(factors, gauged * scale) / (norm * scale or 1) if gauge else None
    return Solution(finish(factors, scale, dtype, "The matrix"), errors)


def finish(factors: Factors, scale: float, dtype: torch.dtype, name: str) -> Factors:
    """Undo the scaling, and fix the signs."""
    s = (factors.s if scale == 1 else factors.s / scale).to(dtype.to_real())
    if scale != 1 and not math.isfinite(s[0]):
        raise InputError(f"{name} has a singular value too large for {s.dtype}. Scale it down, or use float64.")
    return fix_signs(Factors(factors.U.to(dtype), s, factors.Vt.to(dtype)))
