"""Block Golub–Kahan bidiagonalization, which is block Lanczos on AᴴA without the squaring, with thick restarts."""

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.linalg.basis import MOST_GROWTH, cholesky_limits, qr
from lsketch.operators.operator import Operator
from lsketch.precision import double_of, widened

_MOST_CANCELLATION = 2  # by which a projection may shrink a block and still leave it orthogonal to the basis
_WITNESSES = 4
_MOST_OVERLAP = 4  # in roundings, of a new left vector with all those before it, in the mean square over a block


class GrowingBasis:
    """Orthonormal columns. They are stored as the `rows` of their adjoint, so that any run of them is contiguous.

    While the right vectors are orthogonal, a block of left ones needs only the last block taken out of it, unless A's
    values spread widely. That is the one-sided reorthogonalization of Simon and Zha (SIAM J. Sci. Comput., 2000).
    The kernel does so for a basis with `witnesses`: random combinations of the columns, which show whether it sufficed.
    """

    def __init__(self, A: Operator, capacity: int, witnesses: int = 0) -> None:
        self._room = native.empty(capacity, A.shape[0], A.dtype, A.device)
        self._witnesses = native.empty(witnesses, A.shape[0], A.dtype, A.device)
        self._witnessed = 0
        self._limits = *cholesky_limits(A.dtype), MOST_GROWTH, _MOST_CANCELLATION, _MOST_OVERLAP
        self.rows = self._room[:0]

    def __len__(self) -> int:
        return self.rows.shape[0]

    def times(self, coordinates: Tensor) -> Tensor:
        return native.matmul(self.rows.mH, coordinates.to(self.rows))

    def replace(self, start: int, rows: Tensor) -> None:
        """These take the place of all from `start` on."""
        end = start + len(rows)
        self.rows = self._first(end)
        self.rows[start:] = rows
        self._witnessed *= start >= self._witnessed

    def _first(self, count: int) -> Tensor:
        if count > self._room.shape[0]:
            self._room = torch.cat([self.rows, self.rows.new_empty(2 * count - len(self), self.rows.shape[1])])
        return self._room[:count]

    def turn(self, span: slice, rotation: Tensor) -> None:
        """Those columns become their product with `rotation`, which may have fewer."""
        turned = native.matmul(self.rows[span].mH, rotation.to(self.rows)).mH
        rest = self.rows[span.stop :].clone()
        self.replace(span.start, turned)
        self.replace(len(self), rest)

    def extend(self, Z: Tensor, likely: int) -> Tensor:
        """Add what Z has outside the basis, and return Z's coordinates in double precision, on the CPU.

        Z is overwritten. Most of what it has inside lies in the columns from `likely` on. Gram–Schmidt is repeated if
        it cancels much, and a direction that it cancels twice is rounding, and is dropped.
        """
        rows = self._first(len(self) + Z.shape[1])
        found = native.extend_basis(rows, Z, likely, self._witnesses, self._witnessed, self._limits)
        self._witnessed = len(self)
        if found is not None:
            self.rows = rows
            return torch.from_numpy(found)
        inside = np.zeros((len(self), Z.shape[1]), complex if Z.is_complex() else float)
        if 0 < likely < len(self):
            inside[likely:] = remove_span(self.rows[likely:], Z)
        removed = remove_span(self.rows, Z)
        inside += removed
        Z, outside = qr(Z)
        if len(self) and not _is_orthogonal(_remains(removed, outside)):
            removed = remove_span(self.rows, Z)
            inside += removed @ outside
            Z, triangle = qr(Z)
            outside = triangle @ outside
            if not _is_orthogonal(remains := _remains(removed, triangle)):
                directions, shares, _ = np.linalg.svd(remains, full_matrices=False)
                kept = directions[:, shares * _MOST_CANCELLATION > 1]
                Z, outside = Z @ torch.from_numpy(kept).to(Z), kept.conj().T @ outside
        self.replace(len(self), Z.mH)
        return torch.from_numpy(np.concatenate([inside, outside]))


def _remains(removed: np.ndarray, triangle: np.ndarray) -> np.ndarray:
    """What a projection has left of each column, as a share of it."""
    sizes = np.sqrt((abs(removed) ** 2).sum(axis=0) + (abs(triangle) ** 2).sum(axis=0))
    return triangle / np.where(sizes > 0, sizes, 1)


def _is_orthogonal(remains: np.ndarray) -> bool:
    """Whether no direction has shrunk by _MOST_CANCELLATION."""
    return native.cholesky(remains @ remains.conj().T - np.eye(len(remains)) / _MOST_CANCELLATION**2) is not None


def remove_span(rows: Tensor, Z: Tensor) -> np.ndarray:
    """Subtract from Z its part in the columns whose adjoint is `rows`. Returns that part's coordinates."""
    if rows.shape[0] == 0:
        return np.zeros((0, Z.shape[1]))
    coordinates = native.matmul(rows, Z, by_rows=True)
    native.add_matmul(Z, rows.mH, coordinates, -1)
    return widened(coordinates).cpu().resolve_conj().numpy()


class Bidiagonalization:
    """Orthonormal P and [Q F], with A Q in the span of P and Aᴴ P in that of [Q F].

    Q holds the `size` columns that A has multiplied, and the frontier F those that it may multiply next.

    Attributes:
        left, right: P and [Q F].
        M: Pᴴ A [Q F], in double precision on the CPU. So Pᴴ A = M [Q F]ᴴ.
    """

    def __init__(self, A: Operator, capacity: int) -> None:
        self.A = A
        self._adjoint = A.T
        self.left = GrowingBasis(A, capacity, _WITNESSES)
        self.right = GrowingBasis(self._adjoint, capacity)
        self.M = torch.zeros(0, 0, dtype=double_of(A.dtype), device="cpu")
        self.size = 0
        self._newest = 0  # P's first column from the last step

    @property
    def frontier(self) -> int:
        return len(self.right) - self.size

    @property
    def Q(self) -> Tensor:
        """As the rows of its adjoint."""
        return self.right.rows[: self.size]

    def offer(self, columns: Tensor) -> None:
        """Any columns may join the frontier."""
        self.right.extend(columns.to(self.A.device, self.A.dtype, copy=True), likely=0)
        self.M = torch.nn.functional.pad(self.M, (0, len(self.right) - self.M.shape[1]))

    def turn_frontier(self, rotation: Tensor) -> None:
        self.right.turn(slice(self.size, len(self.right)), rotation)
        self.M = torch.cat([self.M[:, : self.size], self.M[:, self.size :] @ rotation], dim=1)

    def step(self, width: int, riders: Tensor | None = None) -> Tensor | None:
        """Move the frontier's first `width` columns to Q. Returns AᴴA `riders`, which share the two passes over A."""
        if width == 0:
            return None if riders is None else self.A.gram_times(riders)
        first = self.size
        known = len(self.left)
        Y = self.A.matmat(_beside(self.right.rows[first : first + width], riders))
        self.left.extend(Y[:, :width], self._newest)
        self.size += width
        self._newest = known
        new = len(self.left) - known  # fewer than `width` where A loses rank
        if new == 0 and riders is None:
            return None
        Z = self._adjoint.matmat(_beside(self.left.rows[known:], None if riders is None else Y[:, width:]))
        if new:
            rows = self.right.extend(Z[:, :new], first).mH
            self.M = torch.cat([torch.nn.functional.pad(self.M, (0, rows.shape[1] - self.M.shape[1])), rows])
        return None if riders is None else Z[:, new:]

    def ritz_form(self) -> tuple[Tensor, Tensor, Tensor]:
        """The SVD U diag(s) Vh of Pᴴ A Q, as U, Vh and the M that those bases give."""
        U, s, Vh = torch.linalg.svd(self.M[:, : self.size], full_matrices=False)
        return U, Vh, torch.cat([torch.diag(s).to(U), U.mH @ self.M[:, self.size :]], dim=1)

    def restart(self, count: int) -> None:
        """Keep the best `count` Ritz vectors, and the frontier."""
        U, Vh, M = self.ritz_form()
        count = min(count, len(M))
        self.left.turn(slice(0, len(self.left)), U[:, :count])
        self.right.turn(slice(0, self.size), Vh[:count].mH)
        self.M = truncated(M, count)
        self.size = count
        self._newest = 0


def truncated(M: Tensor, count: int) -> Tensor:
    """The M of `ritz_form`, for its first Ritz vectors alone."""
    return torch.cat([M[:count, :count], M[:count, len(M) :]], dim=1)


def _beside(rows: Tensor, more: Tensor | None) -> Tensor:
    """The columns whose adjoint is `rows`, and more."""
    return rows.mH if more is None else torch.cat([rows, more.mH]).mH
