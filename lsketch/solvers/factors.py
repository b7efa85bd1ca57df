"""Turning a thin matrix into truncated singular factors that are orthonormal whatever its rank."""

from typing import NamedTuple

import torch
from torch import Tensor

from lsketch.sketch.basis import finite_gram, row_basis
from lsketch.sketch.matrix import product

# The float64 Gram matrix gives singular vectors to float32's precision while (σ₁/σ_k)² stays below this.
_MAX_GRAM_SPREAD = 1e8
# U may be summed in float32, which is quicker, while its terms are at most this much larger than the result.
_MAX_CANCELLATION = 16


class Factors(NamedTuple):
    """X = U diag(s) Vt, with U (n, k), s (k,) descending and Vt (k, d)."""

    U: Tensor
    s: Tensor
    Vt: Tensor

    def transposed(self) -> "Factors":
        return Factors(self.Vt.T, self.s, self.U.T)


def truncate(Y: Tensor, basis: Tensor, rank: int, dtype: torch.dtype) -> Factors:
    """The top `rank` singular triplets of Y @ basis, for Y (n, r) and orthonormal float64 rows `basis` (r, d).

    If Y's rank is lower, the missing singular values are 0 and their vectors complete the orthonormal sets.
    """
    U, s, Wt = top_triplets(Y, rank, dtype)
    U, V = _complete(U, rank), _complete((Wt @ basis).T, rank)
    return Factors(U.to(dtype), torch.cat([s, s.new_zeros(rank - len(s))]), V.T.to(dtype))


def top_triplets(Y: Tensor, rank: int, precision: torch.dtype) -> Factors:
    """At most `rank` singular triplets of a thin Y, accurate to `precision`, without its null directions.

    They are float64, except that U may have Y's own precision.
    """
    exact = Y.double()
    if precision == torch.float32 and Y.shape[1] >= rank:
        gram = finite_gram(exact.T)
        values, W = torch.linalg.eigh(gram)
        values, W = values[-rank:].flip(0), W[:, -rank:].flip(1)
        if values[-1] * _MAX_GRAM_SPREAD > values[0]:
            s = values.sqrt()
            mix = W / s
            cancels = (gram.diagonal() @ mix**2).max() > _MAX_CANCELLATION**2
            return Factors(exact @ mix if cancels else product(Y, mix.to(Y.dtype)), s, W.T)
    columns = row_basis(exact.T).rows
    P, s, Wt = torch.linalg.svd(columns @ exact, full_matrices=False)
    return Factors(columns.T @ P[:, :rank], s[:rank], Wt[:rank])


def _complete(columns: Tensor, count: int) -> Tensor:
    """Extend orthonormal columns to `count` of them. Householder QR returns a full set for input of any rank."""
    n, have = columns.shape
    if have == count:
        return columns
    Q = torch.linalg.qr(torch.cat([columns, columns.new_zeros(n, count - have)], dim=1)).Q
    return torch.cat([columns, Q[:, have:]], dim=1)


def fix_signs(factors: Factors) -> Factors:
    """Make the entry of largest magnitude in each row of Vt positive (the first of them, in a tie)."""
    U, s, Vt = factors
    signs = Vt.gather(1, Vt.abs().argmax(dim=1, keepdim=True)).sign()
    return Factors((U * signs.T).contiguous(), s, (Vt * signs).contiguous())
