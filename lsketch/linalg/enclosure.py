"""Lower and upper bounds on A's singular values, and what they say of a result's accuracy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.factors import Factors, truncate
from lsketch.linalg.scaling import NeedsFloat64Error
from lsketch.precision import is_single

VALUE_SHARE = 3  # a singular value may be off by this many times the accuracy
_EPSILON = 2.0**-52
# The model of rounding, in machine epsilons. The computed values are those of a matrix within the first share of ‖A‖_F,
# each is off by at most the first share of itself plus the second of ‖A‖_F, and ‖A‖²_F by the third of itself.
_BACKWARD_ERROR = 32
_VALUE_ERROR = 2
_SUM_ERROR = 256
# Of its norm, in a Gram matrix and its eigenpairs: A's, whose rounding adds up where rows repeat, and a small matrix's.
GRAM_ERROR, _SMALL_GRAM_ERROR = 48, 8
_SQUARING_SHARE = 0.1  # of the accuracy, which that may use up in a small matrix
# Of ‖A‖_F: the rounding of A's own entries, and in double precision that of LAPACK's SVD too.
_NEGLIGIBLE = {torch.float32: 2.0**-23, torch.float64: 512 * _EPSILON}


@dataclass(frozen=True)
class Goal:
    """What a solve is to reach.

    Attributes:
        rank: k; with `captured`, the least k.
        captured: k is to be the least, up to `most_rank`, whose values hold this share of the squared norm.
        squared_norm: ‖A‖²_F, if it is known.
        stored, arithmetic: the types of A's entries and of its products.
        cancellation: how much larger than A the terms of its products are.
    """

    rank: int
    accuracy: float
    squared_norm: float | None
    stored: torch.dtype
    arithmetic: torch.dtype
    captured: float | None = None
    most_rank: int = 0
    cancellation: float = 1.0

    @property
    def epsilon(self) -> float:
        return torch.finfo(self.arithmetic).eps * self.cancellation

    def rank_for(self, values: np.ndarray) -> int:
        """One more than their number, if they are not enough."""
        if self.captured is None:
            return self.rank
        assert self.squared_norm is not None
        wanted = (
            self.captured - _SUM_ERROR * self.epsilon * (self.captured > 1 - 1e4 * self.epsilon)
        ) * self.squared_norm
        return min(max(int((np.cumsum(values**2) < wanted).sum()) + 1, self.rank), self.most_rank)


@dataclass(frozen=True)
class Enclosure:
    """lower ≤ σ ≤ upper for the first k + 1 values, before rounding.

    Attributes:
        missed: bounds Σ σᵢ² − lowerᵢ² over the first k, which is the excess times ‖A − A_k‖²_F.
        tail: a lower bound on ‖A − A_k‖²_F.
        norm: ‖A‖_F, or as much of it as is known.
    """

    goal: Goal
    lower: np.ndarray
    upper: np.ndarray
    missed: float
    tail: float
    norm: float

    @cached_property
    def negligible(self) -> float:
        """A singular value below this is the rounding of A's entries, and counts as zero."""
        return _NEGLIGIBLE[self.goal.stored.to_real()] * self.norm

    @cached_property
    def slack(self) -> np.ndarray:
        """How far rounding may have moved each value."""
        return self.goal.epsilon * (_BACKWARD_ERROR * self.upper + _VALUE_ERROR * self.norm)

    @property
    def has_rank_k(self) -> bool:
        """As far as A's type can tell. No ratio to its tail then means anything."""
        return max(self.tail, self.missed) <= self.negligible**2

    @cached_property
    def rounding(self) -> float:
        """The excess that rounding alone may cause, or hide."""
        moved = (_BACKWARD_ERROR * self.goal.epsilon * self.norm) ** 2
        hidden = _BACKWARD_ERROR * _EPSILON * self.lower[0] * self.upper[-1]
        # A vector whose value is nearly tied with the next one outside may be mixed with that one's.
        gaps = np.maximum(self.lower[:-1] - self.upper[-1], self.slack[-1] + math.ulp(0))
        mixed = 2 * self.upper[-1] * self.slack[-1] * (self.slack[-1] / gaps).sum()
        return 0.0 if self.has_rank_k else _ratio(moved + hidden + mixed, self.tail)

    def excess_of(self, error: float) -> float:
        """What it adds to move the factors' product this far."""
        return 0.0 if self.has_rank_k else _ratio(error * (error + 2 * math.sqrt(self.missed)), self.tail)

    @property
    def excess(self) -> float:
        return 0.0 if self.has_rank_k else _ratio(self.missed, self.tail) + self.rounding

    @cached_property
    def value_error(self) -> float:
        """The largest relative error of a value. In double precision, what is left of rounding is allowed for."""
        widths = self.upper - self.lower + (2 if is_single(self.goal.arithmetic) else -1) * self.slack
        counts = self.upper[:-1] > self.negligible
        return float((widths[:-1][counts] / self.upper[:-1][counts]).max(initial=0))

    @property
    def accuracy(self) -> float:
        return max(self.excess, self.value_error / VALUE_SHARE)

    @property
    def suffices(self) -> bool:
        """Whether it meets the goal, or comes as near as rounding in double precision allows."""
        wanted = self.goal.accuracy
        least_excess = (
            2 * self.rounding if self.tail > self.negligible**2 and not is_single(self.goal.arithmetic) else 0
        )
        return self.excess <= max(wanted, least_excess) and self.value_error <= VALUE_SHARE * wanted

    def above(self, values: np.ndarray) -> "Enclosure":
        """With the same widths in the squares, above the first k values of a projection."""
        lower = np.append(values, self.lower[-1])
        return replace(self, lower=lower, upper=np.sqrt(lower**2 + (self.upper**2 - self.lower**2)))

    def require_digits(self) -> None:
        """Single precision may use up half of the accuracy."""
        if is_single(self.goal.arithmetic) and self.norm > 0:
            relative = 2 * _ratio(self.slack[-2], self.lower[-2]) / VALUE_SHARE
            if self.has_rank_k or max(self.rounding, relative) > self.goal.accuracy / 2:
                raise NeedsFloat64Error

    def angles(self, residuals: np.ndarray) -> np.ndarray:
        """Bounds on each vector's angle from the exact one, by the sin θ theorem of Davis and Kahan.

        `residuals` bound ‖A v − s u‖, where Aᴴ u = s v.
        """
        lower, upper = self.lower - self.slack, self.upper + self.slack
        gaps = np.minimum(np.append(np.inf, lower[:-2] - self.lower[1:-1]), self.lower[:-1] - upper[1:])
        moved = residuals + _BACKWARD_ERROR * self.goal.epsilon * self.norm
        return np.arcsin(
            np.divide(moved, gaps, out=np.ones_like(gaps), where=gaps > np.maximum(moved, self.negligible))
        )


class Outcome(NamedTuple):
    """`residuals` bound ‖A v − s u‖. `wider` gives more right vectors than k, as a start for a similar matrix."""

    factors: Factors
    enclosure: Enclosure
    residuals: np.ndarray
    wider: Callable[[int], Tensor]


def exact_enclosure(goal: Goal, values: np.ndarray) -> Enclosure:
    """From all the singular values."""
    norm = math.hypot(*values)
    k = replace(goal, squared_norm=norm * norm).rank_for(values)
    lower = _first(values, k + 1)
    return Enclosure(goal, lower, lower, 0.0, float((values[k:] ** 2).sum()), norm)


class GramSpectrum(NamedTuple):
    """The first k + 1 eigenvalues of a rounded Gram matrix, or all if it has only k.

    Its products had the machine epsilon `epsilon`.
    """

    values: np.ndarray
    rank: int
    epsilon: float

    @property
    def error(self) -> float:
        return GRAM_ERROR * self.epsilon * self.values[0]

    @property
    def residuals(self) -> np.ndarray:
        return 2 * self.error / np.sqrt(np.maximum(self.values[: self.rank], self.error + math.ulp(0)))

    def enclose(self, goal: Goal, projects: bool) -> Enclosure:
        """If A is projected on the first k vectors, the values' errors are of second order.

        See Li and Li, "A note on eigenvalues of perturbed Hermitian matrices" (arXiv:2508.08203).
        """
        assert goal.squared_norm is not None
        k, error = self.rank, self.error
        squared = _first(self.values, k + 1)
        gaps = squared[:k] - squared[k] - 2 * error
        misses = error * np.divide(error, gaps, out=np.full(k, 2.0), where=2 * gaps > error)
        widths = np.append(misses if projects else np.full(k, 2 * error), 2 * error)
        lower, upper, norm = np.sqrt(squared), np.sqrt(squared + widths), math.sqrt(goal.squared_norm)
        if k == len(self.values):
            return Enclosure(goal, lower, upper, 0.0, 0.0, norm)
        whole = (1 - _SUM_ERROR * self.epsilon) * goal.squared_norm
        tail = max(whole - squared[:k].sum() - k * error, squared[k] - error, 0)
        return Enclosure(goal, lower, upper, float(misses.sum()), float(tail), norm)


class Projection:
    """What M = Pᴴ A [Q F] of a bidiagonalization says of A. Its singular values are lower bounds on A's.

    Let C be M's columns for F, and let AᴴA have no eigenvalue above μ outside Q. Then AᴴA ⪯ KᴴK ⊕ μI, where K is M on
    top of [0, (μI − CᴴC)^½]. So K's singular values, or √μ, are upper bounds. This is the Gauss–Radau rule.

    Args:
        size: the columns of Q.
        earlier: lower bounds that are known already.
    """

    def __init__(self, M: Tensor, size: int, goal: Goal, earlier: np.ndarray) -> None:
        self.M = M
        self.size = size
        self.goal = goal
        self._gram = native.gram(M.mH)
        self.values = np.sqrt(native.eigenpairs(self._gram, len(M), vector_count=0)[0].numpy())
        self.rank = goal.rank_for(self.values)
        self._error = _SMALL_GRAM_ERROR * _EPSILON * float(self.values[:1].sum()) ** 2  # of a value's square
        last, tail = _first(self.values, self.rank)[-1] ** 2, (self.values[self.rank :] ** 2).sum()
        self._may_square = self._error < _SQUARING_SHARE * goal.accuracy * min(last, tail / (2 * len(M) or 1))
        if not self._may_square:
            self._error = 0.0
            self.values = torch.linalg.svdvals(M).numpy()
            self.rank = goal.rank_for(self.values)
        count = max(len(earlier), len(self.values))
        self.best_values = np.maximum(_first(earlier, count), _first(self.values, count))
        self.norm = math.sqrt(goal.squared_norm or (self.best_values**2).sum())
        self._enclosures: dict[float, Enclosure] = {}

    def _singular_values(self, K: Tensor) -> np.ndarray:
        if self._may_square:
            return np.sqrt(native.eigenpairs(native.gram(K.mH), len(K), vector_count=0)[0].numpy())
        return torch.linalg.svdvals(K).numpy()

    def triplets(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """M's first left vectors, singular values and right vectors; fewer if it has fewer."""
        count = min(count, len(self.values))
        if not (self._may_square and self.values[count - 1] > 1e-5 * self.values[0]):
            U, s, Vh = torch.linalg.svd(self.M, full_matrices=False)
            return U[:, :count], s[:count], Vh[:count].mH
        squared, U = native.eigenpairs(self._gram, count)
        if is_single(self.goal.arithmetic):
            return U, squared.sqrt(), native.matmul(self.M.mH, U / squared.sqrt())
        V, s, Uh = truncate(native.matmul(self.M.mH, U), U.mH, count, U.dtype)
        return Uh.mH, s, V

    @cached_property
    def trace_bound(self) -> float:
        """A μ that is certain: all of the squared norm that lies outside Q."""
        if self.goal.squared_norm is None:
            return math.inf
        inside = float(np.square(abs(self.M.resolve_conj().numpy()[:, : self.size])).sum())
        return max((1 + _SUM_ERROR * self.goal.epsilon) * self.goal.squared_norm - inside, 0)

    @cached_property
    def hopeful(self) -> Enclosure:
        """The enclosure if the lower bounds were exact."""
        lower = _first(self.values, self.rank + 1)
        return Enclosure(self.goal, lower, lower, 0.0, self._tail(0), self.norm)

    @cached_property
    def ceiling(self) -> float:
        """About the largest μ that can suffice."""
        last = self.hopeful.lower[-2] ** 2
        allowed = self.goal.accuracy * min(self.hopeful.tail / self.rank, 2 * VALUE_SHARE * last) * 0.8
        return max(last + allowed + 8 * _EPSILON * last, self.hopeful.negligible**2 / (2 * self.rank))

    def _tail(self, missed: float) -> float:
        whole = (1 - _SUM_ERROR * self.goal.epsilon) * (self.goal.squared_norm or 0)
        by_difference = whole - float((self.values[: self.rank] ** 2).sum()) - missed
        return max(by_difference, float((self.best_values[self.rank :] ** 2).sum()))

    @cached_property
    def _coupling(self) -> np.ndarray:
        return native.gram(self.M[:, self.size :]).numpy()

    def _corner(self, mu: float) -> Tensor:
        """A square root of μI − CᴴC."""
        room = mu * np.eye(len(self._coupling)) - self._coupling
        if found := native.cholesky(room):
            return torch.from_numpy(found.R)
        values, vectors = torch.linalg.eigh(torch.from_numpy(room))
        return values.clamp_min(0).sqrt()[:, None] * vectors.mH

    def enclose(self, mu: float) -> Enclosure:
        if mu not in self._enclosures:
            k = self.rank
            corner = self._corner(mu)
            higher = self._singular_values(torch.cat([self.M, torch.nn.functional.pad(corner, (self.size, 0))]))
            lower = _first(self.values, k + 1)
            upper = np.sqrt(np.maximum(np.maximum(_first(higher, k + 1), lower) ** 2, mu) + 2 * self._error)
            # The first k gain what the corner adds, less the others' gain. Their own gaps would drown in σ₁².
            others = (higher[k:] ** 2).sum() - (self.values[k:] ** 2).sum()
            raised = (mu - _first(higher, k) ** 2).clip(0).sum()
            missed = max(float(torch.linalg.matrix_norm(corner)) ** 2 - others, 0) + raised
            missed += 2 * len(higher) * self._error
            self._enclosures[mu] = Enclosure(self.goal, lower, upper, missed, self._tail(missed), self.norm)
        return self._enclosures[mu]

    def suffices(self, mu: float) -> bool:
        """A smaller μ gives tighter bounds, so earlier answers often decide."""
        for known, enclosure in self._enclosures.items():
            if (mu <= known) if enclosure.suffices else (mu >= known):
                return enclosure.suffices
        return mu <= self.ceiling and self.enclose(mu).suffices

    def residuals(self, mu: float, V: Tensor) -> np.ndarray:
        """Bounds on ‖A v − s u‖ for M's right vectors V."""
        outside = _first(torch.linalg.vector_norm(self._corner(mu) @ V[self.size :], dim=0).numpy(), self.rank)
        return outside + (self._error and self._error / self.values[: self.rank])


def _first(values: np.ndarray, count: int) -> np.ndarray:
    """Filled up with zeros."""
    return np.concatenate([values[:count], np.zeros(max(count - len(values), 0))])


def _ratio(a: float, b: float) -> float:
    return float(a) / (float(b) or math.ulp(0))
