"""Products with a thin matrix on plain tensors: by lsketch's CPU kernel where it fits, and by torch elsewhere."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

LANES = 8  # the kernel takes widths that are a multiple of this, and pads others
_LEAST_SIDE = 96  # a smaller matrix does not repay importing Numba


@functools.cache
def _kernels() -> Any:
    from lsketch.sketch import thin_kernels

    return thin_kernels


def fits(A: Tensor) -> bool:
    """Whether the kernel can read A."""
    if not A.is_cpu or A.dtype not in (torch.float32, torch.uint8):
        return False
    n, d = A.shape
    return max(n, d) >= _LEAST_SIDE and min(n, d) > 0 and (A.is_contiguous() or A.stride() == (1, n))


def _in_lanes(X: Tensor) -> Tensor:
    spare = -X.shape[1] % LANES
    return (pad(X, (0, spare)) if spare else X).contiguous()


def _multiply(A: Tensor, address: int, width: int, kind: int) -> Tensor:
    out = torch.empty((A.shape[0], width), dtype=torch.float32, device="cpu")
    _kernels().multiply((A.data_ptr(), address, out.data_ptr(), *A.shape, width, kind, int(not A.is_contiguous())))
    return out


def times(A: Tensor, X: Tensor) -> Tensor:
    """A @ X in A's precision, which for bytes is float32. Not differentiable; the result need not be contiguous."""
    dtype = torch.float64 if A.dtype == torch.float64 else torch.float32
    X = X if X.dtype == dtype else X.to(dtype)
    depth, width = X.shape
    if not (fits(A) and X.is_cpu and depth == A.shape[1] and width):
        return A.to(dtype) @ X
    X, kernels = _in_lanes(X), _kernels()
    out = _multiply(A, X.data_ptr(), X.shape[1], kernels.BYTES if A.dtype == torch.uint8 else kernels.FLOATS)
    return out[:, :width] if width % LANES else out


def suits_integers(A: Tensor, X: Tensor) -> bool:
    """Whether `times_rounded` takes these, and is the quicker way on this processor."""
    return A.dtype == torch.uint8 and fits(A) and X.shape[1] % LANES == 0 and _kernels().tiles.PAIRS_ARE_QUICKER


def times_rounded(A: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """A @ R and R, for bytes A, where R is X with each column scaled and rounded to 16-bit integers."""
    depth, width = X.shape
    assert depth == A.shape[1]
    pairs = torch.zeros(((depth + 1) // 2, width, 2), dtype=torch.int16, device="cpu")
    rounded = torch.empty((depth, width), dtype=torch.float32, device="cpu")
    _kernels().round_to_pairs(X.contiguous().numpy(), pairs.numpy(), rounded.numpy())
    return _multiply(A, pairs.data_ptr(), width, _kernels().PAIRS), rounded


def gram(Y: Tensor) -> np.ndarray:
    """YᵀY in float64, accurate to float32, for a float32 Y that `fits`."""
    width, Y = Y.shape[1], _in_lanes(Y)
    total = np.zeros((Y.shape[1], Y.shape[1]))
    _kernels().add_gram(Y.data_ptr(), *Y.shape, total)
    return np.ascontiguousarray(total[:width, :width]) if width % LANES else total


def has_plain_rows(Z: Tensor) -> bool:
    """Whether Z is float32 on the CPU, with each row in one piece."""
    return Z.is_cpu and Z.dtype == torch.float32 and Z.stride(1) == 1


def with_fixed_signs(U: Tensor, V: Tensor) -> tuple[Tensor, Tensor]:
    """Contiguous U D and (V D)ᵀ, for the signs D that make the largest entry in each column of V positive."""
    assert U.shape[1] == V.shape[1]
    left, right = np.empty(U.shape, np.float32), np.empty(V.shape[::-1], np.float32)
    _kernels().copy_with_signs(U.data_ptr(), 4 * U.stride(0), V.data_ptr(), 4 * V.stride(0), left, right)
    return torch.from_numpy(left), torch.from_numpy(right)
