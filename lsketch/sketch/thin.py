"""Products with a thin matrix on plain tensors: by lsketch's CPU kernel where it fits, and by torch elsewhere."""

import functools
import importlib
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lsketch import threads

LANES = 8  # the kernel takes widths that are a multiple of this, and pads others
_LEAST_SIDE = 96  # a smaller matrix does not repay importing Numba
_THREADED_WORK = 1 << 23


@functools.cache
def _kernels() -> Any:
    from lsketch.sketch import thin_kernels

    return thin_kernels


@functools.cache
def _tall_kernels() -> Any:
    from lsketch.sketch import tall_kernels

    return tall_kernels


@functools.cache
def small_kernels() -> Any:
    return importlib.import_module("lsketch.sketch.small_kernels")


def threads_for(work: int) -> AbstractContextManager[None]:
    """Lets torch use the caller's threads, if this many multiplications repay waking them."""
    return threads.together() if work >= _THREADED_WORK else nullcontext()


def fits(A: Tensor) -> bool:
    """Whether the kernel can read A."""
    if not A.is_cpu or A.dtype not in (torch.float32, torch.uint8):
        return False
    n, d = A.shape
    return max(n, d) >= _LEAST_SIDE and min(n, d) > 0 and (A.is_contiguous() or A.stride() == (1, n))


def _in_lanes(X: Tensor) -> Tensor:
    spare = -X.shape[1] % LANES
    return X if not spare and X.is_contiguous() else (pad(X, (0, spare)) if spare else X).contiguous()


def described(A: Tensor) -> tuple[int, int, int, int, int]:
    """An A that `fits`, as `loss_kernels` takes it."""
    kernels = _kernels()
    kind = kernels.FLOATS if A.dtype != torch.uint8 else kernels.BYTES + kernels.tiles.PAIRS_ARE_QUICKER
    return A.data_ptr(), A.shape[0], A.shape[1], kind, int(not A.is_contiguous())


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
        with threads_for(A.numel() * width):
            return A.to(dtype) @ X
    X, kernels = _in_lanes(X), _kernels()
    out = _multiply(A, X.data_ptr(), X.shape[1], kernels.BYTES if A.dtype == torch.uint8 else kernels.FLOATS)
    return out[:, :width] if width % LANES else out


def suits_integers(A: Tensor, X: Tensor) -> bool:
    """Whether `times_rounded` takes these, and is the quicker way on this processor."""
    return A.dtype == torch.uint8 and fits(A) and X.shape[1] % LANES == 0 and _kernels().tiles.PAIRS_ARE_QUICKER


def times_rounded(A: Tensor, X: Tensor, factor: float = 1.0) -> tuple[Tensor, Tensor]:
    """factor · A @ R and R, for bytes A, where R is X with each column rounded to 16 bits."""
    depth, width = X.shape
    assert depth == A.shape[1]
    pairs = torch.zeros(((depth + 1) // 2, width, 2), dtype=torch.int16, device="cpu")
    rounded = torch.empty((depth, width), dtype=torch.float32, device="cpu")
    steps = torch.from_numpy(1 / _kernels().round_to_pairs(X.contiguous().numpy(), pairs.numpy(), rounded.numpy()))
    return _multiply(A, pairs.data_ptr(), width, _kernels().PAIRS).mul_(steps * factor), rounded.mul_(steps)


def rough_times(A: Tensor, X: Tensor) -> Tensor:
    """A @ X to about five digits of each of X's columns, which for bytes is quicker."""
    if not (A.dtype == torch.uint8 and X.dtype == torch.float32 and X.shape[1] and suits_integers(A, _in_lanes(X))):
        return times(A, X)
    return times_rounded(A, _in_lanes(X))[0][:, : X.shape[1]]


def suits_gram(Z: Tensor) -> bool:
    return Z.dtype == torch.float32 and Z.shape[0] >= Z.shape[1] and fits(Z)


def gram(Y: Tensor) -> np.ndarray:
    """YᵀY in float64, accurate to float32, for a float32 Y that `fits`."""
    width, Y = Y.shape[1], _in_lanes(Y)
    total = _tall_kernels().gram(Y.data_ptr(), *Y.shape)
    return np.ascontiguousarray(total[:width, :width]) if width % LANES else total


def mix(Y: Tensor, W: np.ndarray, scales: np.ndarray) -> Tensor:
    """Y W diag(scales), contiguous, for float64 weights."""
    if not (Y.dtype == torch.float32 and fits(Y) and Y.is_contiguous() and W.shape == (Y.shape[1], len(scales))):
        return Y @ torch.from_numpy(W * scales).to(Y)
    return torch.from_numpy(_tall_kernels().mix(Y.data_ptr(), len(Y), np.ascontiguousarray(W), scales))


def signed_transpose(V: Tensor) -> tuple[Tensor, np.ndarray]:
    """(V D)ᵀ and the signs D that make each column's largest entry positive, for float32 on the CPU."""
    Vt, signs = _tall_kernels().signed_transpose(V.contiguous().numpy())
    return torch.from_numpy(Vt), signs


def largest_in_rows(Y: Tensor) -> Tensor:
    """The column of each row's largest magnitude."""
    if not (Y.dtype == torch.float32 and Y.stride(1) == 1 and Y.is_cpu and len(Y) >= _LEAST_SIDE):
        return Y.abs().argmax(dim=1)
    return torch.from_numpy(_tall_kernels().largest_in_rows(Y.data_ptr(), *Y.shape, 4 * Y.stride(0)))
