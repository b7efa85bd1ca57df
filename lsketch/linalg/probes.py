"""A bound on the largest eigenvalue of G = AᴴA outside a subspace, which fails only with a stated probability.

Each probe is a Lanczos run from a Gaussian ω. Its vectors pⱼ(G) ω are orthonormal, so ω's component z along the top
eigenvector, of value λ, has z² Σⱼ pⱼ(λ)² ≤ 1. Beyond the largest Ritz value that sum only grows. So λ > μ would make
the probes' Σ z², a χ² draw, smaller than their Σ 1 / Σⱼ pⱼ(μ)². The idea, for one vector, is that of van Dorsselaer,
Hochstenbach and van der Vorst, "Computing probabilistic bounds for extreme eigenvalues of symmetric matrices with the
Lanczos method".
"""

import math

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.basis import NotFiniteError
from lsketch.linalg.bidiagonalization import remove_span
from lsketch.precision import double_of

PROBES = 8
_TRIED = np.geomspace(1e-14, 1e6, 256)  # how far μ may lie above the largest Ritz value, as a share of it


class Probes:
    """Lanczos runs on G outside the columns whose adjoint is `rows`. The bound holds for any basis that spans those.

    Args:
        gaussian: (d, PROBES), drawn independently of the rows.
        risk: the probability with which `bound` may ever be wrong.

    Attributes:
        vectors: those that G is to multiply next.
        estimate, bound: the largest eigenvalue lies between them.
        directions: columns that are rich in its eigenvector.
    """

    def __init__(self, rows: Tensor, gaussian: Tensor, risk: float) -> None:
        self.rows = rows
        # A χ² variable with 2h degrees of freedom is below x with a probability of less than (x / 2)ʰ / h!.
        self._quantile = 2 * (risk * math.factorial(PROBES // 2)) ** (2 / PROBES)
        self._alphas: list[np.ndarray] = []
        self._betas: list[np.ndarray] = []
        self.vectors = self._orthonormalised(gaussian.to(rows))
        self._previous = torch.zeros_like(self.vectors)
        self.directions = self.vectors
        self.estimate = 0.0
        self.bound = math.inf

    @property
    def steps(self) -> int:
        return len(self._alphas)

    def advance(self, product: Tensor) -> None:
        """Take G times `vectors`."""
        current = self.vectors
        w = torch.empty_like(current).copy_(product)
        alphas = (current.conj() * w).sum(dim=0, dtype=double_of(w.dtype)).real
        w.addcmul_(current, alphas.to(w), value=-1).addcmul_(self._previous, _like(self._betas[-1], w), value=-1)
        self._alphas.append(alphas.cpu().numpy())
        self._previous, self.vectors = current, self._orthonormalised(w)
        self.directions = torch.add(self.vectors, self.directions, alpha=0.5)  # their parts of that eigenvector add up
        self._assess()

    def _orthonormalised(self, Z: Tensor) -> Tensor:
        """In place: each column outside the rows, at unit norm. Gram–Schmidt is repeated where it cancels much."""
        for _ in range(3):
            removed = remove_span(self.rows, Z)
            norms = native.squared_row_norms(Z.T, torch.float64).sqrt().cpu().numpy()
            if (np.linalg.norm(removed, axis=0) <= norms).all():
                break
        if not np.isfinite(norms).all():
            raise NotFiniteError
        self._betas.append(norms)
        return Z.div_(_like(np.where(norms > torch.finfo(Z.dtype).tiny, norms, 1), Z))

    def _assess(self) -> None:
        alphas, betas = np.array(self._alphas), np.array(self._betas)
        tridiagonals = np.zeros((PROBES, self.steps, self.steps))
        at = np.arange(self.steps)
        tridiagonals[:, at, at] = alphas.T
        tridiagonals[:, at[1:], at[:-1]] = betas[1:-1].T
        self.estimate = max(float(np.linalg.eigvalsh(tridiagonals).max()), 0.0)
        if (scale := max(self.estimate, betas[-1].max())) == 0:  # G has turned random vectors into zeros
            self.bound = 0.0
            return
        mu = self.estimate + scale * _TRIED[:, None]
        with np.errstate(all="ignore"):  # a polynomial overflows, or a run ends, only where it has proved its point
            p = np.broadcast_to(1 / betas[0], (len(mu), PROBES))
            before = 0 * p
            christoffel = p**2
            for step, alpha in enumerate(alphas):
                before, p = p, ((mu - alpha) * p - betas[step] * before) / betas[step + 1]
                christoffel = christoffel + p**2
            holds = np.nansum(1 / christoffel, axis=1) < self._quantile
        self.bound = min(self.bound, float(mu[holds.argmax(), 0])) if holds.any() else self.bound


def _like(numbers: np.ndarray, Z: Tensor) -> Tensor:
    return torch.from_numpy(numbers).to(Z)
