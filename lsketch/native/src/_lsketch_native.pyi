"""The extension module. A wrong type, shape or stride is a ValueError, and an index out of range an IndexError.

A data matrix holds float32, float64, uint8, int16 or uint16, and has contiguous rows or columns. Results have
contiguous rows, and their type is that of the arithmetic. A result must not overlap another argument.
"""

from typing import Protocol, TypeAlias

from numpy import ndarray

_Sketch: TypeAlias = tuple[ndarray, ndarray, ndarray | None]  # int64 positions, values, and any int64 sources
_Csr: TypeAlias = tuple[ndarray, ndarray, ndarray]  # starts and column indices of one type, and values

class Kernels(Protocol):
    def copy(self, A: ndarray, out: ndarray, threads: int, /) -> None:
        """out = A, for a data matrix."""
    def matmul(self, a: ndarray, B: ndarray, out: ndarray, factor: float, adds: bool, threads: int, /) -> None:
        """out (w, n) = factor · a B, or += if it `adds`, for a (w, d) of any strides and the data matrix B."""
    def gram_times(self, x: ndarray, A: ndarray, out: ndarray, threads: int, /) -> None:
        """out (w, d) = x AᵀA, for the data matrix A (n, d)."""
    def gram(self, A: ndarray, shifts: ndarray | None, in_single: bool, out: ndarray, threads: int, /) -> None:
        """out (d, d) = AᵀA in float64, after any float64 `shifts` (n,) are taken off A's rows."""
    def squared_row_norms(self, A: ndarray, in_single: bool, out: ndarray, threads: int, /) -> None:
        """out (n,) in float64."""
    def sketch(self, S: _Sketch, A: ndarray, out: ndarray, norms: ndarray | None, threads: int, /) -> None:
        """out (m, d) = S A, and A's squared row norms (n,) in float64."""
    def sketch_entries(
        self, L: _Sketch | None, M: _Sketch | None, rows: ndarray, columns: ndarray, entries: ndarray, out: ndarray, /
    ) -> None:
        """out += L A Mᵀ in float64, with int64 rows and columns, and sketches of float32 values."""
    def sparse_times(self, A: _Csr, X: ndarray, out: ndarray, threads: int, /) -> None:
        """out (n, w) = A X."""
    def sparse_sketch(self, S: _Sketch, A: _Csr, out: ndarray, /) -> None:
        """out (m, d) = S A."""
    def sparse_transpose(self, A: _Csr, starts: ndarray, indices: ndarray, values: ndarray, /) -> None:
        """Fills Aᵀ's arrays. `starts` is (d + 1,)."""
    def cholesky(self, G: ndarray, shift: float, least_pivot: float, R: ndarray, inverse: ndarray, /) -> float:
        """All (n, n) in float64. Returns the magnification; if that is infinite, the results are unfinished."""
    def cholesky_qr(
        self,
        Z: ndarray,
        limits: tuple[int, float, float, float],
        allows_gaps: bool,
        rows: ndarray,
        R: ndarray,
        inverse: ndarray,
        threads: int,
        /,
    ) -> bool:
        """rows (w, n), and R and inverse (w, w) in float64, for Z (n, w). False leaves them unfinished."""
    def extend_basis(
        self,
        basis: ndarray,
        Z: ndarray,
        likely: int,
        witnesses: ndarray,
        seen: int,
        limits: tuple[float, ...],
        coordinates: ndarray,
        threads: int,
        /,
    ) -> bool:
        """The last w rows of basis (m, n) from Z (n, w), and coordinates (w, m) in float64. Witnesses are (·, n)."""
    def eigenpairs(self, G: ndarray, in_single: bool, values: ndarray, vectors: ndarray, threads: int, /) -> bool:
        """values (T, c) and vectors (T, v, n) of G (T, n, n), for v ≤ c, in float64. False leaves them unfinished."""
    def column_sums(self, X: ndarray, shift: ndarray, out: ndarray, threads: int, /) -> None:
        """out (3, d) in float64, for a data matrix X with contiguous rows."""
    def centre(self, X: ndarray, gaps: ndarray, shift: ndarray, scales: ndarray, out: ndarray, threads: int, /) -> None:
        """out (n, d), for such an X and three float64 vectors (d,)."""
    def captured_energy(
        self,
        S: _Sketch,
        m: int,
        A: ndarray,
        like: ndarray,
        rank: int,
        limits: tuple[float, ...],
        slope: ndarray | None,
        /,
    ) -> float: ...
    def advance_dense_rows(
        self,
        A: ndarray,
        factor: float,
        images: ndarray,
        basis: ndarray,
        changes: ndarray,
        state: ndarray,
        out: ndarray,
        /,
    ) -> None: ...
    def score_rows(
        self,
        grams: ndarray,
        bin_energies: ndarray,
        rows: ndarray,
        rank: int,
        ridge: float,
        out: ndarray,
        threads: int,
        /,
    ) -> None: ...
    def move_rows(
        self,
        P: ndarray,
        W: ndarray,
        products: ndarray,
        order: ndarray,
        starts: ndarray,
        positions: ndarray,
        values: ndarray,
        damping: float,
        max_value: float,
        changes: ndarray,
        /,
    ) -> None: ...
    def advance_sparse_rows(
        self,
        A: _Csr,
        images: ndarray,
        E: ndarray,
        F: ndarray,
        closed: int,
        changes: ndarray,
        opened: int,
        out: ndarray,
        /,
    ) -> None: ...
    def kmeans(self, points: ndarray, draws: ndarray, noise: ndarray, settled: float, labels: ndarray, /) -> None:
        """labels (n,) in int64 for points (n, w), from float64 draws (clusters, trials) in [0, 1) and noise (n,)."""

interface: int
kernels: dict[str, Kernels]

def share_threads_of(library: str, /) -> bool: ...

class LoadWatch:
    def allows_threads(self, now: float, /) -> bool: ...
    def account(self, saved: float, now: float, /) -> None: ...
