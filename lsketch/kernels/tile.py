"""The innermost step of a thin matrix product.

A tile of ROWS rows by up to `widest` columns stays in registers while the sum runs. Both operands are read as words:
one float each, or a pair of 16-bit integers in an int32, of which x86 multiplies twice as many at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, lanes_of, loop, loop_while, when
from lsketch.kernels.values import F32, I16, I32, U8, Lanes, Operand, Pointer, Value, ceil_div, minimum, select

LANES = 8  # every width is a multiple of this
ROWS = 6
_VECTORS = 3 if lanes_of(F32) == 16 else 2  # in a row: the sums take 18 of 32 registers, or 12 of 16
_CACHE_LINE = 64


def widest(words: np.dtype) -> int:
    return _VECTORS * lanes_of(words)


class Block(NamedTuple):
    """Up to ROWS rows of the left operand, whose entry (r, t) is first[r · row_step + t · term_step]."""

    first: Pointer
    row_step: Operand
    term_step: Operand
    rows: Operand
    terms: Operand


class Ahead(NamedTuple):
    """Memory to fetch meanwhile, `step` bytes further for each term."""

    first: Pointer
    step: Operand


def strip(
    a: Block, x: Pointer, out: Pointer, width: Operand, ahead: Ahead, column: Operand = 0, adds: Operand = 0
) -> None:
    """out[r, column:] = Σ_t a[r, t] · x[t, column:], or += with `adds`. The rows of x and out are `width` long."""
    _strip.within(*a, x, out, width, ahead.first.address(), ahead.step, column, adds)


@kernel
def _strip(*arguments: Any) -> None:
    a = Block(*arguments[:5])
    x, out, width, ahead, ahead_step, first_column, adds = arguments[5:]
    column = Variable(first_column)
    coming = Variable(ahead)
    most = widest(x.dtype)
    for _ in loop_while(lambda: column.value < width):
        left = width - column.value
        count = select(left <= most, left, minimum(most, ceil_div(left, 32) * 16))  # a narrow last tile is slow
        for columns in range(LANES, most + 1, LANES):
            with when(count == columns):
                fetch = Ahead(Pointer.at(coming.value, U8), ahead_step)
                _tile(a, x + column.value, out + column.value, width, fetch, adds, columns)
        column.value += count
        with when(ahead_step < _CACHE_LINE):  # along memory, not across it: the next tile goes on from here
            coming.value += ahead_step * a.terms


def _tile(a: Block, x: Pointer, out: Pointer, width: Value, ahead: Ahead, adds: Value, columns: int) -> None:
    full = lanes_of(x.dtype)
    spans = [Lanes(first, min(full, columns - first)) for first in range(0, columns, full)]
    rows = [minimum(r, a.rows - 1) for r in range(ROWS)]  # spare rows repeat the last one
    starts = [a.first + row * a.row_step for row in rows]
    sums = [[Variable(0, x.dtype, span.width) for span in spans] for _ in rows]
    for t in loop(a.terms):
        (ahead.first + t * ahead.step).prefetch()
        entries = [(x + t * width)[span] for span in spans]
        for start, totals in zip(starts, sums, strict=True):
            single = start[t * a.term_step].spread(entries[0].lanes)
            for entry, total in zip(entries, totals, strict=True):
                total.value += _product(single.shuffled(range(entry.lanes)), entry)

    places = [(out + row * width, span) for row in rows for span in spans]
    results = [Variable(total.value.to(out.dtype)) for totals in sums for total in totals]
    with when(adds != 0):
        for (target, span), result in zip(places, results, strict=True):
            result.value += target[span]
    for (target, span), result in zip(places, results, strict=True):
        target[span] = result.value


def _product(first: Value, second: Value) -> Value:
    """For pairs, this is the pattern that LLVM turns into pmaddwd, or into vpdpwssd where there is VNNI."""
    if first.dtype.kind == "f":
        return first * second
    terms = first.view(I16).to(I32) * second.view(I16).to(I32)
    return terms.shuffled(range(0, terms.lanes, 2)) + terms.shuffled(range(1, terms.lanes, 2))
