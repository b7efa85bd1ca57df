"""The learned sketch that users hold: it solves new matrices, and is saved and loaded without Lightning."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch import checkpoint
from lsketch.errors import InputError, require_integer
from lsketch.sketch.convert import as_matrix, like
from lsketch.sketch.matrix import Matrix
from lsketch.solvers.guards import Guard, Plan, plan
from lsketch.solvers.kmeans import sketched_kmeans
from lsketch.solvers.low_rank import low_rank, streamed_low_rank
from lsketch.solvers.one_pass import Sketches


class SketchModel:
    """Sketches for matrices of one shape. Get one from `lsketch.fit` or `lsketch.load`.

    The solvers take NumPy arrays, SciPy sparse matrices and dense or sparse torch tensors, and answer in NumPy or, for
    torch input, in torch on the same device. A 3-D array or a list of matrices is solved as a batch.

    Attributes:
        rank: k, the default rank and number of clusters.
        info: plain values that say how the model was made; see docs/files.md.
    """

    def __init__(self, sketches: Sketches, rank: int, seed: int = 0, info: dict[str, Any] | None = None) -> None:
        self.sketches, self.rank, self.seed, self.info = sketches, rank, seed, info or {}
        self._plans: dict[Guard | None, Plan] = {}

    @property
    def left(self) -> Any:
        """S, a CountSketch of shape (m, n)."""
        return self.sketches.S

    @property
    def right(self) -> Any:
        """R, a CountSketch of shape (m, d). It is a classical one if only the left side was learned."""
        return self.sketches.R

    @property
    def shape(self) -> tuple[int, int]:
        """The (n, d) of the matrices that this model solves."""
        return self.sketches.shape

    @property
    def sketch_size(self) -> int:
        """m."""
        return self.sketches.S.shape[0]

    def __repr__(self) -> str:
        return f"SketchModel(shape={self.shape}, rank={self.rank}, sketch_size={self.sketch_size})"

    def svd(
        self, A: Any, *, rank: int | None = None, passes: int = 2, guard: Guard | None = None, seed: int | None = None
    ) -> tuple[Any, Any, Any]:
        """Factors U (n, k), s (k,) and Vt (k, d) of a rank-k approximation U @ diag(s) @ Vt.

        U and Vt are orthonormal, s descends, and the entry of largest magnitude in each row of Vt is positive.

        Args:
            A: an (n, d) matrix or a stack of them; with `passes=1` also an iterator over A's row blocks, top to bottom.
            rank: k, if not the one trained for. At most the sketch size.
            passes: reads of A. 1 is the paper's Algorithm 1; each pass after the second is half a power iteration.
            guard: "mixed" or "check" keeps a classical sketch's worst case on data unlike the training set.
            seed: draws the guard's classical sketch; by default the training seed.
        """
        limit = min(self.sketch_size, *self.shape)
        why = ", the least of the sketch size and the matrix's two dimensions"
        k = self.rank if rank is None else require_integer("rank", rank, 1, limit, why)
        passes, chosen = require_integer("passes", passes, 1), self._plan(guard, seed)
        if not isinstance(A, Iterator):
            return self._solve(A, lambda matrix, name: low_rank(chosen, matrix, k, passes, name))
        if passes != 1:
            raise InputError("An iterator of row blocks can be read only once: use passes=1. Give a batch as a list.")
        first = next(A, np.empty((0, self.shape[1])))
        device = first.device.type if isinstance(first, Tensor) else "cpu"
        with torch.no_grad(), torch.autocast(device, enabled=False):
            U, s, Vt = (like(factor, first) for factor in streamed_low_rank(chosen, chain([first], A), k))
        return U, s, Vt

    def kmeans(
        self, A: Any, n_clusters: int | None = None, *, guard: Guard | None = None, seed: int | None = None
    ) -> tuple[Any, Any]:
        """Cluster the rows of A: `labels` (n,) and `centers` (n_clusters, d), each the mean of its cluster's rows.

        Args:
            A: an (n, d) matrix or a stack of them.
            n_clusters: by default the model's rank.
            guard: as for `svd`.
            seed: seeds k-means++ and the guard; by default the training seed.
        """
        count = self.rank if n_clusters is None else n_clusters
        count = require_integer("n_clusters", count, 1, self.shape[0], ", the number of rows")
        chosen, start = self._plan(guard, seed), self.seed if seed is None else seed
        return self._solve(A, lambda matrix, name: sketched_kmeans(chosen, matrix, count, start, name))

    def record(self) -> checkpoint.Record:
        return checkpoint.Record(self.sketches, self.rank, self.seed, self.info)

    def save(self, path: checkpoint.FilePath) -> None:
        """Write a checkpoint for `lsketch.load`. If writing fails, a file already at `path` stays as it was."""
        checkpoint.write(path, {"lsketch": checkpoint.encode(self.record())})

    def check_shape(self, shape: tuple[int, ...], name: str = "The matrix") -> None:
        if shape != self.shape:
            fix = "Transpose it." if shape[::-1] == self.shape else "Bring it to that shape, or fit a model to its own."
            raise InputError(f"{name} has shape {shape}, but this sketch was learned for shape {self.shape}. {fix}")

    def _plan(self, guard: Guard | None, seed: int | None) -> Plan:
        if seed is not None:
            return plan(self.sketches, guard, require_integer("seed", seed, 0))
        if not isinstance(guard, str) or guard not in self._plans:
            self._plans[guard] = plan(self.sketches, guard, self.seed)
        return self._plans[guard]

    def _solve(self, A: Any, solver: Callable[[Matrix, str], Sequence[Tensor]]) -> Any:
        """Run `solver` on one matrix, or on each of a stack."""

        def one(raw: Any, name: str) -> tuple[Any, ...]:
            matrix = as_matrix(raw, name)
            self.check_shape(matrix.shape, name)
            with torch.no_grad(), torch.autocast(matrix.device.type, enabled=False):
                return tuple(like(result, raw) for result in solver(matrix, name))

        if not _is_stack(A):
            return one(A, "The matrix")
        if len(A) == 0:
            raise InputError("The stack is empty; give at least one matrix.")
        results = [one(A[index], f"Matrix {index}") for index in range(len(A))]
        stack: Any = torch.stack if isinstance(results[0][0], Tensor) else np.stack
        return tuple(stack(parts) for parts in zip(*results, strict=True))


def load(path: checkpoint.FilePath) -> SketchModel:
    """Open a run's `best.ckpt` or `last.ckpt`, or a file from `model.save`. Nothing in the file can run code."""
    return SketchModel(*checkpoint.decode(checkpoint.read(path), path))


def _is_stack(A: Any) -> bool:
    if not isinstance(A, Sequence) or isinstance(A, str | bytes):
        return len(getattr(A, "shape", ())) == 3
    if len(A) == 0:
        return True
    first = A[0]
    if isinstance(first, Sequence):  # nested lists
        return len(first) > 0 and isinstance(first[0], Sequence | np.ndarray)
    return len(getattr(first, "shape", ())) == 2
