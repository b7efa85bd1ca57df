"""All that the checked solver asks of a matrix. Dense, sparse, centred and SciPy operators offer it."""

from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from lsketch.precision import is_single


class Costs(NamedTuple):
    """What decides the method and its width, and never the bounds' truth but for `cancellation`.

    Attributes:
        block: the columns that a product should take. 0 means as many as are of use, since each read is dear.
        gram_speedup: how much quicker a column of the Gram matrix is than one through A and Aᴴ; 0 if it is not.
        knows_norm: whether `squared_norm` takes at most one read.
        cancellation: how much larger than the matrix the terms of its products are.
    """

    block: int
    gram_speedup: int
    knows_norm: bool = True
    cancellation: float = 1.0


def sparse_costs(dtype: torch.dtype, cancellation: float = 1.0) -> Costs:
    """A block fills a cache line of each row."""
    return Costs(block=16 if is_single(dtype) else 8, gram_speedup=0, cancellation=cancellation)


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
