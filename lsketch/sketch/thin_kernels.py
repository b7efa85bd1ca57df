"""The CPU kernel for A X, where X has few columns and A holds float32 or bytes, stored by rows or by columns.

Bytes are widened a few kilobytes at a time. Each entry of the result is summed by one thread in a fixed order, so the
result does not depend on the number of threads. Arrays are passed as addresses, so that one compilation serves every
type and layout. Importing this module imports Numba, and nothing here checks bounds: `thin.py` is the way in.
"""

from typing import Any

import numpy as np
from numba import carray, prange
from numpy import ndarray as Array

from lsketch.sketch import microkernel as tiles
from lsketch.sketch.jit import kernel, run, thread_count, threaded_kernel
from lsketch.sketch.microkernel import ROWS, WIDEST, pointer

FLOATS, BYTES, PAIRS = range(3)  # A and X hold: floats and floats; bytes and floats; bytes and pairs of 16-bit integers

# Terms summed in registers. 256 products of a byte and a 16-bit integer cannot overflow 32 bits, and longer float32
# sums drift.
_DEPTH = 256
_COLUMN_DEPTH = 64  # words, for a matrix stored by columns, where each is a memory stream of its own
_SPAN = 16 * ROWS  # rows of such a matrix that are widened together
_THREADED_WORK = 1 << 21  # multiplications that repay waking a thread

Triple = tuple[int, int, int]
# The addresses of A, X and the result; A's rows and columns and X's width; the kind; whether A is stored by columns.
Product = tuple[int, int, int, int, int, int, int, int]


@kernel
def strip(
    a: Triple, x: int, out: int, column: int, width: int, ahead: tuple[int, int], job: Triple, pairs: bool
) -> None:
    """The microkernel for the tiles of up to ROWS rows, from `column` on. X and the result are `width` wide."""
    stride, (coming, step) = 4 * width, ahead
    while column < width:
        source, target, left = (x + 4 * column, stride), (out + 4 * column, stride), width - column
        count = left if left <= WIDEST else min(WIDEST, -(-left // 32) * 16)  # a narrow last tile would be slow
        tiles.tile(a, source, target, (coming, step), job, count + pairs)
        column += count
        if step < 64:  # along memory, not across it: the next tile goes on where this one stopped
            coming += step * job[1]


@kernel
def _widen(start: int, stride: int, lines: int, count: int, buffer: int, length: int, pairs: bool, across: int) -> None:
    """Copy `lines` runs of `count` bytes into lines of `length` words.

    A pair holds neighbours in a run, or `across` two runs. An odd last term has a stray partner, where X has a zero.
    """
    for r in range(0, lines, 2 if pairs and across else 1):
        source: Any = carray(pointer(start + r * stride), count, np.uint8)
        if not pairs:
            floats: Any = carray(pointer(buffer + 4 * length * r), count, np.float32)
            for c in range(count):
                floats[c] = source[c]
        elif across:
            partner: Any = carray(pointer(start + min(r + 1, lines - 1) * stride), count, np.uint8)
            words: Any = carray(pointer(buffer + 2 * length * r), count, np.int32)
            for c in range(count):
                words[c] = np.int32(source[c]) | np.int32(partner[c]) << 16
        else:
            shorts: Any = carray(pointer(buffer + 4 * length * r), count, np.int16)
            for c in range(count):
                shorts[c] = source[c]


@kernel
def multiply_part(
    part: int, parts: int, A: int, X: int, out: int, n: int, d: int, width: int, kind: int, by_columns: int
) -> None:
    size, pairs = 4 if kind == FLOATS else 1, kind == PAIRS
    per_word, low, high = 2 if pairs else 1, n * part // parts, n * (part + 1) // parts
    buffer = np.empty(_COLUMN_DEPTH * _SPAN, np.int32)
    # Both layouts walk blocks of rows and of terms, with the inner loop along memory.
    span, depth = (_SPAN, _COLUMN_DEPTH * per_word) if by_columns else (ROWS, _DEPTH)
    spans, depths = -(-(high - low) // span), -(-d // depth)
    along = ROWS * size * per_word // -(-width // WIDEST) + 1  # fetches the next rows in the time that these take
    for outer in range(depths if by_columns else spans):
        for inner in range(spans if by_columns else depths):
            first, t = low + span * (inner if by_columns else outer), depth * (outer if by_columns else inner)
            rows, terms = min(span, high - first), min(depth, d - t)
            if by_columns:
                start, stride, lines, count, length = A + (t * n + first) * size, n * size, terms, rows, _SPAN
            else:
                start, stride, lines, count, length = A + (first * d + t) * size, d * size, rows, terms, _DEPTH
            words: Any = start
            pitch = stride
            if kind != FLOATS:
                words, pitch = np.int64(buffer.ctypes.data), 4 * length
                _widen(start, stride, lines, count, words, length, pairs, by_columns)
            for i in range(0, rows, ROWS):
                a, ahead = (words, pitch, 4), (A + ((first + ROWS) * d + ROWS * t) * size, along)
                if by_columns:
                    a = (words + 4 * i, 4, pitch)
                    ahead = (start + i // ROWS % per_word * stride + (i + _SPAN) * size, stride * per_word)
                job = (min(ROWS, rows - i), -(-terms // per_word), t)
                strip(a, X + t // per_word * 4 * width, out + (first + i) * 4 * width, 0, width, ahead, job, pairs)
    buffer[0] = 0  # Numba frees an array after its last use, and its address does not count


@threaded_kernel
def _multiply(parts: int, A: int, X: int, out: int, n: int, d: int, width: int, kind: int, by_columns: int) -> None:
    for part in prange(parts):
        multiply_part(np.int64(part), parts, A, X, out, n, d, width, kind, by_columns)


def multiply(product: Product) -> None:
    """out = A X, for C-contiguous X and `out` whose width is a multiple of 8."""
    n, d, width = product[3:6]
    parts = thread_count() if n * d * width >= _THREADED_WORK else 1
    run(multiply_part, _multiply, parts, *product, job=product[3:])


@kernel
def round_to_pairs(X: Array, pairs: Array, rounded: Array) -> Array:
    """The scales that take X's columns to 16-bit integers: floats in `rounded`, interleaved in the zeroed `pairs`."""
    d, width = X.shape
    scales = np.zeros(width, np.float32)
    for t in range(d):
        for j in range(width):
            scales[j] = max(scales[j], abs(X[t, j]))
    for j in range(width):
        scales[j] = 32767 / max(scales[j], 1e-30)
    for t in range(d):
        for j in range(width):
            rounded[t, j] = np.rint(X[t, j] * scales[j])
        for j in range(width):
            pairs[t // 2, j, t % 2] = rounded[t, j]
    return scales
