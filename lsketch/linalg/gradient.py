"""The exact truncated SVD's gradient, from its factors and products with A. No iteration is differentiated."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lsketch.errors import AccuracyWarning, warn_caller
from lsketch.linalg.factors import Factors, fix_signs
from lsketch.precision import full_precision, squares

_MOST_STEPS = 500
_ROUNDINGS = 64  # of the right-hand side, to which a system is solved
_ROUGH = 1e-3  # a residual above this share of it is reported


def differentiable(A: Tensor, factors: Factors) -> Factors:
    """The same factors as functions of A: a dense (…, n, d) tensor of their type, or one coalesced COO matrix."""
    return fix_signs(Factors(*_TruncatedSvd.apply(A, factors)))  # the gradient holds only where phases do not matter


class _TruncatedSvd(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, factors: Factors) -> tuple[Tensor, ...]:
        outputs = tuple(part.clone() for part in factors)
        ctx.save_for_backward(A, *outputs)
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
    def backward(ctx: Any, dU: Tensor | None, ds: Tensor | None, dVt: Tensor | None) -> tuple[Tensor, None]:
        A, U, s, Vt = ctx.saved_tensors
        with full_precision(A.device):
            left, right = _gradient(A, U, s, Vt.mH, dU, ds, None if dVt is None else dVt.mH)
            if not A.is_sparse:
                return left @ right.mH, None
            rows, columns = A.indices()
            entries = (left[rows] * right[columns].conj()).sum(dim=1)
            return torch.sparse_coo_tensor(A.indices(), entries, A.shape, check_invariants=False), None


def _gradient(
    A: Tensor, U: Tensor, s: Tensor, V: Tensor, dU: Tensor | None, ds: Tensor | None, dV: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Thin L and R whose product L Rᴴ is the gradient in A."""
    of_values = U * (0 if ds is None else ds.unsqueeze(-2))
    if dU is None and dV is None:
        return of_values, V
    dU = torch.zeros_like(U) if dU is None else dU
    dV = torch.zeros_like(V) if dV is None else dV
    X, Y = _turning_outwards(A, U, s.unsqueeze(-2), V, dU, dV)
    within = U @ _turning_within(U.mH @ dU, V.mH @ dV, s)
    return torch.cat([of_values + within + X, U], dim=-1), torch.cat([V, Y], dim=-1)


def _turning_within(along_U: Tensor, along_V: Tensor, s: Tensor) -> Tensor:
    """The usual SVD's terms. Like those of torch.linalg.svd, they are not finite where two values are equal."""
    of_U = along_U - along_U.mH
    of_V = along_V - along_V.mH
    diagonal = torch.eye(s.shape[-1], dtype=torch.bool, device=s.device)
    gaps = (s.unsqueeze(-2) - s.unsqueeze(-1)).masked_fill(diagonal, 1)
    sums = s.unsqueeze(-2) + s.unsqueeze(-1)
    return ((of_U + of_V).masked_fill(diagonal, 0) / gaps + (of_U - of_V) / sums) / 2


def _turning_outwards(A: Tensor, U: Tensor, s: Tensor, V: Tensor, dU: Tensor, dV: Tensor) -> tuple[Tensor, Tensor]:
    """X and Y outside U and V with X S − R Y = dU and Y S − Rᴴ X = dV there, where R = A − U S Vᴴ."""
    adjoint = A.t().conj() if A.is_sparse else A.mH

    def forwards(Y: Tensor) -> Tensor:
        return _outside(U, A @ (Y / s))

    def backwards(X: Tensor) -> Tensor:
        return _outside(V, adjoint @ (X / s))

    dU = _outside(U, dU)
    Y = _conjugate_gradients(lambda Y: Y - backwards(forwards(Y)), _outside(V, dV) + backwards(dU))
    return (dU + forwards(Y)) / s, Y / s


def _outside(basis: Tensor, Z: Tensor) -> Tensor:
    return Z - basis @ (basis.mH @ Z)


def _conjugate_gradients(apply: Callable[[Tensor], Tensor], targets: Tensor) -> Tensor:
    """Each column has a system of its own, whose least eigenvalue is 1 − (σₖ₊₁ / σᵢ)²."""
    limits = torch.finfo(targets.dtype)
    scales = targets.detach().abs().amax(dim=-2, keepdim=True).clamp_min(limits.tiny)
    residual = direction = targets / scales
    solution = torch.zeros_like(targets)
    first = size = squares(residual).sum(dim=-2, keepdim=True)
    for _ in range(_MOST_STEPS):
        is_open = size > (_ROUNDINGS * limits.eps) ** 2 * first
        if not is_open.any():
            break
        image = apply(direction)
        curvature = (direction.conj() * image).real.sum(dim=-2, keepdim=True)
        step = is_open * size / curvature.where(is_open, 1)
        solution = solution + step * direction
        residual = residual - step * image
        size_before = size
        size = squares(residual).sum(dim=-2, keepdim=True)
        direction = residual + is_open * size / size_before.where(is_open, 1) * direction
    if (size > _ROUGH**2 * first).any():
        warn_caller(
            "The gradient through the singular vectors is unreliable, because the last singular value is almost equal "
            "to the next one. Choose a rank at a gap in the spectrum.",
            AccuracyWarning,
        )
    return solution * scales
