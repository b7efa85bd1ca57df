"""A X in the precision of X, which has few columns. A is stored by rows or by columns.

Entries of other types are converted a few kilobytes at a time. Each entry of the result is summed by one thread in a
fixed order, so the result does not depend on the number of threads.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, across, copy, fill, lanes_of, loop, on_stack, vectors, when
from lsketch.kernels.memory import empty
from lsketch.kernels.parallel import part_count, run_parts, share
from lsketch.kernels.processor import AVAILABLE, HAS_PAIRED_PRODUCTS
from lsketch.kernels.tile import LANES, ROWS, Ahead, Block, strip, widest
from lsketch.kernels.values import F32, I16, I32, Pointer, Value, ceil_div, maximum, minimum, number, rint, select

READABLE = (torch.float32, torch.float64, torch.uint8, torch.int16, torch.uint16)
_LEAST_SIDE = 96  # torch is as quick on a smaller matrix
_THREADED_WORK = 1 << 21  # multiplications that repay waking a thread
# Terms summed in registers. 256 products of a byte and a 16-bit integer cannot overflow 32 bits, and longer float32
# sums drift.
_DEPTH = 256
_TERMS = 6 * _DEPTH  # whose rows of X stay in the second cache
_COLUMN_DEPTH = 64  # words, for a matrix stored by columns, where each is a memory stream of its own
_BAND = 16 * 96  # rows of such a matrix whose sums stay in the second cache
_NARROW_DEPTH = 16
_NARROW_SPAN = 752  # rows whose sums fit the first cache
_SPAN = 16 * ROWS  # rows of such a matrix that are converted together


def fits(A: Tensor) -> bool:
    """Whether these kernels can read A, and it is large enough to repay them."""
    if not (AVAILABLE and A.is_cpu and A.dtype in READABLE):
        return False
    n, d = A.shape
    return max(n, d) >= _LEAST_SIDE and min(n, d) > 0 and (A.is_contiguous() or A.stride() == (1, n))


def parts_for(entries: int, width: int) -> int:
    return part_count(entries * width, _THREADED_WORK)


def suits_integers(A: Tensor) -> bool:
    """Whether `times_rounded` takes A, and is the quicker way on this processor."""
    return HAS_PAIRED_PRODUCTS and A.dtype == torch.uint8 and fits(A)


def in_lanes(X: Tensor) -> Tensor:
    """X as the kernels take it: contiguous floats on the CPU, with zero columns up to a multiple of LANES."""
    assert X.is_cpu
    assert X.dtype in (torch.float32, torch.float64)
    spare = -X.shape[1] % LANES
    return (pad(X, (0, spare)) if spare else X).contiguous()


def can_add(total: Tensor, A: Tensor) -> bool:
    is_wide_enough = total.shape[1] % LANES == 0 and total.shape[1] > LANES
    return (
        total.dtype == torch.float32 and total.is_contiguous() and is_wide_enough and fits(A) and not A.is_contiguous()
    )


def times(A: Tensor, X: Tensor, onto: Tensor | None = None) -> Tensor:
    """A @ X for an A that `fits`; added `onto` a total if it `can_add`. The result need not be contiguous."""
    assert len(X) == A.shape[1]
    if onto is not None:
        assert (can_add(onto, A), onto.shape) == (True, (len(A), X.shape[1]))
        parts = parts_for(A.numel(), X.shape[1])
        run_parts(by_columns, parts, A, *A.shape, in_lanes(X), X.shape[1], onto, adds=True)
        return onto
    padded = in_lanes(X)
    return unpadded(_multiply(A, padded, padded.shape[1]), X)


def times_rounded(A: Tensor, X: Tensor, factor: float = 1.0) -> tuple[Tensor, Tensor]:
    """factor · A @ R and R, for an A that `suits_integers`, where R is X with each column rounded to 16 bits."""
    assert len(X) == A.shape[1]
    padded = in_lanes(X)
    depth, width = padded.shape
    pairs = padded.new_empty((pair_rows(depth), width), dtype=torch.int32)
    rounded = torch.empty_like(padded)
    round_to_pairs(padded, depth, width, float(factor), pairs, rounded)
    return unpadded(_multiply(A, pairs, width), X), unpadded(rounded, X)


def pair_rows(depth: int) -> int:
    return (depth + 1) // 2 + 1


def unpadded(Y: Tensor, X: Tensor) -> Tensor:
    return Y[:, : X.shape[1]] if X.shape[1] % LANES else Y


def _multiply(A: Tensor, X: Tensor, width: int) -> Tensor:
    assert fits(A)
    out = empty(len(A), width, dtype=X.dtype if X.is_floating_point() else torch.float32)
    parts = parts_for(A.numel(), width)
    is_narrow = width == LANES and X.dtype == torch.float32
    work = by_rows if A.is_contiguous() else narrow_by_columns if is_narrow else by_columns
    run_parts(work, parts, A, *A.shape, X, width, out)
    return out


@kernel
def by_rows(part: Value, parts: Value, A: Pointer, n: Value, d: Value, X: Pointer, width: Value, out: Pointer) -> None:
    """A part's rows of out = A X. X holds floats, or the pairs of `round_to_pairs`."""
    per_word = _terms_per_word(X)
    buffer = on_stack(X.dtype, ROWS * _DEPTH)
    entries = buffer if per_word == 1 else buffer.view(I16)
    # The next rows are fetched in the time that these take.
    fetch_step = number(ROWS * A.dtype.itemsize * per_word) // ceil_div(width, widest(X.dtype)) + 1
    low, high = share(n, part, parts)
    for left in loop(0, d, _TERMS):
        length = minimum(_TERMS, d - left)
        for first in loop(low, high, ROWS):
            rows = minimum(ROWS, high - first)
            for t in loop(left, left + length, _DEPTH):
                terms = minimum(_DEPTH, d - t)
                start = A + (first * d + t)
                block = Block(start, d, 1, rows, terms)
                if A.dtype != X.dtype:
                    for r in loop(rows):  # an odd last term gets a stray partner, where X has a zero
                        copy(start + r * d, entries + r * (per_word * _DEPTH), terms)
                    block = Block(buffer, _DEPTH, 1, rows, ceil_div(terms, per_word))
                ahead = Ahead(_further(A + ((first + ROWS) * d + left), d, length, ROWS * (t - left)), fetch_step)
                strip(block, X + t // per_word * width, out + first * width, width, ahead, adds=t)
            with when(left + length == d):
                _undo_rounding(X, d, width, out + first * width, rows)


def _terms_per_word(X: Pointer) -> int:
    return 2 if X.dtype == I32 else 1


def _further(first: Pointer, pitch: Value, length: Value, entries: Value) -> Pointer:
    """So many entries into a block whose lines have this length."""
    return first + (entries // length * pitch + entries % length)


def _undo_rounding(X: Pointer, d: Value, width: Value, out: Pointer, rows: Value) -> None:
    if X.dtype == I32:
        steps = _steps(X, d, width)
        for i in loop(rows):
            for at in vectors(0, width, LANES):
                (out + i * width)[at] *= steps[at]


def _steps(pairs: Pointer, d: Value, width: Value) -> Pointer:
    return (pairs + ceil_div(d, 2) * width).view(F32)


@kernel
def by_columns(part: Value, parts: Value, A: Pointer, n: Value, *arguments: Any, adds: bool = False) -> None:
    """`by_rows` for an A whose columns are contiguous."""
    d, X, width, out = arguments
    buffer = on_stack(X.dtype, _COLUMN_DEPTH * _SPAN)
    low, high = share(n, part, parts)
    for first in loop(low, high, _BAND):
        _band_by_columns(A, n, d, X, width, out, first, minimum(first + _BAND, high), buffer, adds)


def _band_by_columns(A: Pointer, n: Value, d: Value, X: Pointer, width: Value, *arguments: Any) -> None:
    out, low, high, buffer, adds = arguments
    per_word = _terms_per_word(X)
    for t in loop(0, d, _COLUMN_DEPTH * per_word):
        terms = minimum(_COLUMN_DEPTH * per_word, d - t)
        for first in loop(low, high, _SPAN):
            rows = minimum(_SPAN, high - first)
            start = A + (t * n + first)
            for term in loop(0, terms, per_word):  # far apart in A, these lines would evict each other from the cache
                line = buffer + term // per_word * _SPAN
                if per_word == 1:
                    copy(start + term * n, line, rows)
                else:
                    _interleave(start + term * n, start + minimum(term + 1, terms - 1) * n, line, rows)
            after_span = select(t + terms < d, (t + terms) * n + low, high)  # the next terms, or the next band
            coming = A + select(first + _SPAN < high, t * n + first + _SPAN, after_span)
            for i in loop(0, rows, ROWS):
                block = Block(buffer + i, 1, _SPAN, minimum(ROWS, rows - i), ceil_div(terms, per_word))
                ahead = Ahead(coming + (i // ROWS % per_word * n + i), n * (per_word * A.dtype.itemsize))
                strip(block, X + t // per_word * width, out + (first + i) * width, width, ahead, adds=t + adds)
    _undo_rounding(X, d, width, out + low * width, high - low)


@kernel
def narrow_by_columns(
    part: Value, parts: Value, A: Pointer, n: Value, d: Value, X: Pointer, width: Value, out: Pointer
) -> None:
    """`by_columns` for LANES columns of floats, which would leave a tile's vectors part empty: these run along A."""
    lanes = lanes_of(F32)
    sums = on_stack(F32, LANES * _NARROW_SPAN)
    low, high = (minimum(end * lanes, n) for end in share(ceil_div(n, lanes), part, parts))
    for first in loop(low, high, _NARROW_SPAN):
        rows = minimum(_NARROW_SPAN, high - first)
        fill(sums, LANES * _NARROW_SPAN)
        for t in loop(0, d, _NARROW_DEPTH):
            terms = minimum(_NARROW_DEPTH, d - t)
            for at in across(rows, lanes):
                totals = [Variable(0, F32, at.width) for _ in range(LANES)]
                for term in loop(t, t + terms):
                    line = A + (term * n + first)
                    (line + (_NARROW_DEPTH * n + at.first)).prefetch()
                    entries = line[at].to(F32)
                    for j, total in enumerate(totals):
                        total.value += X[term * LANES + j] * entries
                for j, total in enumerate(totals):
                    (sums + j * _NARROW_SPAN)[at] += total.value
        for i in loop(rows):
            for j in range(LANES):
                out[(first + i) * LANES + j] = sums[j * _NARROW_SPAN + i]


def _interleave(low: Pointer, high: Pointer, target: Pointer, count: Value) -> None:
    for at in across(count, lanes_of(I32)):
        target[at] = _paired(low[at].to(I32), high[at].to(I32))


def _paired(low: Value, high: Value) -> Value:
    return low & 0xFFFF | high * 0x10000


@kernel
def round_to_pairs(X: Pointer, d: Value, width: Value, factor: Value, pairs: Pointer, rounded: Pointer) -> None:
    """Round X to `rounded` = 16-bit integers times a step for each column.

    `pairs` gets two rows of the integers in each of its own, and then a row of the steps times `factor`.
    """
    steps = _steps(pairs, d, width)
    fill(steps, width, 1e-30)
    for t in loop(d):
        for at in vectors(0, width, LANES):
            steps[at] = maximum(steps[at], abs((X + t * width)[at]))
    for at in vectors(0, width, LANES):
        steps[at] /= 32767
    for t in loop(0, d, 2):
        rows = t, minimum(t + 1, d - 1)
        for at in vectors(0, width, LANES):
            low, high = integers = [rint((X + row * width)[at] / steps[at]) for row in rows]
            for row, integer in zip(rows, integers, strict=True):
                (rounded + row * width)[at] = integer * steps[at]
            (pairs + t // 2 * width)[at] = _paired(low.to(I32), (high * (t + 1 < d)).to(I32))
    for at in vectors(0, width, LANES):
        steps[at] *= factor
