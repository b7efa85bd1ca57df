"""What a sketch's values are learned for: the proxy loss ‖A − [AQ]_k Qᵀ‖², with Q spanning row(SA), or a user's."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lsketch import native
from lsketch.eager import uncompiled
from lsketch.errors import InputError, require_integer
from lsketch.linalg.basis import QUICK_LIMITS, finite_gram, quick_basis, row_basis
from lsketch.operators.convert import as_matrix, finite_peak
from lsketch.operators.matrix import SHORT_INTEGERS, Dense, Matrix, unit_scale
from lsketch.precision import full_precision
from lsketch.sketch.base import Sketch
from lsketch.sketch.sparse import Pattern, SparseSketch

# Added to the loss before its square root is taken, whose slope is infinite at 0. It is float32's rounding error in
# the energy of a matrix with σ₁ = 100.
SMOOTHING = 1e-3


class Ritz(NamedTuple):
    """The best rank-k approximation of A in row(SA). With r = rank(SA), k here is at most r.

    Attributes:
        basis: (r, d), the orthonormal rows Qᵀ that span row(SA). In float32 some may be zero instead.
        image: (n, r), A Q in A's precision.
        values: (k,) float64, the top eigenvalues Λ of (AQ)ᵀ(AQ), descending.
        vectors: (r, k) float64, their eigenvectors.
        mix: (k, m) float64, the C for which the rows of C S A are the Ritz vectors.
    """

    basis: Tensor
    image: Tensor
    values: Tensor
    vectors: Tensor
    mix: Tensor

    def pull(self, A: Matrix) -> Tensor:
        """(k, d): the part of AᵀA times each Ritz vector that lies outside row(SA). Zero at the optimum."""
        pulled = A.T.matmat(native.matmul(self.image, self.vectors.to(self.image.dtype))).to(self.basis.dtype)
        return native.add_matmul(pulled, self.basis.T, native.matmul(self.basis, pulled), -1).T

    def slope(self, A: Matrix, sketch: Pattern, short: Matrix | None = None) -> Tensor:
        """The gradient of the sum of the values, in the sketch's own.

        In a dense S it is 2 Cᵀ (A pullᵀ)ᵀ. That closed form divides by no gap between singular values, so it is finite
        where they repeat; where SA loses rank it is the gradient among sketches of that rank.
        """
        per_row = A.matmat(self.pull(short or A).T)
        return sketch.on_pattern((2 * self.mix).to(per_row.dtype), per_row.T)


def ritz(sketch: Sketch, A: Matrix, rank: int, short: Matrix | None = None) -> Ritz:
    """Two passes over A in its own precision; every m×m step is float64.

    A `short` matrix with A's Gram matrix takes A's place after the sketch, also in the image.
    """
    SA = sketch.apply(A)
    basis, mix = quick_basis(SA) or row_basis(SA)
    image = (short or A).matmat(basis.T)
    values, vectors = (part.to(A.device) for part in native.eigenpairs(finite_gram(image), min(rank, len(basis))))
    return Ritz(basis, image, values, vectors, vectors.T @ mix)


def narrowed(A: Matrix) -> Dense:
    """An (n, n) float64 stand-in for a wide A. The loss depends on A only through AAᵀ, so a Cholesky factor will do."""
    gram = A.T.double().gram()
    energies = gram.diagonal().clone()
    gram.diagonal().add_(torch.where(energies > 0, 1e-12 * energies, 1))  # dependent and zero rows have no pivot
    return Dense(torch.linalg.cholesky(gram).mul_((energies > 0)[:, None]).contiguous())


def _captured(
    sketch: Pattern, A: Matrix, rank: int, short: Matrix | None, with_slope: bool
) -> tuple[Tensor | float, Tensor | None]:
    """The sum of the top k Ritz values, and if asked its gradient in the sketch's values."""
    A, scale = unscaled(A)
    scale = 1.0 if short else scale  # A's own then cancels
    like = short or A
    found: tuple[Tensor | float, Tensor | None] | None = None
    is_plain = isinstance(sketch, SparseSketch) and A.dtype == torch.float32
    if is_plain and isinstance(A, Dense) and isinstance(like, Dense) and A.factor == like.factor == 1:
        assert isinstance(sketch, SparseSketch)
        found = native.captured_energy(sketch.bins(A.device), A.source, like.source, rank, QUICK_LIMITS, with_slope)
    if not found:
        solution = ritz(sketch, A, rank, short)
        found = solution.values.sum(), solution.slope(A, sketch, short) if with_slope else None
    captured, slope = found
    return found if scale == 1 else (scale * captured, None if slope is None else scale * slope)


class _CapturedEnergy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, sketch: Pattern, A: Matrix, rank: int, with_slope: bool) -> Tensor:
        captured, ctx.slope = _captured(sketch, A, rank, None, with_slope)
        ctx.dtype = values.dtype
        return torch.as_tensor(captured, dtype=torch.float64, device=A.device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None, None]:
        return (upstream * ctx.slope).to(ctx.dtype), None, None, None, None


def unscaled(A: Matrix) -> tuple[Matrix, float]:
    """A without its factor, and that factor's square: scaling the result spares a pass over the matrix."""
    if isinstance(A, Dense) and (A.source.dtype in SHORT_INTEGERS or 1e-6 < A.factor < 1e6):
        return Dense(A.source, dtype=A.dtype).prepared(), A.factor**2
    return A.prepared(), 1.0


def proxy_loss(sketch: Pattern, A: Matrix, rank: int, energy: float | None = None) -> Tensor:
    """‖A − [AQ]_k Qᵀ‖²_F with Q a basis of row(SA), as a float64 scalar that is differentiable in `sketch.values`.

    A should be of moderate scale, as the training matrices are. `energy` is ‖A‖²_F, for callers that know it.
    """
    energy = A.squared_norm() if energy is None else energy
    with_slope = torch.is_grad_enabled() and sketch.values.requires_grad
    return (energy - _CapturedEnergy.apply(sketch.values, sketch, A, rank, with_slope)).clamp_min(0)


def error_and_slope(
    sketch: Pattern, A: Matrix, rank: int, energy: float, short: Matrix | None = None
) -> tuple[Tensor, Tensor]:
    """The smoothed root of `proxy_loss` and its gradient, without autograd, so that any thread can compute them."""
    captured, slope = _captured(sketch, A, rank, short, with_slope=True)
    assert slope is not None
    loss = energy - captured
    is_positive = loss >= 0
    error = (loss * is_positive + SMOOTHING) ** 0.5  # a plain number from the kernel, and else a tensor
    slope = (slope * (-0.5 * is_positive / error)).to(sketch.values.dtype)
    return torch.as_tensor(error, dtype=torch.float64, device=A.device), slope


class Objective(ABC):
    """A loss of a sketch on one matrix. Training lowers its mean, and validation and the test report that mean."""

    @abstractmethod
    def loss(self, S: Pattern, A: Tensor) -> Tensor:
        """A scalar that is differentiable in `S.values`, such as a function of `S @ A`.

        Args:
            S: the (m, n) sketch.
            A: an (n, d) matrix in the data's own scale, on S's device. Integers become floats, and sparse data is COO.
        """


class ProxyLoss(Objective):
    """The paper's: ‖A − [AQ]_k Qᵀ‖_F, the error of the best rank-k approximation within row(SA).

    Training takes each matrix at σ₁ = 100. Validation and the test subtract the exact truncated SVD's error.

    Args:
        rank: k. Null is the learner's.
    """

    def __init__(self, rank: int | None = None) -> None:
        self.rank = None if rank is None else require_integer("rank", rank, 1)

    @uncompiled
    def loss(self, S: Pattern, A: Tensor) -> Tensor:
        if self.rank is None:
            raise InputError("This ProxyLoss has no rank. Give it one, as in ProxyLoss(rank=20).")
        matrix = as_matrix(A)
        if matrix.dtype.is_complex:
            raise InputError("ProxyLoss.loss takes a real matrix. Put the real and imaginary parts side by side.")
        unit = unit_scale(finite_peak(matrix))
        with full_precision(matrix.device):
            return proxy_loss(S, matrix.scaled(unit), self.rank).clamp_min(1e-30).sqrt() / unit


def is_proxy_loss(objective: Objective | None, rank: int) -> bool:
    """Whether the stages and the closed forms that assume the proxy loss at this rank apply."""
    if objective is None:
        return True
    return type(objective).loss is ProxyLoss.loss and getattr(objective, "rank", None) in (None, rank)


def checked_loss(objective: Objective, S: Pattern, A: Tensor, name: str) -> Tensor:
    """`objective.loss`, or an error that says what is wrong with it. `name` is the matrix's."""
    loss = objective.loss(S, A)
    method = f"{type(objective).__name__}.loss"
    if not isinstance(loss, Tensor) or loss.numel() != 1 or loss.is_complex():
        found = f"a {loss.dtype} tensor of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)[:60]
        raise InputError(f"{method} returned {found}. It must return one real number, as a torch tensor.")
    if not loss.isfinite():
        raise InputError(
            f"{method} is {float(loss.detach())} on matrix {name}. Keep it finite, also where SA loses rank, "
            "or lower the learning rate."
        )
    return loss.reshape(())
