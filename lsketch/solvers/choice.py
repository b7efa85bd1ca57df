"""From a caller's solver name, passes, guard and seed to the one object that solves."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, TypeVar

import numpy as np
from torch import Tensor

from lsketch.errors import InputError, require_integer
from lsketch.operators.matrix import Dense, Matrix, Sparse
from lsketch.operators.operator import Operator
from lsketch.sketch.sketches import Sketches
from lsketch.sketch.staircase import Staircase, Steps
from lsketch.solvers.base import Clusterer, LowRankSolver, Result
from lsketch.solvers.checked import DEFAULT_ACCURACY, Checked
from lsketch.solvers.guards import Guard, Plan, Probe, plan
from lsketch.solvers.interpolation import Interpolation
from lsketch.solvers.kmeans import SketchedKMeans
from lsketch.solvers.multi_pass import MultiPass
from lsketch.solvers.one_pass import OnePass
from lsketch.solvers.self_checked import Probing, SelfChecked
from lsketch.solvers.two_level import TwoLevel

SolverName = Literal["sketch", "two_level"]
Part = TypeVar("Part")


def check_solver(name: object, passes: int | None) -> None:
    if name not in (None, "sketch", "two_level"):
        raise InputError(f"solver is {name!r}; use 'two_level', 'sketch', or None for the one that validation chose.")
    if name == "two_level" and passes == 1:
        raise InputError("The solver 'two_level' reads a matrix twice. Use passes=2, or the solver 'sketch'.")


def refuse_with_accuracy(passes: int | None, guard: Guard | None) -> None:
    if passes not in (None, 2) or guard is not None:
        given = f"guard={guard!r}" if passes in (None, 2) else f"passes={passes}"
        raise InputError(
            f"An accuracy decides the passes and needs no guard, so it does not go with {given}. Drop one."
        )


class Solvers:
    """The solvers of one set of sketches. What they draw from the model's own seed is drawn once."""

    def __init__(self, sketches: Sketches, rank: int, seed: int, info: Mapping[str, Any]) -> None:
        self.sketches, self.rank, self.seed = sketches, rank, seed
        self.accumulator = info.get("accumulator")
        self.staircase = None
        if self.accumulator and "steps" in self.accumulator and sketches.W:
            self.staircase = Staircase(sketches.V.to_dense(), sketches.W.to_dense(), Steps(*self.accumulator["steps"]))
        self._parts: dict[Any, Any] = {}

    def low_rank(self, name: SolverName, passes: int, guard: Guard | None, seed: int | None) -> LowRankSolver:
        if passes == 1:
            return replace(self.one_pass(guard, seed), gauge=self._kept("gauge", seed, self._draw_gauge))
        if name == "sketch":
            return MultiPass(self.plan(guard, seed), passes)
        solver = self._two_level(guard, seed)
        return solver if passes == solver.passes else replace(solver, passes=passes)

    def self_checked(self, name: SolverName, seed: int | None) -> SelfChecked:
        """The default solver, for one matrix."""
        first = self.sketches.S if name == "sketch" else self._two_level(None, None)

        def draw(seed: int) -> Probing:
            faint_rows = first.faint_rows() if isinstance(first, TwoLevel) else np.zeros(0, int)
            return Probing(self.sketches.shape[1], seed, faint_rows)

        def with_bounds(A: Matrix, rank: int) -> Result:
            return self.checked(name, A, rank, DEFAULT_ACCURACY, seed).decompose(A, rank)

        return SelfChecked(first, self._kept(("probing", name), seed, draw), with_bounds, self.rank)

    def one_pass(self, guard: Guard | None = None, seed: int | None = None) -> OnePass:
        """A guard needs all four sketches whole, and so does without a staircase."""
        if guard is None and self.staircase:
            return OnePass(self.plan(None, seed), staircase=self.staircase, trained_rank=self.rank)
        return OnePass(self.plan(guard, seed), interpolation=self._interpolation(guard, seed))

    def _interpolation(self, guard: Guard | None, seed: int | None) -> Interpolation | None:
        """None unless the sketches were learned for an accumulator."""
        if not (settings := self.accumulator):
            return None
        sketches = self.plan(guard, seed).candidates[0]
        is_mixed = guard == "mixed"
        return self._kept(
            ("interpolation", is_mixed),
            seed if is_mixed else None,
            lambda _: Interpolation.of(sketches, self.rank, settings["ridge"]),
        )

    def checked(self, name: SolverName, A: Matrix, rank: int, accuracy: float, seed: int | None) -> Checked:
        """The checked solver for this one matrix, which starts from the named solver's basis."""
        two_level = replace(self._two_level(None, None), passes=3)  # whose basis is the wider one

        def start(A: Operator) -> Tensor:
            assert isinstance(A, Dense | Sparse)
            return self.sketches.S.apply(A).mH if name == "sketch" else two_level.basis(A, two_level.C.apply(A), rank)

        return Checked(accuracy, [self.seed if seed is None else seed], A.dtype, start, may_pool=name == "sketch")

    def clusterer(self, name: SolverName, guard: Guard | None, seed: int | None) -> Clusterer:
        return SketchedKMeans(self.plan(guard, seed)) if name == "sketch" else self._two_level(guard, seed)

    def _kept(self, key: Any, seed: int | None, make: Callable[[int], Part]) -> Part:
        if seed is not None:
            return make(require_integer("seed", seed, 0))
        if key not in self._parts:
            self._parts[key] = make(self.seed)
        return self._parts[key]

    def plan(self, guard: Guard | None, seed: int | None) -> Plan:
        return self._kept(repr(guard), seed, lambda seed: plan(self.sketches, guard, seed))

    def _draw_gauge(self, seed: int) -> Probe:
        return Probe.draw(self.sketches.shape, np.random.default_rng([seed, *b"gauge"]))

    def _two_level(self, guard: Guard | None, seed: int | None) -> TwoLevel:
        solver = self._kept("two_level", None, lambda seed: TwoLevel.of(self.sketches, self.rank, seed))
        if guard is None and seed is None:
            return solver
        self.plan(guard, seed)  # checks both
        return solver.guarded(guard, self.plan("check", seed).candidates[1].S) if guard else solver
