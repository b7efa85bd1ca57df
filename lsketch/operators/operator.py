"""All that the checked solver asks of a matrix, and a SciPy LinearOperator in that role."""

from __future__ import annotations

import contextlib
import copy
import math
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.precision import double_of, in_precision, is_single, squares, widened

_BLOCK_ENTRIES = 1 << 21
_MULTIPLES = 8  # of one vector, whose products differ only by their rounding
_USUAL_ROUNDINGS = 4  # in such a product. The bounds allow for eight times as many.
_MOST_IN_SINGLE = 8  # roundings, beyond which the products are taken in double precision
_MOST_MISMATCH = 0.01  # between an operator and its adjoint, beyond their rounding


class Costs(NamedTuple):
    """What decides the method and its width, and never the bounds' truth but for `cancellation`.

    Attributes:
        block: the columns that a product should take. 0 means as many as are of use, since each read is dear.
        has_quick_gram: whether the shorter side's Gram matrix is one dense product.
        knows_norm: whether `squared_norm` takes at most one read.
        cancellation: how much larger than the matrix the terms of its products are.
    """

    block: int
    has_quick_gram: bool
    knows_norm: bool = True
    cancellation: float = 1.0


def sparse_costs(dtype: torch.dtype, cancellation: float = 1.0) -> Costs:
    """A block fills a cache line of each row."""
    return Costs(block=16 if is_single(dtype) else 8, has_quick_gram=False, cancellation=cancellation)


class Operator(Protocol):
    """An (n, d) matrix whose products have the type `dtype` and lie on `device`."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> torch.dtype: ...

    @property
    def device(self) -> torch.device: ...

    @property
    def costs(self) -> Costs: ...

    @property
    def T(self) -> Self:
        """The adjoint."""

    def matmat(self, X: Tensor) -> Tensor:
        """A X, for a thin X. The caller may overwrite the result."""

    def gram_times(self, X: Tensor) -> Tensor:
        """AᴴA X, from one read where that is possible."""

    def rows(self, index: slice, dtype: torch.dtype) -> Tensor:
        """Those rows as a dense tensor, in the precision of `dtype`."""

    def gram(self) -> Tensor:
        """AᴴA in double precision, from products in A's own."""

    def squared_norm(self) -> float:
        """The squared Frobenius norm."""

    def peak(self) -> float:
        """About the largest magnitude of an entry; not finite if one is not."""

    def scaled(self, factor: float) -> Self: ...

    def prepared(self) -> Self:
        """The same matrix, ready for several products."""

    def double(self) -> Self:
        """With products in double precision."""

    def single(self) -> Self:
        """With products in single precision if that is quicker, and else itself."""


def is_operator(A: Any) -> bool:
    return hasattr(type(A), "matvec")


class ScipyOperator:
    """`factor` times an operator or its adjoint."""

    device = torch.device("cpu")
    costs = Costs(block=8, has_quick_gram=False, knows_norm=False)

    def __init__(self, source: Any, dtype: torch.dtype, factor: float = 1.0, is_adjoint: bool = False) -> None:
        self.source = source
        self.dtype = dtype
        self.factor = factor
        self.is_adjoint = is_adjoint
        n, d = map(int, source.shape)
        self.shape = (d, n) if is_adjoint else (n, d)

    @property
    def T(self) -> ScipyOperator:
        """The adjoint."""
        adjoint = ScipyOperator(self.source, self.dtype, self.factor, not self.is_adjoint)
        adjoint.costs = self.costs
        return adjoint

    def scaled(self, factor: float) -> ScipyOperator:
        return ScipyOperator(self.source, self.dtype, self.factor * factor, self.is_adjoint)

    def double(self) -> ScipyOperator:
        return ScipyOperator(self.source, double_of(self.dtype), self.factor, self.is_adjoint)

    def single(self) -> ScipyOperator:
        return self

    def prepared(self) -> ScipyOperator:
        """With its rounding measured: an operator may keep long running sums, or work in a narrower type."""
        roundings = self._rounding() / torch.finfo(self.dtype).eps
        if is_single(self.dtype) and roundings > _MOST_IN_SINGLE:
            with contextlib.suppress(InputError):  # it may not take double precision
                return self.double().prepared()
        measured = copy.copy(self)
        measured.costs = self.costs._replace(cancellation=max(roundings / _USUAL_ROUNDINGS, 1))
        return measured

    def _rounding(self) -> float:
        """The largest relative error in three steps of the power iteration, whose vectors repeat as the entries do."""
        multiples = torch.linspace(1, 1.9, _MULTIPLES, dtype=torch.float64, device="cpu")
        vectors = [self._random_direction()]
        norms, spreads = [], []
        for side in (self, self.T, self):
            products = widened(side.matmat(vectors[-1] * multiples)) / multiples
            mean = products.mean(dim=1, keepdim=True)
            norms.append(math.sqrt(squares(mean).sum()))
            if not 0 < norms[-1] < math.inf:  # the solver sees to that
                return 0.0
            spreads.append(math.sqrt(squares(products - mean).sum() / _MULTIPLES) / norms[-1])
            vectors.append(mean / norms[-1])
        # With Aᴴu = s v for unit vectors u and v, uᴴA v is s.
        mismatch = abs(complex((vectors[1].conj() * vectors[3]).sum()) * norms[2] / norms[1] - 1)
        if mismatch > _MOST_MISMATCH + _MULTIPLES * max(spreads):
            raise InputError("The operator's rmatvec or rmatmat is not the adjoint of its matvec or matmat. Mend it.")
        return max(*spreads, mismatch)

    def _random_direction(self) -> Tensor:
        return torch.from_numpy(np.random.default_rng(0).standard_normal((self.shape[1], 1)) / self.shape[1] ** 0.5)

    def matmat(self, X: Tensor) -> Tensor:
        product = self._product(X.to(self.dtype).resolve_conj().numpy().copy())
        if product.is_complex() and not self.dtype.is_complex:
            raise InputError("The operator has a real dtype, but gave a complex product. Give it a complex dtype.")
        return (product if self.factor == 1 else product.to(double_of(self.dtype)) * self.factor).to(self.dtype)

    def gram_times(self, X: Tensor) -> Tensor:
        return self.T.matmat(self.matmat(X))

    def _product(self, columns: np.ndarray) -> Tensor:
        try:
            return torch.from_numpy(np.array((self.source.rmatmat if self.is_adjoint else self.source.matmat)(columns)))
        except (NotImplementedError, TypeError, RuntimeError, ValueError) as error:
            if columns.itemsize > np.result_type(self.source.dtype, np.float32).itemsize:
                raise InputError(
                    f"This operator's spectrum needs products in double precision, and one failed ({error}). "
                    "Make the operator take double precision, or ask for a lower rank."
                ) from error
            if self.is_adjoint and isinstance(error, NotImplementedError | TypeError):
                raise InputError(f"The operator's adjoint failed ({error}). Give it an rmatvec or rmatmat.") from error
            raise

    def rows(self, index: slice, dtype: torch.dtype) -> Tensor:
        """From products with the unit vectors of the shorter side."""
        chosen = torch.arange(self.shape[0], device="cpu")[index]
        if len(chosen) > self.shape[1]:
            return self.matmat(torch.eye(self.shape[1], device="cpu"))[index].to(in_precision(self.dtype, dtype))
        units = torch.nn.functional.one_hot(chosen, self.shape[0]).T
        return self.T.matmat(units).mH.to(in_precision(self.dtype, dtype))

    def gram(self) -> Tensor:
        return widened(self.gram_times(torch.eye(self.shape[1], device="cpu")))

    def squared_norm(self) -> float:
        """‖A‖²_F, which takes a product with every unit vector of the shorter side."""
        wide = self if self.shape[0] <= self.shape[1] else self.T
        n, d = wide.shape
        step = max(1, _BLOCK_ENTRIES // d)
        return sum(float(squares(wide.rows(slice(at, at + step), torch.float64)).sum()) for at in range(0, n, step))

    def peak(self) -> float:
        """The largest magnitude in a product, which stands in for that of the entries."""
        return float(self.double().matmat(self._random_direction()).abs().max())
