"""`linalg.recurrence.Recurrence` for float32, in place and several steps to a call."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch.kernels import products, small, survey, tall
from lsketch.kernels.basis import FOUND, GRAM_SQUARE, Limits, fill_orthonormal
from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, copy, leave, loop, on_stack, when
from lsketch.kernels.memory import empty
from lsketch.kernels.parallel import has_teams, in_parts, lead
from lsketch.kernels.processor import AVAILABLE
from lsketch.kernels.survey import PROBES, Squares
from lsketch.kernels.tile import LANES
from lsketch.kernels.values import F32, F64, Pointer, Value, maximum, minimum, number, select

UNKNOWN = -1.0  # as a damped value


def fits(start: Tensor) -> bool:
    return AVAILABLE and start.dtype == torch.float32 and start.is_cpu and start.shape[1] % LANES == 0


def can_multiply(A: Tensor) -> bool:
    return products.fits(A) and has_teams()


class Columns:
    """The state of a recurrence. A step finds a `basis` from the `product`, and then the next product from that.

    Attributes:
        before: the basis before that, on the product's side. The next basis overwrites it.
        has_basis: whether the step that is under way has found its basis.
        history: for each basis, its momentum and the factor that it took out of the probes' sizes.
    """

    def __init__(self, start: Tensor, other_length: int, limits: Limits) -> None:
        """It takes over the start, which `fits`."""
        length, width = start.shape
        assert fits(start)
        assert start.is_contiguous()
        self.product = start
        self.before = empty(length, width, dtype=start.dtype)
        self.basis = empty(other_length, width, dtype=start.dtype)
        self.has_basis = False
        self.history: list[list[float]] = []
        self.squares = Squares.new(width)
        self._work = small.workspace(width)
        self._limits = limits
        self._is_surveyed = False

    def find_basis(self, damped_value: float) -> bool:
        """False if the product, which then has its momentum, is too close to losing rank."""
        record = np.empty(2)
        arguments = self.product, self.before, *self.product.shape, *self._shared(damped_value), record
        is_found = bool(lead(_follow, tall.parts_for(*self.product.shape), *arguments, limits=self._limits))
        self.history.append(record.tolist())
        if is_found:
            self._turn_to(self.before)
        return is_found

    def adopt(self, basis: Tensor, triangle: np.ndarray) -> None:
        """In place of the basis that was not found."""
        assert (basis.shape, fits(basis), basis.is_contiguous()) == (self.product.shape, True, True)
        self.squares[Squares.TRIANGLE] = triangle
        self.history[-1][1] = _adopt(self.squares, basis.shape[1])
        self._turn_to(basis)

    def _turn_to(self, basis: Tensor) -> None:
        self.before, self.basis = self.basis, basis
        self.has_basis = True
        self._is_surveyed = False

    def take(self, product: Tensor) -> None:
        """End a step with the basis's product, which it takes over."""
        assert (product.shape, fits(product), product.is_contiguous()) == (self.before.shape, True, True)
        self.product = product
        self.has_basis = False

    def advance(self, A: Tensor, is_transposed: bool, steps: int, damped_value: float) -> int:
        """Whole steps with A and Aᵀ in turn, for an A that it `can_multiply`. Fewer are made if `find_basis` fails."""
        n, d = A.shape[::-1] if is_transposed else A.shape
        width = self.basis.shape[1]
        target, last = (self.basis, self.before) if self.has_basis else (self.before, self.basis)
        assert (len(target), len(last)) == (d, n)
        bases, sums = (target, last), (self.product, empty(n, width, dtype=last.dtype))
        records = np.empty((steps, 2))
        matrix = A, n, d, int(A.is_contiguous() != is_transposed)
        arguments = *matrix, width, *bases, *sums, int(self.has_basis), steps, *self._shared(damped_value), records
        parts = products.parts_for(n * d, width)
        done = int(lead(_advance, parts, *arguments, limits=self._limits, is_narrow=width == LANES))
        self.history += records[int(self.has_basis) : done + 1].tolist()  # with the step that failed, for `adopt`
        self.before, self.basis, self.product = bases[done % 2], bases[1 - done % 2], sums[done % 2]
        self.has_basis = self._is_surveyed = False
        return done

    def _shared(self, damped_value: float) -> tuple[Any, ...]:
        return min(len(self.history), 2), int(self._is_surveyed), damped_value, self.squares, self._work

    def survey(self, T: np.ndarray | None, coordinates: Tensor | None) -> survey.Survey | None:
        earlier = self.before if coordinates is None else coordinates
        self._is_surveyed = True
        return survey.survey(self.product, T, earlier, coordinates is None, self.squares, self._work)

    def survey_probes(self, outside: Tensor | None) -> list[float] | None:
        if outside is not None:
            survey.remove_kept(self.product, outside)
        self._is_surveyed = True
        return survey.survey_probes(self.product, self.squares, self._work)

    def probes_alone(self) -> Columns:
        """The last columns, at the end of a step as these are."""
        assert not self.has_basis
        probes = Columns(self.product[:, -PROBES:].contiguous(), len(self.basis), self._limits)
        probes.basis.copy_(self.basis[:, -PROBES:])
        probes.history = self.history.copy()
        probes.squares[: Squares.GRAM] = self.squares[: Squares.GRAM, -PROBES:, -PROBES:]
        return probes


@kernel
def _advance(parts: Value, A: Pointer, n: Value, d: Value, *arguments: Any, limits: Limits, is_narrow: bool) -> Value:
    is_by_rows, w, first_basis, second_basis, first_sum, second_sum, has_basis, steps = arguments[:8]
    bases_so_far, has_gram, damped_value, squares, work, records = arguments[8:]
    for step in loop(steps):
        is_even = step % 2 == 0
        rows, terms = select(is_even, n, d), select(is_even, d, n)
        basis = _either(is_even, first_basis, second_basis)
        last, product = _either(is_even, first_sum, second_sum), _either(is_even, second_sum, first_sum)
        with when(step >= has_basis):
            is_surveyed = select(step == 0, has_gram, 0)
            state = bases_so_far + step - has_basis, is_surveyed, damped_value, squares, work
            with when(_follow.within(parts, last, basis, terms, w, *state, records + 2 * step, limits=limits) == 0):
                leave(step)
        faces_rows = (is_by_rows != 0) == is_even
        with when(faces_rows):
            in_parts(products.by_rows, parts, A, rows, terms, basis, w, product)
        with when(~faces_rows):
            by_columns = products.narrow_by_columns if is_narrow else products.by_columns
            in_parts(by_columns, parts, A, rows, terms, basis, w, product)
    return steps


def _either(condition: Value, first: Pointer, second: Pointer) -> Pointer:
    return Pointer.at(select(condition, first.address(), second.address()), first.dtype)


@kernel
def _follow(parts: Value, Y: Pointer, before: Pointer, n: Value, w: Value, *arguments: Any, limits: Limits) -> Value:
    """Add the momentum to Y, and write its basis over the one before."""
    bases_so_far, has_gram, damped_value, room, work, record = arguments
    squares = Squares.at(room, w)
    record[0] = 0
    with when(bases_so_far >= 2):
        least_growth = _least_on_diagonal(squares.triangle, w)
        record[0] = select(damped_value == UNKNOWN, least_growth / 4, minimum(damped_value / 4, least_growth))
    with when(record[0] > 0):
        weights = squares.scratch.view(F32)
        for at in loop(w * w):
            weights[at] = squares.inverse[at] * -record[0]
        in_parts(tall.add_mix, parts, before, n, w, weights, w, Y)
    has_gram = has_gram * (record[0] == 0)
    with when(has_gram != 0):
        copy(squares.gram, squares.scratch + GRAM_SQUARE * w * w, w * w)
    rest = has_gram, before, squares.inverse, squares.scratch, work
    with when(fill_orthonormal.within(parts, Y, n, w, w, *rest, limits=limits) != FOUND):
        leave(0)
    small.fill_triangular_inverse.within(squares.inverse, w, squares.triangle)
    record[1] = _grow.within(room, w)
    return number(1)


def _least_on_diagonal(R: Pointer, w: Value) -> Value:
    least = Variable(R[0] * R[0])
    for i in loop(w):
        least.value = minimum(least.value, R[i * w + i] * R[i * w + i])
    return least.value


@kernel
def _adopt(room: Pointer, w: Value) -> Value:
    """The inverse of a singular triangle is not finite, but neither is it used."""
    squares = Squares.at(room, w)
    small.fill_triangular_inverse.within(squares.triangle, w, squares.inverse)
    return _grow.within(room, w)


@kernel
def _grow(room: Pointer, w: Value) -> Value:
    """Multiply the probes' sizes by their corner of the triangle, and take out the largest magnitude."""
    squares = Squares.at(room, w)
    corner, sizes, grown = (on_stack(F64, PROBES * PROBES) for _ in range(3))
    survey.copy_corner(squares.triangle, w, corner)
    survey.copy_corner(squares.sizes, w, sizes)
    small.multiply.within(corner, sizes, PROBES, PROBES, PROBES, grown)
    largest = Variable(1e-300)
    for at in loop(PROBES * PROBES):
        largest.value = maximum(largest.value, abs(grown[at]))
    for at in loop(PROBES * PROBES):
        survey.corner_of(squares.sizes, w)[at // PROBES * w + at % PROBES] = grown[at] / largest.value
    return largest.value
