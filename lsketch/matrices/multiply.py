"""A large tensor times a thin one: by lsketch's CPU kernel where that fits, and by torch elsewhere."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from lsketch import threads
from lsketch.kernels import products

_THREADED_WORK = 1 << 23


def threads_for(work: int) -> AbstractContextManager[None]:
    """Lets torch use the caller's threads, if this many multiplications repay waking them."""
    return threads.together() if work >= _THREADED_WORK else nullcontext()


def times(A: Tensor, X: Tensor) -> Tensor:
    """A @ X in A's precision, which for bytes is float32. Not differentiable; the result need not be contiguous."""
    dtype = torch.float64 if A.dtype == torch.float64 else torch.float32
    X = X if X.dtype == dtype else X.to(dtype)
    if _suits_kernel(A, X):
        return products.times(A, X)
    with threads_for(A.numel() * X.shape[1]):
        return A.to(dtype) @ X


def rough_times(A: Tensor, X: Tensor) -> Tensor:
    """A @ X to about five digits of each of X's columns, which for bytes is quicker."""
    if products.suits_integers(A) and _suits_kernel(A, X):
        return products.times_rounded(A, X.float())[0]
    return times(A, X)


def _suits_kernel(A: Tensor, X: Tensor) -> bool:
    return products.fits(A) and X.is_cpu and X.shape[0] == A.shape[1] and X.shape[1] > 0
