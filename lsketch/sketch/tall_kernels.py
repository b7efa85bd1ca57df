"""CPU kernels for the tall float32 matrices between two products. Imports Numba, and checks no bounds.

Threads divide the rows as the products do, so each finds its rows in its own cache.
"""

from typing import Any

import numpy as np
from numba import carray, prange
from numpy import ndarray as Array

from lsketch.sketch.jit import kernel, run, thread_count, threaded_kernel
from lsketch.sketch.microkernel import ROWS, pointer
from lsketch.sketch.thin_kernels import strip

_BLOCK = 21 * ROWS  # rows summed in float32
_THREADED_WORK = 1 << 22
_MOST_ENTRIES = 1 << 22  # of the blocks' Gram matrices that are held at a time


@kernel
def _tall_part(part: int, parts: int, Y: int, n: int, width: int, W: int, lanes: int, out: int, count: int) -> None:
    """With W = 0, each block's YᵀY from the diagonal on; else `count` columns of Y W, for a W that is `lanes` wide."""
    blocks, buffer = -(-n // _BLOCK), np.empty((ROWS, lanes), np.float32)
    for block in range(blocks * part // parts, blocks * (part + 1) // parts):
        start, rows = Y + 4 * width * _BLOCK * block, min(_BLOCK, n - _BLOCK * block)
        for i in range(0, rows if W else width, ROWS):
            if not W:
                a, target = (start + 4 * i, 4, 4 * width), out + 4 * width * (width * block + i)
                ahead = (start + 4 * width * _BLOCK, 4 * width)
                strip(a, start, target, i // 16 * 16, width, ahead, (min(ROWS, width - i), rows, 0), False)
                continue
            a, ahead = (start + 4 * width * i, 4 * width, 4), (start + 4 * width * (i + 2 * ROWS), 4 * ROWS)
            strip(a, W, np.int64(buffer.ctypes.data), 0, lanes, ahead, (min(ROWS, rows - i), width, 0), False)
            for r in range(min(ROWS, rows - i)):
                row: Any = carray(pointer(out + 4 * count * (_BLOCK * block + i + r)), count, np.float32)
                for j in range(count):
                    row[j] = buffer[r, j]


@threaded_kernel
def _tall(parts: int, Y: int, n: int, width: int, W: int, lanes: int, out: int, count: int) -> None:
    for part in prange(parts):
        _tall_part(np.int64(part), parts, Y, n, width, W, lanes, out, count)


def _parts(work: int) -> int:
    return thread_count() if work >= _THREADED_WORK else 1


@kernel
def _sum_blocks(blocks: Array) -> Array:
    width = blocks.shape[1]
    total = np.zeros((width, width))
    for block in range(len(blocks)):
        for i in range(width):
            source, target = blocks[block, i, i // 16 * 16 :], total[i, i // 16 * 16 :]
            for j in range(len(source)):
                target[j] += source[j]
    for i in range(width):
        for j in range(i):
            total[i, j] = total[j, i]
    return total


@kernel
def gram_alone(Y: int, n: int, width: int) -> Array:
    blocks = np.empty((-(-n // _BLOCK), width, width), np.float32)
    _tall_part(np.int64(0), np.int64(1), Y, n, width, np.int64(0), width, np.int64(blocks.ctypes.data), np.int64(0))
    return _sum_blocks(blocks)


def gram(Y: int, n: int, width: int) -> Array:
    """YᵀY as the float64 sum of float32 sums over short blocks, in an order that does not depend on the threads."""
    if n > (most := _BLOCK * max(1, _MOST_ENTRIES // width**2)):
        parts = (gram(Y + 4 * width * first, min(most, n - first), width) for first in range(0, n, most))
        return sum(parts, np.zeros((width, width)))
    if (threads := _parts(n * width * width)) == 1:
        return gram_alone(Y, n, width)
    blocks = np.empty((-(-n // _BLOCK), width, width), np.float32)
    run(_tall_part, _tall, threads, Y, n, width, 0, width, blocks.ctypes.data, 0, job=(n, width))
    return _sum_blocks(blocks)


@kernel
def _in_lanes(W: Array, scales: Array) -> Array:
    padded = np.zeros((-(-len(W) // 8) * 8, -(-len(scales) // 8) * 8), np.float32)
    for t in range(len(W)):
        for j in range(len(scales)):
            padded[t, j] = W[t, j] * scales[j]
    return padded


@kernel
def mix_alone(Y: int, n: int, W: Array, scales: Array) -> Array:
    padded, out = _in_lanes(W, scales), np.empty((n, len(scales)), np.float32)
    weights, target = np.int64(padded.ctypes.data), np.int64(out.ctypes.data)
    _tall_part(np.int64(0), np.int64(1), Y, n, len(W), weights, padded.shape[1], target, len(scales))
    padded[0, 0] = 0  # Numba frees an array after its last use, and its address does not count
    return out


def mix(Y: int, n: int, W: Array, scales: Array) -> Array:
    """Y W diag(scales) as a contiguous float32 array, for a contiguous Y and float64 weights."""
    if (threads := _parts(n * W.size)) == 1:
        return mix_alone(Y, n, W, scales)
    padded, out = _in_lanes(W, scales), np.empty((n, len(scales)), np.float32)
    arguments = (Y, n, len(W), padded.ctypes.data, padded.shape[1], out.ctypes.data, len(scales))
    run(_tall_part, _tall, threads, *arguments, job=(n, *W.shape))
    return out


@kernel
def signed_transpose(V: Array) -> tuple[Array, Array]:
    """(V D)ᵀ and the signs D that make the first largest entry of each column positive."""
    d, k = V.shape
    peaks, signs, out = np.zeros(k, np.float32), np.empty(k), np.empty((k, d), np.float32)
    for t in range(d):
        for j in range(k):
            peaks[j] = V[t, j] if abs(V[t, j]) > abs(peaks[j]) else peaks[j]
    for j in range(k):
        signs[j] = -1 if peaks[j] < 0 else 1
        for t in range(d):
            out[j, t] = -V[t, j] if peaks[j] < 0 else V[t, j]
    return out, signs


@kernel
def largest_in_rows(Y: int, n: int, width: int, stride: int) -> Array:
    """Magnitudes order as their bits do, and integer maxima vectorise."""
    out = np.empty(n, np.int64)
    for i in range(n):
        row: Any = carray(pointer(Y + i * stride), width, np.int32)
        peak, first = np.int32(0), np.int32(width)
        for j in range(width):
            peak = max(peak, np.int32(row[j] & np.int32(0x7FFFFFFF)))
        for j in range(width):
            first = min(first, np.int32(j) if np.int32(row[j] & np.int32(0x7FFFFFFF)) == peak else np.int32(width))
        out[i] = first
    return out
