"""Loops, branches and variables in a kernel.

`for i in loop(n)` writes its body once, as a loop of the kernel. A plain Python loop writes its body once for each
turn, and a plain `if` decides while the kernel is written: that is how kernels are unrolled and specialised.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from lsketch.kernels.processor import VECTOR_BYTES
from lsketch.kernels.values import F64, I64, Lanes, Operand, Pointer, Value, code, llvm_type, number


def lanes_of(dtype: np.dtype) -> int:
    return VECTOR_BYTES // dtype.itemsize


class Variable:
    """A value that a loop or a branch changes."""

    def __init__(self, first: Operand, dtype: np.dtype | None = None, lanes: int | None = None) -> None:
        first = number(first, dtype)
        self.dtype = first.dtype
        self.lanes = lanes or first.lanes
        with code().goto_entry_block():
            self._slot = code().alloca(llvm_type(self.dtype, self.lanes))
        self.value = first

    @property
    def value(self) -> Value:
        return Value(code().load(self._slot), self.dtype)

    @value.setter
    def value(self, value: Operand) -> None:
        code().store(number(value, self.dtype).spread(self.lanes).instruction, self._slot)


class Sum:
    """A total of the terms of an `across` loop."""

    def __init__(self, dtype: np.dtype, lanes: int | None = None) -> None:
        self._of_vectors = Variable(0, dtype, lanes or lanes_of(dtype))
        self._of_singles = Variable(0, dtype)

    def add(self, term: Value) -> None:
        (self._of_singles if term.lanes == 1 else self._of_vectors).value += term

    @property
    def value(self) -> Value:
        return self._of_vectors.value.sum() + self._of_singles.value


def on_stack(dtype: np.dtype, count: Operand) -> Pointer:
    """Scratch space of at most a row or a tile. Unless `count` is a Python int, ask for it outside every loop."""
    with code().goto_entry_block() if isinstance(count, int) else nullcontext():
        space = code().alloca(llvm_type(dtype), number(count, I64).instruction)
    space.align = 64
    return Pointer(space, dtype)


def when(condition: Value) -> AbstractContextManager[object]:
    return code().if_then(condition.instruction)


def leave(result: Operand = 0.0) -> None:
    """Return from the kernel. It must be the last thing in a `when`."""
    code().ret(number(result, F64).instruction)


def loop_while(condition: Callable[[], Value]) -> Iterator[None]:
    test, body, after = (code().append_basic_block() for _ in range(3))
    code().branch(test)
    code().position_at_end(test)
    code().cbranch(condition().instruction, body, after)
    code().position_at_end(body)
    yield
    code().branch(test)
    code().position_at_end(after)


def loop(first: Operand, stop: Operand | None = None, step: Operand = 1) -> Iterator[Value]:
    """Like `range`, with a positive step."""
    start, end = (0, first) if stop is None else (first, stop)
    index = Variable(start, I64)
    for _ in loop_while(lambda: index.value < end):
        current = index.value
        yield current
        index.value = current + step


def vectors(start: Operand, stop: Operand, lanes: int) -> Iterator[Lanes]:
    """A loop over a range whose length is a multiple of `lanes`."""
    for first in loop(start, stop, lanes):
        yield Lanes(first, lanes)


def across(count: Operand, lanes: int) -> Iterator[Lanes]:
    """A loop over `count` entries: in whole vectors, and then one by one."""
    in_vectors = number(count) // lanes * lanes
    yield from vectors(0, in_vectors, lanes)
    yield from vectors(in_vectors, count, 1)


def fill(target: Pointer, count: Operand, value: float = 0) -> None:
    for at in across(count, lanes_of(target.dtype)):
        target[at] = value


def copy(source: Pointer, target: Pointer, count: Operand) -> None:
    """It converts to the target's type."""
    for at in across(count, lanes_of(target.dtype)):
        target[at] = source[at]


def add_multiple(target: Pointer, weight: Value, source: Pointer, count: Operand) -> None:
    """For short rows, which the widest vectors would leave too much of."""
    for at in across(count, 32 // target.dtype.itemsize):
        target[at] += weight * source[at]


def transposed(rows: list[Value]) -> list[Value]:
    """The columns of a square tile. Its off-diagonal blocks are swapped: those of size 1, then 2, then 4, and so on."""
    tile, step = len(rows), 1
    while step < tile:
        for i in (i for i in range(tile) if not i & step):
            upper, lower = rows[i], rows[i + step]
            rows[i] = upper.shuffled((tile + j - step if j & step else j for j in range(tile)), lower)
            rows[i + step] = upper.shuffled((tile + j if j & step else j + step for j in range(tile)), lower)
        step *= 2
    return rows
