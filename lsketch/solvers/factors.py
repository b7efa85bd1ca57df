"""Turning a thin matrix into truncated singular factors that are orthonormal whatever its rank."""

from typing import NamedTuple

import torch
from torch import Tensor

from lsketch.sketch.basis import finite_gram, row_basis

# The float64 Gram matrix gives singular vectors to float32's precision while (σ₁/σ_k)² stays below this.
_MAX_GRAM_SPREAD = 1e8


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
    Y = Y.double()
    if dtype == torch.float32 and Y.shape[1] >= rank:
        values, W = torch.linalg.eigh(finite_gram(Y.T))
        values, W = values[-rank:].flip(0), W[:, -rank:].flip(1)
        if values[-1] * _MAX_GRAM_SPREAD > values[0]:
            s = values.sqrt()
            return Factors((Y @ (W / s)).to(dtype), s, (W.T @ basis).to(dtype))
    columns = row_basis(Y.T).rows
    P, s, Wt = torch.linalg.svd(columns @ Y, full_matrices=False)
    U, V = _complete(columns.T @ P[:, :rank], rank), _complete((Wt[:rank] @ basis).T, rank)
    return Factors(U.to(dtype), torch.cat([s, s.new_zeros(rank)])[:rank], V.T.to(dtype))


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
