"""All that the stopping rule asks about a product. `sizes` turn the probes back into what they would have become."""

import math

import numpy as np
from torch import Tensor

from lsketch.kernels.survey import REMOVALS
from lsketch.linalg import tall
from lsketch.linalg.basis import NotFiniteError
from lsketch.linalg.probes import PROBES
from lsketch.linalg.small import adjoint, eigenpairs
from lsketch.linalg.subspace import Image
from lsketch.matrices import multiply


def survey(image: Image, earlier: Tensor, is_basis: bool, sizes: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The part of each Ritz value that this product added, and the probes' value and peak.

    `earlier` is the basis of the product before, or else this product's coordinates in that basis.
    """
    Y = image.Y
    values, W = image.spectrum
    coordinates = multiply.times(earlier.mH, Y) if is_basis else earlier
    values_before = ((tall.gram(coordinates) @ W) * W.conj()).real.sum(axis=0)
    gram = _finite(tall.gram(Y) if image.gram is None else image.gram)
    return values - values_before, *_value_and_peak(gram[-PROBES:, -PROBES:].copy(), sizes)


def survey_probes(Y: Tensor, outside: Tensor | None, sizes: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The Gram matrix, value and peak of probes alone. Y first loses its part in a basis's kept columns, in place."""
    if outside is not None:
        kept = outside[:, :-PROBES]
        for _ in range(REMOVALS):
            Y.sub_(multiply.times(kept, multiply.times(kept.mH, Y)))
    gram = _finite(tall.gram(Y))
    return gram, *_value_and_peak(gram, sizes)


def _value_and_peak(gram: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    largest, *others = eigenpairs(adjoint(sizes) @ gram @ sizes, PROBES)[0].tolist()
    return float(eigenpairs(gram, 1)[0][0]), largest - sum(others) / len(others)


def _finite(gram: np.ndarray) -> np.ndarray:
    if not math.isfinite(gram.trace().real):
        raise NotFiniteError
    return gram
