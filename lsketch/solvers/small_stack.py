"""Small matrices, solved exactly and a whole stack at once through their Gram matrices.

Choose it where an iteration's calls would cost more than this arithmetic. It says which matrices it cannot vouch for.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lsketch import native, threads
from lsketch.linalg.factors import Factors, fix_signs
from lsketch.precision import double_of

MOST_SHORT_SIDE = 192  # the checked solver is quicker beyond either
MOST_ENTRIES = 1 << 18
_CHUNK_ENTRIES = 1 << 18
_DEVICE_CHUNK_ENTRIES = 1 << 25
_DEVICE_CHUNK_MATRICES = 1 << 14  # cuSOLVER's batched eigh is reported to fail from about twice as many
_ENERGY_RANGE = 1e-60, 1e60  # within it, no factor leaves float32's range


class StackSolution(NamedTuple):
    """With a leading axis: factors, errors at each rank, and whether they are within the accuracy."""

    factors: Factors
    errors: Tensor
    is_resolved: Tensor


def suits(shape: tuple[int, ...]) -> bool:
    n, d = shape[-2:]
    return min(n, d) <= MOST_SHORT_SIDE and n * d <= MOST_ENTRIES


def solve_stack(stack: Tensor, rank: int, accuracy: float, dtype: torch.dtype) -> StackSolution:
    if stack.is_cpu:
        pieces = max(stack.numel() // _CHUNK_ENTRIES, threads.allowed())
    else:
        pieces = math.ceil(max(stack.numel() / _DEVICE_CHUNK_ENTRIES, len(stack) / _DEVICE_CHUNK_MATRICES))
    chunks = stack.tensor_split(min(pieces, len(stack)))
    if len(chunks) == 1:
        return _gathered(*_solve(stack, rank, accuracy, dtype))
    parts = threads.each(lambda chunk: _solve(chunk, rank, accuracy, dtype), chunks, threaded=stack.is_cpu)
    return _gathered(*map(torch.cat, zip(*parts, strict=True)))


def _gathered(U: Tensor, s: Tensor, Vt: Tensor, errors: Tensor, is_resolved: Tensor) -> StackSolution:
    return StackSolution(Factors(U, s, Vt), errors.cpu(), is_resolved.cpu())


def _solve(stack: Tensor, rank: int, accuracy: float, dtype: torch.dtype) -> tuple[Tensor, ...]:
    is_wide = stack.shape[1] < stack.shape[2]
    tall = stack.to(double_of(dtype))
    tall = tall.mH if is_wide else tall
    grams = tall.mH @ tall
    energies = grams.diagonal(dim1=1, dim2=2).real.sum(dim=1, keepdim=True)
    in_range = (energies > _ENERGY_RANGE[0]) & (energies < _ENERGY_RANGE[1])
    if not in_range.all():
        tall, grams = (part.where(in_range[:, None], 0) for part in (tall, grams))

    V = native.eigenpairs(grams, rank)[1]
    U, s, Wt = torch.linalg.svd(tall @ V, full_matrices=False)
    factors = Factors(U.to(dtype), s.to(dtype.to_real()), (Wt @ V.mH).to(dtype))
    kept = s.square() / energies
    lost = (1 - kept.cumsum(dim=1)).clamp_min(0)

    # In roundings of the squared norm: the Gram matrix's running sums and eigenpairs, and then each stored factor.
    n, d = tall.shape[1:]
    rounding = (n / 4 + 8 * d) * torch.finfo(torch.float64).eps + (8 * torch.finfo(dtype).eps) ** 2
    finest = torch.minimum(kept[:, -1], lost[:, -1] if rank < d else kept[:, -1])
    is_resolved = in_range[:, 0] & (finest * min(accuracy, 1e-3) > rounding) & (accuracy > 8 * torch.finfo(dtype).eps)
    errors = lost.sqrt() * (torch.arange(1, rank + 1, device=stack.device) < d)
    return *fix_signs(factors.transposed() if is_wide else factors), errors, is_resolved
