"""The paper's Algorithm 1. Choose it when A can be read only once: it is less accurate than two passes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.sketch.base import Sketch
from lsketch.sketch.basis import row_basis
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.matrix import KERNEL_ENTRIES, Dense, Matrix, product
from lsketch.solvers.factors import Factors, top_triplets, truncate


@dataclass(frozen=True)
class Sketches:
    """S (m, n) and R (m, d) find the row and column spaces; V (m_V, n) and W (m_W, d) sketch the core between them.

    W is None for the identity: VA is kept whole, so W saves no part of the pass and only adds error. C (M, n) and
    G (g, M) are the two-level solver's large sketch and its start, if they were learned.
    """

    S: Sketch
    R: Sketch
    V: Sketch
    W: Sketch | None = None
    C: Sketch | None = None
    G: Sketch | None = None

    def __post_init__(self) -> None:
        if self.V.shape[1] != self.S.shape[1] or (self.W is not None and self.W.shape[1] != self.R.shape[1]):
            raise InputError("V must be as wide as S, and W as wide as R.")
        if self.C is not None and not (isinstance(self.C, CountSketch) and self.C.shape[1] == self.S.shape[1]):
            raise InputError("C must be a CountSketch as wide as S.")
        if self.G is not None and (self.C is None or self.G.shape[1] != self.C.shape[0]):
            raise InputError("G must have a column for each row of C.")

    @classmethod
    def classical(
        cls, shape: tuple[int, int], size: int, core_size: int, core_columns: int | None, rng: np.random.Generator
    ) -> "Sketches":
        """Random positions and signs throughout. V or W is the identity where that is no larger."""
        n, d = shape
        S, R = CountSketch.random(size, n, rng), CountSketch.random(size, d, rng)
        V = CountSketch.embedding(core_size, n, rng)
        return cls(S, R, V, None if core_columns is None else CountSketch.embedding(core_columns, d, rng))

    @property
    def shape(self) -> tuple[int, int]:
        """The (n, d) of the matrices that these sketches fit."""
        return self.S.shape[1], self.R.shape[1]

    def columns(self, start: int, stop: int) -> "Sketches":
        """The sketches for rows start to stop of A."""
        return Sketches(self.S.columns(start, stop), self.R, self.V.columns(start, stop), self.W)


class Products(NamedTuple):
    """All that Algorithm 1 keeps of A."""

    SA: Tensor
    AR: Tensor
    VA: Tensor


def measure(sketches: Sketches, A: Matrix) -> Products:
    """S A, A Rᵀ and V A. On the CPU a dense A that is stored by rows is read once, by one kernel."""
    S, R, V, A = sketches.S, sketches.R, sketches.V, A.prepared()
    counts = isinstance(S, CountSketch) and isinstance(R, CountSketch) and isinstance(V, CountSketch)
    if counts and isinstance(A, Dense) and _suits_fused_kernel(A.source):
        from lsketch.sketch.kernels import fused_products

        sides: Any = (S, R, V)
        products = fused_products(A.source.numpy(), *(side.arrays(A.dtype, A.factor) for side in sides))
        return Products(*(torch.from_numpy(part) for part in products))
    return Products(S.apply(A), R.apply(A.T).T, V.apply(A))


def _suits_fused_kernel(entries: Tensor) -> bool:
    return entries.is_cpu and entries.is_contiguous() and entries.numel() >= KERNEL_ENTRIES


def solve_core(sketches: Sketches, products: Products, rank: int) -> Factors:
    """A Rᵀ Z S A for the rank-k Z that minimises ‖(V A Rᵀ) Z (S A Wᵀ) − V A Wᵀ‖_F.

    With orthonormal bases U_C = (V A Rᵀ) T_C and U_D = (S A Wᵀ)ᵀ T_D, that is Z = T_C [U_Cᵀ V A Wᵀ U_D]_k T_Dᵀ. The
    paper's step 3 has the two triangular factors swapped. The bases drop null directions, so any rank is allowed.
    """
    SA, AR, VA = products
    dtype, W = SA.dtype, sketches.W
    left = row_basis(sketches.V.apply(Dense(AR)).T)
    right = row_basis(SA if W is None else W.apply(Dense(SA.double().T)).T, dtype)
    VAW = VA if W is None else W.apply(Dense(VA.T)).T
    core = left.rows @ product(VAW, right.rows.T.to(dtype)).double()
    P, s, Ot = top_triplets(core, rank, dtype)
    columns, rows = left.mix.T @ (P * s), Ot @ right.rows
    if W is not None:  # these rows were orthonormal only as W sees them
        skewed = (Ot @ right.mix) @ SA.double()
        rows = row_basis(skewed).rows
        columns = columns @ (skewed @ rows.T)
    return truncate(product(AR, columns.to(dtype)), rows, rank, dtype)
