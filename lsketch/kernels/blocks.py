"""Refinement's block step, for dense and for sparse matrices on the CPU. `placement/refine.py` names the terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch.kernels import products, tall
from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, add_multiple, copy, fill, loop, transposed, vectors, when
from lsketch.kernels.tile import LANES
from lsketch.kernels.values import F32, Lanes, Pointer, Value, minimum, number, select

_LEAST_RESIDUAL = 1e-5  # of a row's energy


class DenseBlocks:
    """T matrices of one shape, type and layout, each times its factor, with the residuals of their open rows.

    Attributes:
        Q, E: (T, d, m) and (T, d, k), for the caller to fill.
    """

    def __init__(self, matrices: Sequence[Tensor], factors: Sequence[float], m: int, k: int, block: int) -> None:
        assert self.suit(matrices)
        self._matrices = list(matrices)
        self._addresses = np.array([A.data_ptr() for A in matrices], np.uint64).view(np.int64)
        self._factors = np.array(factors, F32)
        self._widths = [width + -width % LANES for width in (m, k, block)]
        count, d = len(matrices), matrices[0].shape[1]
        self._Q, self._E, self._R = (matrices[0].new_zeros((count, d, w), dtype=torch.float32) for w in self._widths)
        self.Q, self.E = self._Q[..., :m], self._E[..., :k]
        longest = max(d, *self._widths)
        gram = np.empty((tall.most_pieces(self._widths[2]), self._widths[2], self._widths[2]))
        self._scratch = np.zeros((2, longest, max(self._widths)), F32), gram

    @staticmethod
    def suit(matrices: Sequence[Tensor]) -> bool:
        return all(map(products.fits, matrices)) and len({(A.dtype, A.shape, A.stride()) for A in matrices}) == 1

    def advance(self, changes: Tensor, rows: slice, images: Tensor) -> Tensor:
        """Take in `changes` (T, b', k) for the open rows, and open others: (T, b, k + b). `images` is (T, n, m)."""
        (count, d, m), k = self.Q.shape, self.E.shape[2]
        first_matrix, b = self._matrices[0], rows.stop - rows.start
        n = len(first_matrix)
        assert (images.shape, changes.shape[::2]) == ((count, n, m), (count, k))
        assert 0 <= rows.start < rows.stop <= n
        assert max(b, changes.shape[1]) <= self._widths[2]
        out = self._E.new_empty(count, b, k + b)
        _advance(
            *(first_matrix, self._addresses, self._factors, count, n, d, m, k, *self._widths),
            *(self._Q, self._E, self._R, images.contiguous(), changes.contiguous(), changes.shape[1]),
            *(rows.start, b, out, *self._scratch[0], self._scratch[1]),
            by_rows=first_matrix.is_contiguous(),
        )
        return out


@kernel
def _advance(*arguments: Any, by_rows: bool) -> None:
    first_matrix, addresses, factors, count, n, d, m, k, m_width, k_width, b_width = arguments[:11]
    all_Q, all_E, all_R, images, changes, changed, first, b, all_out, weights, product, gram = arguments[11:]
    for t in loop(count):
        Q, E, R = all_Q + t * d * m_width, all_E + t * d * k_width, all_R + t * d * b_width
        with when(changed > 0):
            fill(weights, b_width * k_width)
            for i in loop(changed):
                copy(changes + (t * changed + i) * k, weights + i * k_width, k)
            products.by_rows.within(0, 1, R, d, b_width, weights, k_width, product)
            add_multiple(E, number(-1, F32), product, d * k_width)

        fill(weights, m_width * b_width)
        for i in loop(b):
            for j in loop(m):
                weights[j * b_width + i] = -images[(t * n + first + i) * m + j]
        products.by_rows.within(0, 1, Q, d, m_width, weights, b_width, R)
        A = Pointer.at(addresses[t], first_matrix.dtype)
        if by_rows:
            _add_transposed(A + first * d, b, d, factors[t], R, b_width)
        else:
            for c in loop(d):
                add_multiple(R + c * b_width, factors[t], A + (c * n + first), b)

        products.by_columns.within(0, 1, R, b_width, d, E, k_width, product)
        tall.fill_gram(1, R, d, b_width, gram)
        for i in loop(b):
            out = all_out + (t * b + i) * (k + b)
            copy(product + i * k_width, out, k)
            copy(gram + i * b_width, out + k, b)


def _add_transposed(rows: Pointer, b: Value, d: Value, factor: Value, R: Pointer, width: Value) -> None:
    """R[:, :b] += factor · rowsᵀ."""
    in_tiles = d // LANES * LANES
    for first in loop(0, b, LANES):
        lines = [rows + minimum(first + r, b - 1) * d for r in range(LANES)]
        weights = [select(first + r < b, factor, 0) for r in range(LANES)]
        for at in vectors(0, in_tiles, LANES):
            tile = [weight * line[at] for weight, line in zip(weights, lines, strict=True)]
            for offset, column in enumerate(transposed(tile)):
                (R + (at.first + offset) * width)[Lanes(first, LANES)] += column
    for c in loop(in_tiles, d):
        for i in loop(b):
            R[c * width + i] += factor * rows[i * d + c]


class SparseBlocks:
    """One matrix in CSR form with checked indices. Its E is kept as E₁ − Fᵀ Qᵀ, where only E₁ (d, k) meets its rows."""

    def __init__(self, starts: Tensor, columns: Tensor, data: Tensor, images: Tensor, E: Tensor) -> None:
        (self._n, m), (d, k) = images.shape, E.shape
        assert (len(starts), images.is_contiguous(), E.is_contiguous()) == (self._n + 1, True, True)
        csr = starts.long().contiguous(), columns.long().contiguous(), data.float().contiguous()
        self._state = (*csr, images, E, E.new_zeros(m, k), m, k)
        self._dense_row = E.new_zeros(d)

    def open(self, rows: slice, out: Tensor) -> None:
        """out (b, k + b) = [A Eᵀ − images F, A Aᵀ − images imagesᵀ] for these rows."""
        (m, k), b = self._state[-2:], rows.stop - rows.start
        assert (0 <= rows.start < rows.stop <= self._n, out.shape, out.is_contiguous()) == (True, (b, k + b), True)
        _open(*self._state, rows.start, b, self._dense_row, np.empty((m + 1, b), F32), out)

    def close(self, rows: slice, changes: Tensor) -> None:
        """Subtract Aᵀ changes from E₁, and imagesᵀ changes from F."""
        b = rows.stop - rows.start
        assert (0 <= rows.start < rows.stop <= self._n, changes.shape) == (True, (b, self._state[-1]))
        _close(*self._state, rows.start, b, changes.contiguous())


@kernel
def _open(*arguments: Any) -> None:
    """A row whose residual is lost in the rounding of the difference gets zeros, and so no preference."""
    all_starts, columns, data, all_images, E, F, m, k, first, b, dense_row, by_bin, out = arguments
    starts, images, is_lost = all_starts + first, all_images + first * m, by_bin + m * b
    for i in loop(b):
        for j in loop(m):
            by_bin[j * b + i] = images[i * m + j]
    fill(out, b * (k + b))
    fill(is_lost, b)
    for i in loop(b):
        left = out + i * (k + b)
        right = left + k
        with when(starts[i] < starts[i + 1]):
            for at in loop(starts[i], starts[i + 1]):
                dense_row[columns[at]] = data[at]
                add_multiple(left, data[at], E + columns[at] * k, k)
            for other in loop(b):
                overlap = Variable(0, F32)
                for at in loop(starts[other], starts[other + 1]):
                    overlap.value += data[at] * dense_row[columns[at]]
                right[other] = overlap.value
            for at in loop(starts[i], starts[i + 1]):
                dense_row[columns[at]] = 0
            energy = right[i]
            for j in loop(m):
                add_multiple(left, -images[i * m + j], F + j * k, k)
                add_multiple(right, -images[i * m + j], by_bin + j * b, b)
            is_lost[i] = right[i] < _LEAST_RESIDUAL * energy
    for i in loop(b):
        with when(is_lost[i] != 0):
            fill(out + i * (k + b), k + b)
            for other in loop(b):
                out[other * (k + b) + k + i] = 0


@kernel
def _close(*arguments: Any) -> None:
    starts, columns, data, images, E, F, m, k, first, b, changes = arguments
    for i in loop(first, first + b):
        change = changes + (i - first) * k
        for at in loop(starts[i], starts[i + 1]):
            add_multiple(E + columns[at] * k, -data[at], change, k)
        with when(starts[i] < starts[i + 1]):
            for j in loop(m):
                add_multiple(F + j * k, -images[i * m + j], change, k)
