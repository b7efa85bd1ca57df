"""Operations on a matrix of few columns: by lsketch's CPU kernels for float32, and by torch elsewhere."""

import numpy as np
import torch
from torch import Tensor

from lsketch.kernels import AVAILABLE, products, tall


def suits_gram(Z: Tensor) -> bool:
    """Whether working through Z's Gram matrix is the quick way."""
    return Z.dtype == torch.float32 and Z.shape[0] >= Z.shape[1] and products.fits(Z)


def gram(Z: Tensor) -> np.ndarray:
    """ZᵀZ in float64, accurate to Z's precision."""
    if suits_gram(Z):
        return tall.gram(Z)
    Z = Z.double()
    return (Z.T @ Z).cpu().numpy()


def mix(Y: Tensor, W: np.ndarray, scales: np.ndarray | float = 1.0) -> Tensor:
    """Y W diag(scales), contiguous, for float64 weights."""
    if Y.dtype == torch.float32 and Y.is_contiguous() and products.fits(Y):
        return tall.mix(Y, W, scales)
    return Y @ torch.from_numpy(W * scales).to(Y)


def largest_in_rows(Y: Tensor) -> Tensor:
    """The column of each row's largest magnitude."""
    if AVAILABLE and Y.dtype == torch.float32 and Y.is_cpu and Y.stride(1) == 1:
        return tall.largest_in_rows(Y)
    return Y.abs().argmax(dim=1)
