"""All that the stopping rule asks about a product: by one kernel for float32 on the CPU, and by torch elsewhere."""

import math

import numpy as np
import torch
from torch import Tensor

from lsketch.kernels import survey as kernels
from lsketch.linalg import tall
from lsketch.linalg.basis import NotFiniteError
from lsketch.linalg.probes import PROBES, Growth, Probes
from lsketch.linalg.small import adjoint, cholesky_tail, eigenpairs
from lsketch.linalg.subspace import Image
from lsketch.matrices import multiply

_RIDGE = 1e-5  # of the diagonal: more than the rounding of a float32 Gram matrix


def survey(image: Image, earlier: Tensor, is_basis: bool, growth: Growth) -> tuple[np.ndarray, Probes]:
    """The part of each Ritz value that this product added, and the probes outside the kept columns.

    `earlier` is the basis of the product before, or else this product's coordinates in that basis.
    """
    Y = image.Y
    if kernels.fits(Y) and (found := kernels.survey(Y, image.T, earlier, is_basis, growth.sizes, _RIDGE)):
        image.gram = found.gram
        image.spectrum = found.values, found.vectors
        return found.gains, Probes(found.probe_value, found.probe_peak, growth)
    values, W = image.spectrum
    coordinates = multiply.times(earlier.mH, Y) if is_basis else earlier
    values_before = ((tall.gram(coordinates) @ W) * W.conj()).real.sum(axis=0)
    gram = _finite(tall.gram(Y) if image.gram is None else image.gram)
    underflow = torch.finfo(Y.dtype).tiny ** 0.9
    tail = cholesky_tail(gram + underflow * np.eye(len(gram)), PROBES, _RIDGE)
    return values - values_before, _probes(adjoint(tail) @ tail, growth)


def survey_outside(Y: Tensor, basis: Tensor, growth: Growth) -> tuple[np.ndarray, Probes]:
    """Take the span of the basis's kept columns out of the probes' product Y, in place. Returns its Gram matrix too."""
    if kernels.fits(Y) and kernels.fits(basis) and (found := kernels.survey_outside(Y, basis, growth.sizes)):
        return found[0], Probes(found[1], found[2], growth)
    kept = basis[:, :-PROBES]
    gram = _finite(tall.gram(Y.sub_(multiply.times(kept, multiply.times(kept.mH, Y)))))
    return gram, _probes(gram, growth)


def _probes(gram: np.ndarray, growth: Growth) -> Probes:
    grown = adjoint(growth.sizes) @ gram @ growth.sizes
    largest, *others = eigenpairs(grown, PROBES)[0].tolist()
    return Probes(float(eigenpairs(gram, 1)[0][0]), largest - sum(others) / len(others), growth)


def _finite(gram: np.ndarray) -> np.ndarray:
    if not math.isfinite(gram.trace().real):
        raise NotFiniteError
    return gram
