"""The two distributions on which the paper proves that greedy positions beat random ones (Theorem 3.1)."""

import hashlib
import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar

import numpy as np
from threadpoolctl import threadpool_limits

from lsketch.data.base import MatrixData
from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.formats.failures import check_shape, require_positive


def spiked_matrices(
    *, count: int, rows: int, columns: int, heavy_rows: int, heavy_norm: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Float32 matrices (count, rows, columns) whose rows point in random directions, and their heavy rows' indices.

    Heavy rows have norm `heavy_norm`, the others norm 1.
    """
    rng = _generator(count, rows, columns, seed)
    if not 1 <= heavy_rows <= rows:
        raise InputError(f"data.heavy_rows is {heavy_rows}; it must be between 1 and data.rows ({rows}).")
    if not 1 < heavy_norm < math.sqrt(np.finfo(np.float32).max):
        raise InputError(f"data.heavy_norm is {heavy_norm}; it must be above 1, with a square that fits in float32.")
    heavy = np.sort(rng.permutation(rows)[:heavy_rows])
    matrices = rng.standard_normal((count, rows, columns), np.float32)
    matrices /= np.linalg.norm(matrices, axis=2, keepdims=True)
    matrices[:, heavy] *= heavy_norm
    return matrices, heavy


def zipf_matrices(*, count: int, levels: int, columns: int | None, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Float32 matrices (count, n, columns) with random orthogonal rows, and the row indices from heaviest to lightest.

    Level i = 1, ..., `levels` has 2^(i+1) rows of squared norm n² / 2^(2i), so n = 2^(levels+2) - 4.
    """
    if not 1 <= levels <= 13:
        raise InputError(f"data.levels is {levels}; it must be between 1 and 13 (32,764 rows).")
    level = np.repeat(np.arange(1, levels + 1), 2 ** np.arange(2, levels + 2))
    rows = len(level)
    columns = rows if columns is None else columns
    if columns < rows:
        raise InputError(f"data.columns is {columns}, but {rows} orthogonal rows need at least {rows}. Raise it.")
    rng = _generator(count, rows, columns, seed)
    order = rng.permutation(rows)
    matrices = np.empty((count, rows, columns), np.float32)
    with threadpool_limits(1):  # on small matrices BLAS threads cost more than they save
        for matrix in matrices:
            Q, R = np.linalg.qr(rng.standard_normal((columns, rows)))
            matrix[order] = (Q * np.sign(R.diagonal()) * rows / 2.0**level).T  # the signs make Q uniformly distributed
    return matrices, order


def _generator(count: int, rows: int, columns: int, seed: int) -> np.random.Generator:
    require_positive(count=count, rows=rows, columns=columns)
    check_shape("data.count with the matrix size", (count, rows, columns))
    if seed < 0:
        raise InputError(f"data.seed is {seed}; it must be at least 0.")
    return np.random.default_rng(seed)


class _Generated(MatrixData):
    """Matrices that follow from their options alone."""

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the options, because the matrices' last bits differ between processors."""
        shared = {field.name for field in fields(MatrixData)}
        own = sorted((key, value) for key, value in self.options().items() if key not in shared)
        return hashlib.sha256(repr((self.kind, own)).encode()).hexdigest()

    def _collect(self, matrices: np.ndarray, source: str) -> Collection:
        if self.path is not None:
            raise InputError(
                f"data.path is '{self.path}', but {self.kind} matrices are generated, not read. Leave it null."
            )
        return Collection(matrices, [f"{self.kind}{index:04d}" for index in range(len(matrices))], source)


@dataclass(eq=False, kw_only=True)
class SpikedData(_Generated):
    """The paper's spiked covariance model: random unit rows, of which the same few are heavy in every matrix.

    Args:
        count: Number of matrices.
        rows: Rows of each matrix.
        columns: Columns of each matrix.
        heavy_rows: Number of heavy rows. The paper's theorem needs fewer than the rank.
        heavy_norm: Norm of a heavy row; the others have norm 1.
        seed: Seed of the matrices and of where the heavy rows are.
    """

    kind: ClassVar[str] = "spiked"

    count: int = 40
    rows: int = 200
    columns: int = 100
    heavy_rows: int = 8
    heavy_norm: float = 20.0
    seed: int = 0

    def read(self) -> Collection:
        matrices, _ = spiked_matrices(
            count=self.count,
            rows=self.rows,
            columns=self.columns,
            heavy_rows=self.heavy_rows,
            heavy_norm=self.heavy_norm,
            seed=self.seed,
        )
        return self._collect(matrices, f"generated spiked covariance matrices (seed {self.seed})")


@dataclass(eq=False, kw_only=True)
class ZipfData(_Generated):
    """The paper's Zipfian model: random orthogonal rows, each of the same norm in every matrix.

    Args:
        count: Number of matrices.
        levels: Number of row norms. Each level has twice the rows of the one before at half the norm, which makes
            2^(levels+2) - 4 rows in all.
        columns: Columns of each matrix, at least as many as rows. Null makes the matrices square.
        seed: Seed of the matrices and of which row has which norm.
    """

    kind: ClassVar[str] = "zipf"

    count: int = 40
    levels: int = 5
    columns: int | None = None
    seed: int = 0

    def read(self) -> Collection:
        matrices, _ = zipf_matrices(count=self.count, levels=self.levels, columns=self.columns, seed=self.seed)
        return self._collect(matrices, f"generated Zipfian matrices (seed {self.seed})")
