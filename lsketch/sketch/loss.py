"""The proxy loss: the squared error of the best rank-k approximation of A inside row(SA)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lsketch.sketch.base import Sketch
from lsketch.sketch.basis import row_basis
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.matrix import Dense, Matrix

# Added to the loss before its square root is taken, whose slope is infinite at 0. It is float32's rounding error in
# the energy of a matrix with σ₁ = 100.
SMOOTHING = 1e-3


class Ritz(NamedTuple):
    """The best rank-k approximation of A in row(SA). With r = rank(SA), k here is at most r.

    Attributes:
        basis: (r, d) float64, the orthonormal rows Qᵀ that span row(SA).
        image: (n, r), A Q in A's precision.
        values: (k,) float64, the top eigenvalues Λ of (AQ)ᵀ(AQ).
        vectors: (r, k) float64, their eigenvectors.
        mix: (k, m) float64, the C for which the rows of C S A are the Ritz vectors.
    """

    basis: Tensor
    image: Tensor
    values: Tensor
    vectors: Tensor
    mix: Tensor

    def pull(self, A: Matrix) -> Tensor:
        """(k, d) float64: the part of AᵀA times each Ritz vector that lies outside row(SA). Zero at the optimum."""
        pulled = A.T.times(self.image @ self.vectors.to(self.image.dtype)).T.double()
        return pulled - (pulled @ self.basis.T) @ self.basis


def ritz(sketch: Sketch, A: Matrix, rank: int) -> Ritz:
    """Two passes over A in its own precision; every m×m step is float64."""
    basis, mix = row_basis(sketch.apply(A))
    image = A.times(basis.T)
    precise = image.double()
    values, vectors = torch.linalg.eigh(precise.T @ precise)
    values, vectors = values[-rank:].clamp_min(0), vectors[:, -rank:]
    return Ritz(basis, image, values, vectors, vectors.T @ mix)


def narrowed(A: Matrix) -> Dense:
    """An (n, n) float64 stand-in for a wide A. The loss depends on A only through AAᵀ, so a Cholesky factor will do."""
    gram = A.T.gram()
    energies = gram.diagonal().clone()
    gram.diagonal().add_(torch.where(energies > 0, 1e-12 * energies, 1))  # dependent and zero rows have no pivot
    return Dense(torch.linalg.cholesky(gram).mul_((energies > 0)[:, None]).contiguous())


class _CapturedEnergy(torch.autograd.Function):
    """The sum of the top k Ritz values, as a function of the sketch's values.

    Its gradient in a dense S is 2 Cᵀ (A pullᵀ)ᵀ. That closed form divides by no gap between singular values, so it is
    finite where they repeat; where SA loses rank it is the gradient among sketches of that rank.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, sketch: CountSketch, A: Matrix, rank: int) -> Tensor:
        ctx.solution, ctx.A, ctx.positions, ctx.dtype = ritz(sketch, A, rank), A, sketch.positions, values.dtype
        return ctx.solution.values.sum()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        per_row = ctx.A.times(ctx.solution.pull(ctx.A).T)
        mix = (2 * upstream * ctx.solution.mix.T).to(per_row.dtype)
        return (per_row * mix.index_select(0, ctx.positions)).sum(dim=1).to(ctx.dtype), None, None, None


def proxy_loss(sketch: CountSketch, A: Matrix, rank: int, energy: float | None = None) -> Tensor:
    """‖A − [AQ]_k Qᵀ‖²_F with Q a basis of row(SA), as a float64 scalar that is differentiable in `sketch.values`.

    A should be of moderate scale, as the training matrices are. `energy` is ‖A‖²_F, for callers that know it.
    """
    factor = 1.0
    if isinstance(A, Dense) and A.source.dtype == torch.uint8:  # scaling the result spares a pass over the frame
        A, factor = Dense(A.source), A.factor
    A = A.loaded()
    if energy is None:
        energy = factor**2 * float(A.row_energies().sum())
    return (energy - factor**2 * _CapturedEnergy.apply(sketch.values, sketch, A, rank)).clamp_min(0)
