"""Each kernel in plain torch, for other devices and for an installation without the extension.

`lsketch.native` says what they compute. Those that have no use for a device take NumPy's arrays.
BLAS, LAPACK and `embedding_bag` keep running sums, which drift where terms repeat. Here they get only short runs.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from lsketch import threads
from lsketch.errors import ignoring_warnings
from lsketch.precision import in_precision, squares, widened

_CHUNK_ENTRIES = 1 << 21  # converted at a time, so that no wider copy of a large matrix is made
_BISECTIONS = 36
RUN = 128  # terms of a running sum
_MOST_PARTIAL_SUMS = 1 << 23  # entries that are held at a time
_QR_ROWS = 4 * RUN  # LAPACK's dot products have at least four running sums


class Csr(NamedTuple):
    starts: Tensor
    columns: Tensor
    data: Tensor

    def entry_rows(self) -> Tensor:
        """The row of each stored entry."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.data))


class Bins(NamedTuple):
    """A sparse sketch of `size` rows. `sources` are its entries' columns, which a CountSketch has no need of."""

    positions: Tensor
    values: Tensor
    size: int
    sources: Tensor | None = None
    known_sorting: tuple[Tensor, Tensor] | None = None

    def sorting(self) -> tuple[Tensor, Tensor]:
        """The entries in the order of their bins, and the size + 1 offsets at which the bins start."""
        if self.known_sorting:
            return self.known_sorting
        bins, order = torch.sort(self.positions, stable=True)
        return order, torch.searchsorted(bins, torch.arange(self.size + 1, device=bins.device))


class Cholesky(NamedTuple):
    """The upper triangle R with RᴴR = G, its inverse, and the factor by which that magnifies relative errors in G."""

    R: np.ndarray
    inverse: np.ndarray
    magnification: float


def _chunks(A: Tensor, precision: torch.dtype) -> Iterator[Tensor]:
    dtype = in_precision(A.dtype, precision)
    return (chunk.to(dtype) for chunk in A.split(max(_CHUNK_ENTRIES // max(A.shape[1], 1), 1)))


def matmul(A: Tensor, X: Tensor) -> Tensor:
    with threads.for_work(A.numel() * X.shape[1]):
        if A.dtype == X.dtype:
            return product(A, X)
        return torch.cat([product(chunk.to(X.dtype), X) for chunk in _chunks(A, X.dtype.to_real())])


def gram(A: Tensor) -> Tensor:
    """Always summed in double precision."""
    with threads.for_work(A.numel() * A.shape[1]):
        return pairwise_sum(product(chunk.mH, chunk) for chunk in _chunks(A, torch.float64))


def squared_row_norms(A: Tensor, precision: torch.dtype) -> Tensor:
    return torch.cat([squares(chunk).sum(dim=1) for chunk in _chunks(A, precision)]).double()


def sketch(S: Bins, A: Tensor) -> Tensor:
    """Differentiable, and unlike `index_add` it sums in a fixed order on CUDA."""
    order, starts = S.sorting()
    rows = A.to(S.values.dtype).contiguous()
    return bag_sums(order if S.sources is None else S.sources[order], rows, starts, S.values[order], longest=len(rows))


def sketch_entries(total: Tensor, L: Bins | None, M: Bins | None, places: list[Tensor], entries: Tensor) -> None:
    hashed = []
    for side, indices in zip((L, M), places, strict=True):
        hashed.append(side.positions.index_select(0, indices) if side else indices)
        entries = entries * side.values.index_select(0, indices) if side else entries
    total.view(-1).index_add_(0, hashed[0] * total.shape[1] + hashed[1], entries)


def sparse_times(A: Csr, X: Tensor) -> Tensor:
    with threads.for_work(len(A.data) * X.shape[1]):
        return bag_sums(A.columns, X.contiguous(), A.starts, A.data, longest=len(X))


def sparse_sketch(S: Bins, A: Csr, width: int) -> Tensor:
    if S.sources is not None:
        transposed = S.values.new_zeros(len(A.starts) - 1, S.size).index_put((S.sources, S.positions), S.values)
        return sparse_times(sparse_transpose(A, width), transposed).T
    rows = A.entry_rows()
    cells = S.positions[rows].long() * width + A.columns
    terms = widened(S.values[rows] * A.data)
    return terms.new_zeros(S.size * width).index_add(0, cells, terms).view(S.size, width).to(A.data.dtype)


def sparse_transpose(A: Csr, width: int) -> Csr:
    columns, order = torch.sort(A.columns, stable=True)
    starts = torch.searchsorted(columns, torch.arange(width + 1, device=columns.device, dtype=columns.dtype))
    rows = A.entry_rows()[order]
    return Csr(starts.to(rows.dtype), rows, A.data[order])


def cholesky(G: np.ndarray, shift: float, least_pivot: float) -> Cholesky | None:
    diagonal = G.diagonal().real
    R, failed = torch.linalg.cholesky_ex(torch.from_numpy(G + np.diag(shift * diagonal)), upper=True)
    pivots = R.diagonal().real.square().numpy()
    if failed or not ((pivots > least_pivot * diagonal) & (pivots < math.inf)).all():
        return None
    inverse = torch.linalg.solve_triangular(R, torch.eye(len(R), dtype=R.dtype, device="cpu"), upper=True).numpy()
    magnified = abs(np.sqrt(diagonal)[:, None] * inverse) ** 2
    return Cholesky(R.numpy(), inverse, float(magnified.sum(axis=0).max(initial=0)))


def eigenpairs(G: Tensor, count: int, vector_count: int) -> tuple[Tensor, Tensor]:
    with threads.for_work(G.shape[-1] ** 3):
        values, vectors = torch.linalg.eigh(G) if vector_count else (torch.linalg.eigvalsh(G), G)
    return values.flip(-1)[..., :count], vectors[..., G.shape[-1] - vector_count :].flip(-1)


def column_sums(X: Tensor, shift: Tensor) -> tuple[Tensor, ...]:
    known, total, squared = torch.zeros_like(shift.real), torch.zeros_like(shift), torch.zeros_like(shift.real)
    for chunk in _chunks(X, torch.float64):
        gaps = chunk.isnan()
        deviations = (chunk - shift).masked_fill_(gaps, 0)
        known += len(chunk) - gaps.sum(dim=0)
        total += deviations.sum(dim=0)
        squared += squares(deviations).sum(dim=0)
    return known, total, squared


def centred(X: Tensor, gaps: Tensor, shift: Tensor, scales: Tensor, dtype: torch.dtype) -> Tensor:
    entries = widened(X)
    return ((torch.where(entries.isnan(), gaps, entries) - shift) * scales).to(dtype)


def advance_dense_rows(
    blocks: list[Tensor], factors: list[float], images: Tensor, bases: Tensor, changes: Tensor, state: Tensor
) -> Tensor:
    b, (opened, k) = images.shape[1], changes.shape[1:]
    state[:, :k].baddbmm_(changes.mT, state[:, k : k + opened], alpha=-1)
    R = state[:, k : k + b]
    for t, (block, factor) in enumerate(zip(blocks, factors, strict=True)):
        R[t] = block.float() * factor
    return R.baddbmm_(images, bases, alpha=-1) @ state[:, : k + b].mT


def solve_pencils(plain: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
    """weighted z = λ · plain z for T matrices: λ (T, m) ascending, and Z (T, m, m) with Zᵀ · plain · Z = I."""
    L = torch.linalg.cholesky(plain)
    identity = torch.eye(L.shape[-1], dtype=L.dtype, device=L.device)
    inverse = torch.linalg.solve_triangular(L, identity, upper=False)
    values, vectors = torch.linalg.eigh(inverse @ weighted @ inverse.mT)
    return values, inverse.mT @ vectors


def score_rows(grams: np.ndarray, bin_energies: np.ndarray, rows: np.ndarray, rank: int, ridge: float) -> np.ndarray:
    m = bin_energies.shape[1]
    scores = np.zeros((*rows.shape, 2 * m + 1))

    def score(pair: np.ndarray) -> None:
        t, at = pair
        index = np.append(np.arange(m), rows[t, at])
        plain, weighted = grams[t][:, index[:, None], index]
        plain += np.diag(ridge * (plain[-1, -1] + np.append(bin_energies[t], 0)))
        values, Z = (part.numpy() for part in solve_pencils(torch.from_numpy(plain), torch.from_numpy(weighted)))
        scores[t, at] = *_shortfalls(values, Z, rank), values[-rank:].sum()

    threads.each(score, list(np.argwhere(rows >= 0)))
    return scores


def _shortfalls(values: np.ndarray, Z: np.ndarray, rank: int) -> np.ndarray:
    weights = np.concatenate([Z[-1] - Z[:-1], Z[-1] + Z[:-1]])[:, None] ** 2
    tops = values[1:][-rank:]
    low, high = values[:-1][-rank:], tops
    for _ in range(_BISECTIONS):  # Σ weight / (λ − μ) rises from −∞ to ∞ between two neighbouring λ
        middle = (low + high) / 2
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            is_above = (weights / (values - middle[..., None])).sum(axis=-1) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return (tops - high).sum(axis=1)


def move_rows(
    P: np.ndarray,
    W: np.ndarray,
    products: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    positions: np.ndarray,
    values: np.ndarray,
    damping: float,
    max_value: float,
    changes: np.ndarray,
) -> None:
    k = P.shape[1]
    changes[:] = 0
    for i, entry in [(row, at) for row in order for at in range(starts[row], starts[row + 1])]:
        old_bin, old_value = positions[entry], values[entry]
        energies = products[:, i, k + i] * (1 + damping)
        curvature = energies @ W.diagonal(axis1=1, axis2=2)
        curvature[np.setdiff1d(positions[starts[i] : starts[i + 1]], old_bin)] = 0
        if not curvature[old_bin] > 0:
            continue
        # The slope towards each bin, once the entry is taken out of its own.
        slope = old_value * (energies @ W[:, old_bin]) + np.tensordot(products[:, i, :k], P)
        limit = max(max_value, abs(old_value))
        candidates = np.divide(slope, curvature, out=np.zeros_like(slope), where=curvature > 0).clip(-limit, limit)
        gains = candidates * (2 * slope - candidates * curvature)
        if gains.max() > 0:
            positions[entry] = gains.argmax()
            values[entry] = candidates[positions[entry]]
        change = values[entry] * P[:, :, positions[entry]] - old_value * P[:, :, old_bin]
        changes[:, i] += change
        products[:, :, :k] -= products[:, i, k:, None] * change[:, None]


def scikit_learn_kmeans(points: object, clusters: int, seed: int) -> np.ndarray:
    """With its defaults, on a NumPy or SciPy matrix."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    with threads.in_turn(), ignoring_warnings(ConvergenceWarning):  # too few distinct points get a warning of ours
        return KMeans(clusters, random_state=seed % 2**32).fit(points).labels_.astype(np.int64)


def pairwise_sum(terms: Iterable[Tensor]) -> Tensor:
    """Sum one or more tensors, which are overwritten. It holds one partial sum for each doubling of their number."""
    partial: list[Tensor] = []
    for count, term in enumerate(terms, 1):
        partial.append(term)
        while count % 2 == 0:
            last = partial.pop()
            partial[-1] += last
            count //= 2
    return sum(reversed(partial[:-1]), partial[-1])


def product(A: Tensor, X: Tensor) -> Tensor:
    """A X, as a batch of short products, which `Tensor.sum` adds in a tree."""
    runs = len(X) // RUN
    if len(X) <= RUN:
        return A @ X
    if runs * len(A) * X.shape[1] > _MOST_PARTIAL_SUMS:
        half = (runs + 1) // 2 * RUN
        return product(A[:, :half], X[:half]) + product(A[:, half:], X[half:])
    whole = runs * RUN
    parts = A[:, :whole].unflatten(1, (runs, RUN)).transpose(0, 1) @ X[:whole].unflatten(0, (runs, RUN))
    return parts.sum(dim=0) + A[:, whole:] @ X[whole:]


def bag_sums(indices: Tensor, X: Tensor, starts: Tensor, weights: Tensor | None, longest: int) -> Tensor:
    """For each bag from starts[i] to starts[i + 1], of at most `longest` indices, the weighted sum of those rows of X.

    The bags are cut at every RUN-th index, and the pieces' sums are bags again. No value is read, so no device waits.
    """
    if min(longest, len(indices)) <= RUN:
        return embedding_bag(indices, X, starts[:-1], mode="sum", per_sample_weights=weights)
    grid = torch.arange(0, len(indices), RUN, dtype=starts.dtype, device=starts.device)
    cuts = torch.cat([starts[:-1], grid]).sort().values
    pieces = embedding_bag(indices, X, cuts, mode="sum", per_sample_weights=weights)
    bags = torch.arange(len(starts), dtype=starts.dtype, device=starts.device)
    first_pieces = bags + (starts + RUN - 1) // RUN
    numbers = torch.arange(len(pieces), dtype=starts.dtype, device=starts.device)
    return bag_sums(numbers, pieces, first_pieces, None, longest // RUN + 2)


def householder_qr(Z: Tensor, needs_q: bool = True) -> tuple[Tensor, Tensor]:
    """The reduced QR decomposition, by a tree of short ones. Without `needs_q`, Q is empty.

    That is TSQR: Demmel, Grigori, Hoemmen and Langou (arXiv:0808.2664). A device sums in trees by itself.
    """
    mode, width = "reduced" if needs_q else "r", Z.shape[1]
    height = max(_QR_ROWS, 4 * width)
    count = len(Z) // height
    if not Z.is_cpu or count < 2 or width == 0:
        return torch.linalg.qr(Z, mode)
    leaves, triangles = torch.linalg.qr(Z[: count * height].unflatten(0, (count, height)), mode)
    Q, R = householder_qr(torch.cat([triangles.flatten(0, 1), Z[count * height :]]), needs_q)
    if not needs_q:
        return Q, R
    turned = leaves @ Q[: count * width].unflatten(0, (count, width))
    return torch.cat([turned.flatten(0, 1), Q[count * width :]]), R


def thin_svd(Z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`torch.linalg.svd` without full matrices, for a Z of any height."""
    if len(Z) < 2 * max(_QR_ROWS, 4 * Z.shape[1]):
        return torch.linalg.svd(Z, full_matrices=False)
    Q, R = householder_qr(Z)
    U, s, Vh = torch.linalg.svd(R)
    return Q @ U, s, Vh
