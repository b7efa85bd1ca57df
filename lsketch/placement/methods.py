"""What a placement is, and lsketch's own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from torch import Tensor

from lsketch import threads
from lsketch.eager import seeded_torch, uncompiled
from lsketch.errors import InputError, require_integer
from lsketch.operators.convert import as_matrix, finite_peak
from lsketch.operators.matrix import Matrix, unit_scale
from lsketch.placement.cluster import cluster_placement, row_features
from lsketch.placement.greedy import greedy_placement
from lsketch.placement.rivals import inner_product_sketch
from lsketch.placement.workers import SOLO, Workers
from lsketch.precision import full_precision
from lsketch.sketch.countsketch import CountSketch, as_sketch
from lsketch.sketch.sparse import Pattern

_LEAST_BATCHES = 64  # with fewer, rows that are placed together get in each other's way


class Placement(ABC):
    """Chooses where a sketch's non-zeros sit, and the values that learning starts from."""

    @abstractmethod
    def place(self, matrices: Sequence[Tensor], rank: int, size: int, rng: np.random.Generator) -> Any:
        """A CountSketch, or any sparse or dense matrix, of shape (size, n). Its stored entries are learned.

        Args:
            matrices: copies of some (n, d) training matrices on the CPU, in the data's own scale. Integers become
                floats, and sparse data is COO. For the right sketch R they are transposed.
            rank: k.
            size: m.
            rng: the source of every random choice, so that a seed repeats the run.
        """


@dataclass(frozen=True)
class Search:
    """What lsketch's own placements work on. In training they read bytes as they are, and divide the work.

    Attributes:
        sample, everything: give some or all of the training matrices, scaled.
        classical: the random sketch of the wanted shape.
        advance: is told how many more rows are placed.
    """

    sample: Callable[[], list[Matrix]]
    everything: Callable[[], list[Matrix]]
    classical: CountSketch
    workers: Workers = SOLO
    advance: Callable[[int], object] = lambda rows: None


class BuiltIn(Placement):
    @uncompiled
    def place(self, matrices: Sequence[Tensor], rank: int, size: int, rng: np.random.Generator) -> CountSketch:
        opened = [as_matrix(A, f"Matrix {index}") for index, A in enumerate(matrices)]
        if len({A.shape for A in opened}) != 1 or any(A.dtype.is_complex for A in opened):
            raise InputError(
                f"{type(self).__name__} takes one or more real matrices of one shape. "
                "Give a complex one as its real and imaginary parts side by side."
            )
        scaled = [A.scaled(unit_scale(finite_peak(A))) for A in opened]
        classical = CountSketch.random(require_integer("size", size, 1), scaled[0].shape[0], rng)
        with threads.plain(), full_precision(scaled[0].device):
            return self.search(Search(lambda: scaled, lambda: scaled, classical), rank, size, rng).normalised()

    @abstractmethod
    def search(self, search: Search, rank: int, size: int, rng: np.random.Generator) -> CountSketch: ...


@dataclass
class Greedy(BuiltIn):
    """The paper's Algorithm 2, which is `Greedy(weighting=0, batch=1)`.

    Args:
        order: In which rows are taken: "weighted" (random, in proportion to squared norm), "norm" or "random".
        weighting: A row's candidate values are ± its mean norm to this power.
        batch: The most rows that are placed together.
    """

    order: Literal["weighted", "norm", "random"] = "weighted"
    weighting: float = 0.5
    batch: int = 16

    def __post_init__(self) -> None:
        require_integer("search.batch", self.batch, 1)
        if not (math.isfinite(self.weighting) and 0 <= self.weighting <= 2):
            raise InputError(f"search.weighting is {self.weighting}; it must lie between 0 and 2.")

    def search(self, search: Search, rank: int, size: int, rng: np.random.Generator) -> CountSketch:
        return greedy_placement(
            search.sample(),
            rank,
            size,
            rng,
            order=self.order,
            weighting=self.weighting,
            batch=min(self.batch, max(search.classical.shape[1] // _LEAST_BATCHES, 1)),
            workers=search.workers,
            advance=search.advance,
        )


class Clustered(BuiltIn):
    """Rows that point the same way share a bin. It is far quicker than `Greedy` where there are many."""

    def search(self, search: Search, rank: int, size: int, rng: np.random.Generator) -> CountSketch:
        return cluster_placement(row_features(search.sample(), rank, rng, search.workers), size, rng)


class InnerProduct(BuiltIn):
    """The start of Li, Lin, Liu, Vakilian and Woodruff (2023), on the mean of all training matrices."""

    def search(self, search: Search, rank: int, size: int, rng: np.random.Generator) -> CountSketch:
        return inner_product_sketch(search.everything(), rank, size, rng)


class Pooled(BuiltIn):
    """Neighbouring rows share a bin."""

    def search(self, search: Search, rank: int, size: int, rng: np.random.Generator) -> CountSketch:
        return CountSketch.pooled(*search.classical.shape)


class Random(BuiltIn):
    """The classical CountSketch."""

    def search(self, search: Search, rank: int, size: int, rng: np.random.Generator) -> CountSketch:
        return search.classical


def checked_placement(
    placement: Placement, matrices: Sequence[Tensor], rank: int, size: int, rng: np.random.Generator
) -> Pattern:
    """`placement.place`, or an error that says what is wrong with its result."""
    shape = (size, matrices[0].shape[0])
    with seeded_torch(int(rng.spawn(1)[0].integers(2**62)), matrices[0].device):
        placed = placement.place(matrices, rank, size, rng)
    method = f"{type(placement).__name__}.place"
    if tuple(getattr(placed, "shape", ())) != shape:
        found = f"a sketch of shape {tuple(placed.shape)}" if hasattr(placed, "shape") else type(placed).__name__
        raise InputError(
            f"{method} returned {found}. It must return a CountSketch or a matrix of shape {shape}: `size` bins, and a "
            "column for each row of the matrices that it gets. For the right sketch those are transposed."
        )
    return as_sketch(placed, f"The result of {method}")
