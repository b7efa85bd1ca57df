"""Seeded matrices with sides of up to millions, whose repeated entries make running sums drift.

Each is a small core whose rows and columns are repeated, so its exact SVD needs no long sum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

LONGEST = 5_000_000


@dataclass(frozen=True)
class Repeated:
    """The matrix whose entry (i, j) is core[rows[i], columns[j]]."""

    core: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @property
    def T(self) -> "Repeated":
        return Repeated(self.core.T, self.columns, self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def dense(self) -> np.ndarray:
        return self.core[:, self.columns][self.rows]

    def sparse(self) -> Any:
        return scipy.sparse.csr_array(scipy.sparse.csr_array(self.core)[:, self.columns])[self.rows]

    def reduced(self, U: np.ndarray, Vt: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrix and these factors in small orthonormal bases that hold all three."""
        row_weights, small_U = _reduced(U, self.rows, self.core.shape[0])
        column_weights, small_V = _reduced(Vt.T, self.columns, self.core.shape[1])
        return np.pad(row_weights[:, None] * self.core * column_weights, (0, len(Vt))), small_U, small_V.T


def _reduced(vectors: np.ndarray, groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The roots of the groups' sizes; and the vectors' coordinates along each group, and then outside all of them."""
    order = np.argsort(groups, kind="stable")
    lines = np.ascontiguousarray(vectors[order].T, float)  # NumPy sums pairwise only along a contiguous axis
    edges = np.searchsorted(groups[order], np.arange(count + 1))
    means = np.array([lines[:, start:stop].sum(axis=1) / max(stop - start, 1) for start, stop in pairwise(edges)])
    weights = np.sqrt(np.diff(edges))
    outside = np.linalg.qr(lines.T - means[groups[order]], mode="r")
    return weights, np.concatenate([means * weights[:, None], outside])


def _groups(rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    """Of very unequal sizes, in runs or shuffled."""
    shares = rng.dirichlet(np.full(count, rng.choice([0.3, 3.0])))
    groups = np.repeat(np.arange(count), 1 + rng.multinomial(max(length - count, 0), shares))
    return rng.permutation(groups) if rng.random() < 0.5 else groups


def long_column(rng: np.random.Generator, length: int) -> Repeated:
    """A sparse table with a column of ones."""
    core = rng.random((200, 60)) * (rng.random((200, 60)) < 0.02)
    core[:, 0] = 1
    return Repeated(core, _groups(rng, 200, length), np.arange(60))


def one_hot(rng: np.random.Generator, length: int) -> Repeated:
    levels = rng.integers(2, 30, size=3)
    core = np.hstack([np.eye(count)[rng.integers(count, size=150)] for count in levels])
    return Repeated(core, _groups(rng, 150, length), np.arange(core.shape[1]))


def repeated_rows(rng: np.random.Generator, length: int) -> Repeated:
    count, width = rng.choice([2, 5, 40]), int(rng.choice([6, 40] if length < 1_000_000 else [6]))
    core = rng.standard_normal((count, width)) * 0.9 ** np.arange(width) + rng.choice([0, 3])
    return Repeated(core, _groups(rng, count, length), np.arange(width))


def hubs(rng: np.random.Generator, length: int) -> Repeated:
    """A graph in which each of many nodes is linked to a few of 12 hubs."""
    links = (rng.random((30, 12)) < 0.15) * rng.choice([1, 0.1])
    core = np.block([[np.zeros((12, 12)), links.T], [links, np.zeros((30, 30))]])
    nodes = np.append(np.arange(12), 12 + _groups(rng, 30, length))
    return Repeated(core, nodes, nodes)


KINDS: dict[str, Callable[[np.random.Generator, int], Repeated]] = {
    "long column": long_column,
    "one-hot": one_hot,
    "repeated rows": repeated_rows,
    "hubs": hubs,
}
