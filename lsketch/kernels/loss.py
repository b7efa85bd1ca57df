"""The proxy loss's steps for one dense matrix on one thread, compiled whole so that threads do not queue for the GIL.

They mirror `sketch/loss.py`, with every width padded by zero columns.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from lsketch.kernels import basis, products, small, tall
from lsketch.kernels.basis import Limits
from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, add_multiple, leave, loop, vectors, when
from lsketch.kernels.tile import LANES
from lsketch.kernels.values import F32, I32, Pointer, Value, number


class PaddedRitz(NamedTuple):
    """Q (d, w), A Q, the top k eigenvalues of its Gram matrix in descending order, their vectors, and Cᵀ (w, k)."""

    Q: np.ndarray
    image: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    mix: np.ndarray


class _Data(NamedTuple):
    """A matrix in a kernel, with the scratch space to multiply it in integers if it holds bytes."""

    entries: Pointer
    n: Value
    d: Value
    pairs: Pointer
    rounded: Pointer
    by_rows: bool
    in_integers: bool

    def transposed(self) -> "_Data":
        return self._replace(n=self.d, d=self.n, by_rows=not self.by_rows)

    def times(self, X: Pointer, width: Value, out: Pointer) -> None:
        multiply = products.by_rows if self.by_rows else products.by_columns
        if not self.in_integers:
            multiply.within(0, 1, self.entries, self.n, self.d, X, width, out)
            return
        products.round_to_pairs.within(X, self.d, width, 1.0, self.pairs, self.rounded)
        multiply.within(0, 1, self.entries, self.n, self.d, self.pairs, width, out)


def _data(A: Tensor, width: int) -> tuple[tuple[Any, ...], dict[str, bool]]:
    """The arguments and constants of a `_Data`."""
    assert products.fits(A)
    in_integers = products.suits_integers(A)
    longer = max(A.shape) * in_integers
    scratch = np.empty((products.pair_rows(longer), width), I32), np.empty((longer, width), F32)
    return (A, *A.shape, *scratch), {"by_rows": A.is_contiguous(), "in_integers": in_integers}


def ritz(A: Tensor, SA: Tensor, rank: int, limits: Limits) -> PaddedRitz | None:
    """None if SA is too close to losing rank, or a product is not finite."""
    (n, d), m = A.shape, len(SA)
    assert (SA.shape, rank <= m) == ((m, d), True)
    w = m + -m % LANES
    Z = np.zeros((d, w), F32)
    Z[:, :m] = SA.numpy().T
    out = PaddedRitz(np.empty((d, w), F32), np.empty((n, w), F32), np.empty(rank), *np.empty((2, w, rank)))
    data, layout = _data(A, w)
    scratch = np.empty((2 + basis.GRAM_SQUARE + tall.most_pieces(w), w, w)), small.workspace(w)
    return out if _ritz(*data, Z, w, rank, *out, *scratch, limits=limits, **layout) else None


@kernel
def _ritz(*arguments: Any, limits: Limits, by_rows: bool, in_integers: bool) -> Value:
    A = _Data._make((*arguments[:5], by_rows, in_integers))
    Z, w, k, Q, image, values, eigenvectors, mix, squares, work = arguments[5:]
    T, step, scratch, gram = (squares + at * w * w for at in (0, 1, 2, 2 + basis.GRAM_SQUARE))
    alone = number(1)

    def orthonormalise(columns: Pointer, triangle: Pointer) -> Value:
        return basis.fill_orthonormal.within(alone, columns, A.d, w, w, 0, Q, triangle, scratch, work, limits=limits)

    with when(orthonormalise(Z, T) != basis.FOUND):
        leave(0)
    A.times(Q, w, image)
    if in_integers:  # that is the exact image of Q rounded, so those columns are made orthonormal in its place
        orthonormalise(A.rounded, step)
        basis.mix(alone, image, A.n, w, step, scratch, image)
        basis.multiply_into(T, step, w, scratch)
    tall.fill_gram(alone, image, A.n, w, gram)
    basis.leave_unless_finite(gram, w, 0)
    small.fill_top_eigenpairs.within(gram, w, k, values, eigenvectors, work)
    small.multiply.within(T, eigenvectors, w, w, k, mix)
    return number(1)


def pull(A: Tensor, solution: PaddedRitz) -> np.ndarray:
    """`Ritz.pull`, transposed and padded."""
    return _pull_and_image(A, solution, with_image=False)[0]


def slope(A: Tensor, solution: PaddedRitz, positions: Tensor) -> np.ndarray:
    """`Ritz.slope`, for positions that have been checked."""
    assert len(positions) == len(A)
    per_row = _pull_and_image(A, solution, with_image=True)[1]
    out = np.empty(len(A), F32)
    _row_products(per_row, *per_row.shape, _padded(2 * solution.mix), positions.contiguous(), out)
    return out


def _padded(weights: np.ndarray) -> np.ndarray:
    rows, k = weights.shape
    padded = np.zeros((rows, k + -k % LANES), F32)
    padded[:, :k] = weights
    return padded


def _pull_and_image(A: Tensor, solution: PaddedRitz, with_image: bool) -> tuple[np.ndarray, np.ndarray]:
    assert A.shape == (len(solution.image), len(solution.Q))
    weights = _padded(solution.vectors)
    w, width = weights.shape
    pulled, inside = np.empty((2, A.shape[1], width), F32)
    per_row = np.empty((len(A), width), F32)
    data, layout = _data(A, width)
    _pull(*data, solution.Q, solution.image, weights, w, width, pulled, inside, per_row, int(with_image), **layout)
    return pulled, per_row


@kernel
def _pull(*arguments: Any, by_rows: bool, in_integers: bool) -> None:
    A = _Data._make((*arguments[:5], by_rows, in_integers))
    Q, image, weights, w, width, pulled, inside, per_row, with_image = arguments[5:]
    products.by_rows.within(0, 1, image, A.n, w, weights, width, per_row)
    A.transposed().times(per_row, width, pulled)
    coordinates = weights
    products.by_columns.within(0, 1, Q, w, A.d, pulled, width, coordinates)
    products.by_rows.within(0, 1, Q, A.d, w, coordinates, width, inside)
    add_multiple(pulled, number(-1, F32), inside, A.d * width)
    with when(with_image != 0):
        A.times(pulled, width, per_row)


@kernel
def _row_products(rows: Pointer, n: Value, width: Value, weights: Pointer, positions: Pointer, out: Pointer) -> None:
    """out[i] = rows[i] · weights[positions[i]]."""
    for i in loop(n):
        total = Variable(0, F32, LANES)
        for at in vectors(0, width, LANES):
            total.value += (rows + i * width)[at] * (weights + positions[i] * width)[at]
        out[i] = total.value.sum()
