"""A data matrix, dense or sparse. Both kinds offer the few operations that sketching needs."""

import math

from lsketch.operators.dense import SHORT_INTEGERS, Dense
from lsketch.operators.sparse import Sparse

__all__ = ["MAX_GRAM_SIDE", "SHORT_INTEGERS", "Dense", "Matrix", "Sparse", "unit_scale"]

Matrix = Dense | Sparse

# The longest side whose Gram matrix is formed: 32 MB in float64, and a second to decompose.
MAX_GRAM_SIDE = 2048


def unit_scale(peak: float) -> float:
    """The power of two that brings `peak` near 1. Multiplying by it rounds nothing."""
    return math.ldexp(1.0, min(-math.frexp(peak)[1], 1000))
