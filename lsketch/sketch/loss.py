"""The proxy loss: the squared error of the best rank-k approximation of A inside row(SA)."""

import math
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor

from lsketch import threads
from lsketch.kernels import loss as kernels
from lsketch.linalg import tall
from lsketch.linalg.basis import QUICK_LIMITS, checked_gram, quick_basis, row_basis
from lsketch.linalg.small import MOST_OWN_EIGENVALUES, eigenpairs
from lsketch.matrices.matrix import SHORT_INTEGERS, Dense, Matrix, product
from lsketch.sketch.base import Sketch
from lsketch.sketch.countsketch import CountSketch

# Added to the loss before its square root is taken, whose slope is infinite at 0. It is float32's rounding error in
# the energy of a matrix with σ₁ = 100.
SMOOTHING = 1e-3


class Ritz(NamedTuple):
    """The best rank-k approximation of A in row(SA). With r = rank(SA), k here is at most r.

    Attributes:
        basis: (r, d), the orthonormal rows Qᵀ that span row(SA). In float32 some may be zero instead.
        image: (n, r), A Q in A's precision.
        values: (k,) float64, the top eigenvalues Λ of (AQ)ᵀ(AQ).
        vectors: (r, k) float64, their eigenvectors.
        mix: (k, m) float64, the C for which the rows of C S A are the Ritz vectors.
        padded: what the kernels go on from, if they found it.
    """

    basis: Tensor
    image: Tensor
    values: Tensor
    vectors: Tensor
    mix: Tensor
    padded: kernels.PaddedRitz | None = None

    def pull(self, A: Matrix) -> Tensor:
        """(k, d): the part of AᵀA times each Ritz vector that lies outside row(SA). Zero at the optimum."""
        if self.padded and _suits_kernels(A):
            return torch.from_numpy(kernels.pull(A.source, self.padded).T[: len(self.values)]).flip(0)
        pulled = A.T.rough_times(product(self.image, self.vectors.to(self.image.dtype))).to(self.basis.dtype)
        return (pulled - product(self.basis.T, product(self.basis, pulled))).T

    def slope(self, A: Matrix, positions: Tensor) -> Tensor:
        """The gradient of the sum of the values, in those of the CountSketch with these positions.

        In a dense S it is 2 Cᵀ (A pullᵀ)ᵀ. That closed form divides by no gap between singular values, so it is finite
        where they repeat; where SA loses rank it is the gradient among sketches of that rank.
        """
        if self.padded and _suits_kernels(A):
            return torch.from_numpy(kernels.slope(A.source, self.padded, positions))
        per_row = A.rough_times(self.pull(A).T)
        return (per_row * (2 * self.mix.T).to(per_row.dtype).index_select(0, positions)).sum(dim=1)


def _suits_kernels(A: Matrix) -> TypeGuard[Dense]:
    return isinstance(A, Dense) and A.factor == 1 and A.suits_kernels()


def _compiled_ritz(SA: Tensor, A: Matrix, rank: int) -> Ritz | None:
    m, d = SA.shape
    if threads.allowed() > 1 or m > min(d, MOST_OWN_EIGENVALUES) or not _suits_kernels(A):
        return None
    if (padded := kernels.ritz(A.source, SA.detach(), min(rank, m), QUICK_LIMITS)) is None:
        return None
    values, vectors, mix = (part[..., ::-1].copy() for part in (padded.values, padded.vectors, padded.mix))
    parts = map(torch.from_numpy, (padded.Q.T[:m], padded.image[:, :m], values, vectors[:m], mix.T[:, :m]))
    return Ritz._make((*parts, padded))


def ritz(sketch: Sketch, A: Matrix, rank: int) -> Ritz:
    """Two passes over A in its own precision; every m×m step is float64."""
    SA = sketch.apply(A)
    if solution := _compiled_ritz(SA, A, rank):
        return solution
    basis, mix = quick_basis(SA) or row_basis(SA)
    image = A.times(basis.T).contiguous()
    if tall.suits_gram(image):
        found = eigenpairs(checked_gram(image), min(rank, len(basis)))
        values, vectors = (torch.from_numpy(part[..., ::-1].copy()) for part in found)
    else:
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
    """The sum of the top k Ritz values, as a function of the sketch's values."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, sketch: CountSketch, A: Matrix, rank: int) -> Tensor:
        ctx.solution, ctx.A, ctx.positions, ctx.dtype = ritz(sketch, A, rank), A, sketch.positions, values.dtype
        return ctx.solution.values.sum()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        return (upstream * ctx.solution.slope(ctx.A, ctx.positions)).to(ctx.dtype), None, None, None


def unscaled(A: Matrix) -> tuple[Matrix, float]:
    """A without its factor, and that factor's square: scaling the result spares a pass over the matrix."""
    if isinstance(A, Dense) and (A.source.dtype in SHORT_INTEGERS or 1e-6 < A.factor < 1e6):
        return Dense(A.source).prepared(), A.factor**2
    return A.prepared(), 1.0


def proxy_loss(sketch: CountSketch, A: Matrix, rank: int, energy: float | None = None) -> Tensor:
    """‖A − [AQ]_k Qᵀ‖²_F with Q a basis of row(SA), as a float64 scalar that is differentiable in `sketch.values`.

    A should be of moderate scale, as the training matrices are. `energy` is ‖A‖²_F, for callers that know it.
    """
    A, scale = unscaled(A)
    if energy is None:
        energy = scale * float(A.row_energies().sum())
    return (energy - scale * _CapturedEnergy.apply(sketch.values, sketch, A, rank)).clamp_min(0)


def error_and_slope(sketch: CountSketch, A: Matrix, rank: int, energy: float) -> tuple[Tensor, Tensor]:
    """The smoothed root of `proxy_loss` and its gradient, without autograd, so that any thread can compute them."""
    A, scale = unscaled(A)
    solution = ritz(sketch, A, rank)
    if A.device.type == "cpu":  # plain numbers are quicker there, and would stall any other device
        left = energy - scale * float(solution.values.sum())
        root, slope = math.sqrt(max(left, 0) + SMOOTHING), solution.slope(A, sketch.positions)
        return solution.values.new_tensor(root), (slope * (-0.5 * scale * (left >= 0) / root)).to(sketch.values.dtype)
    loss = energy - scale * solution.values.sum()
    error = (loss.clamp_min(0) + SMOOTHING).sqrt()
    return error, (solution.slope(A, sketch.positions) * (-0.5 * scale * (loss >= 0) / error)).to(sketch.values.dtype)
