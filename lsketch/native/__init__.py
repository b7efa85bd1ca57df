"""The few operations in which lsketch spends its time. Each function chooses between a C++ kernel and its torch form.

The kernels take tensors on the CPU that autograd does not follow, and read short integers as they are. Complex numbers
go through them as pairs of real ones. No result depends on the number of threads.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch import threads
from lsketch.native import torch_forms
from lsketch.native.extension import load_kernels
from lsketch.native.torch_forms import Bins, Cholesky, Csr
from lsketch.precision import as_reals, from_reals, is_single

kernels = load_kernels()

_FLOATS = {torch.float32: np.float32, torch.float64: np.float64}
_READABLE = {*_FLOATS, torch.complex64, torch.complex128, torch.uint8, torch.int16, torch.uint16}
_NUMPY_TYPES = {**_FLOATS, torch.complex64: np.complex64, torch.complex128: np.complex128}
_MOST_OWN_VECTORS = 256  # LAPACK's divide and conquer is quicker for more
_NOISE_ROUNDINGS = 4  # equal rows of a matrix are projected to points this far apart at most, relative to their norm
_SETTLED = 1e-4  # scikit-learn's tolerance: the centres' squared moves, as a share of the mean variance


def reads(*tensors: Tensor) -> bool:
    """Whether the kernels take these."""
    for tensor in tensors:
        if not (tensor.is_cpu and tensor.dtype in _READABLE) or (tensor.requires_grad and torch.is_grad_enabled()):
            return False
    return kernels is not None


def empty(rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """NumPy asks for huge pages. Touching torch's small ones can cost more than the work that fills them."""
    if device.type == "cpu":
        return torch.from_numpy(np.empty((rows, columns), _NUMPY_TYPES[dtype]))
    return torch.empty(rows, columns, dtype=dtype, device=device)


def _array(tensor: Tensor) -> np.ndarray:
    array = tensor.numpy(force=True) if tensor.requires_grad or tensor.is_neg() else tensor.numpy()
    return array if array.flags.aligned else array.copy("K")  # as in a file with a header of odd length


def _lines(A: Tensor) -> np.ndarray:
    return _in_lines(_array(A))


def _in_lines(array: np.ndarray) -> np.ndarray:
    """With contiguous rows or columns."""
    return array if array.itemsize in array.strides else np.ascontiguousarray(array)


def _vectors(*tensors: Tensor) -> Any:
    return tuple(np.ascontiguousarray(_array(tensor)) for tensor in tensors)


def _sketch_arrays(S: Bins) -> Any:
    return *_vectors(S.positions.long(), S.values), None if S.sources is None else _array(S.sources)


def contiguous(X: Tensor) -> Tensor:
    """`X.contiguous()`, at which torch is slow for a matrix that is stored by columns."""
    if X.is_contiguous() or not (kernels and X.ndim == 2 and X.dtype in _FLOATS and reads(X)):
        return X.contiguous()
    out = np.empty(X.shape, _FLOATS[X.dtype])
    kernels.copy(_lines(X), out, threads.in_products())
    return torch.from_numpy(out)


def matmul(A: Tensor, X: Tensor, by_rows: bool = False) -> Tensor:
    """A X in the type of X, which has few columns. It may be stored by columns, unless it is wanted `by_rows`."""
    if not (kernels and reads(A, X)):
        return torch_forms.matmul(A, X)
    if X.is_complex():
        return _complex_matmul(A, X)
    a, x = _array(A), _array(X)
    if a.dtype == x.dtype and (by_rows or len(a) < x.shape[1]):
        out = np.empty((len(a), x.shape[1]), x.dtype)
        kernels.matmul(a, _in_lines(x), out, 1, False, threads.in_products())
        return torch.from_numpy(out)
    out = np.empty((x.shape[1], len(a)), x.dtype)
    kernels.matmul(x.T, _in_lines(a).T, out, 1, False, threads.in_products())
    return contiguous(torch.from_numpy(out.T)) if by_rows else torch.from_numpy(out.T)


def _complex_matmul(A: Tensor, X: Tensor) -> Tensor:
    """With A = Re + i·Im as it lies in memory, A X = Re·X + Im·(iX) is one real product."""
    if not A.is_complex():
        return from_reals(matmul(A, as_reals(X)), X.dtype)
    unit, stored = (-1j, A.conj()) if A.is_conj() else (1j, A)
    if stored.is_contiguous():
        paired_rows = torch.stack([X, unit * X], dim=1).flatten(0, 1)
        return from_reals(matmul(as_reals(stored), as_reals(paired_rows), by_rows=True), X.dtype)
    parts = from_reals(matmul(as_reals(stored.T).T, as_reals(X)), X.dtype)
    return torch.add(parts[0::2], parts[1::2], alpha=unit)


def add_matmul(total: Tensor, A: Tensor, X: Tensor, factor: float = 1.0) -> Tensor:
    """total += factor · A X, in the type of `total` and X. Neither factor may overlap `total`."""
    if kernels and reads(total, A, X) and not X.is_complex():
        if total.stride(0) == 1:
            kernels.matmul(_array(X).T, _lines(A).T, _array(total).T, factor, True, threads.in_products())
            return total
        if total.stride(1) == 1 and A.dtype == X.dtype:
            kernels.matmul(_array(A), _lines(X), _array(total), factor, True, threads.in_products())
            return total
    return total.add_(matmul(A, X), alpha=factor)


def gram_times(A: Tensor, X: Tensor) -> Tensor:
    """AᴴA X in the type of X. The kernel reads A once."""
    if not (kernels and reads(A, X)) or X.is_complex():
        return matmul(A.mH, matmul(A, X))
    out = np.empty(X.shape[::-1], _FLOATS[X.dtype])
    kernels.gram_times(_array(X).T, _lines(A), out, threads.in_products())
    return torch.from_numpy(out.T)


def gram(A: Tensor, precision: torch.dtype | None = None, shifts: Tensor | None = None) -> Tensor:
    """AᴴA in double precision, accurate to `precision`, which by default is A's own.

    `shifts` (n,) in float64 are taken off the rows of a real A as the kernel packs them. They are rounded as it is.
    """
    if not (kernels and reads(A)):
        return torch_forms.gram(A if shifts is None else A - shifts[:, None])
    if A.is_complex():
        parts = gram(as_reals(A), precision)
        return torch.complex(parts[0::2, 0::2] + parts[1::2, 1::2], parts[0::2, 1::2] - parts[1::2, 0::2])
    out = np.empty((A.shape[1], A.shape[1]))
    are_sums_exact = A.dtype == torch.uint8 and shifts is None
    in_single = is_single(precision or A.dtype) or are_sums_exact
    kernels.gram(_lines(A), None if shifts is None else _vectors(shifts)[0], in_single, out, threads.in_products())
    return torch.from_numpy(out)


def squared_row_norms(A: Tensor, precision: torch.dtype) -> Tensor:
    """In float64, accurate to the real type `precision`."""
    if not (kernels and reads(A)):
        return torch_forms.squared_row_norms(A, precision)
    out = np.empty(A.shape[0])
    kernels.squared_row_norms(_lines(as_reals(A)), is_single(precision), out, threads.in_products())
    return torch.from_numpy(out)


def sketch(S: Bins, A: Tensor, with_norms: bool = False) -> tuple[Tensor, Tensor | None]:
    """S A in the precision of S; and if they are wanted and need no second read, A's `squared_row_norms`."""
    if A.is_complex():
        product, norms = sketch(S, as_reals(A), with_norms)
        return from_reals(product, A.dtype), norms
    if not (kernels and reads(A, S.values)):
        return torch_forms.sketch(S, A), None
    out = np.empty((S.size, A.shape[1]), _FLOATS[S.values.dtype])
    squared = np.empty(A.shape[0]) if with_norms else None
    kernels.sketch(_sketch_arrays(S), _lines(A), out, squared, threads.in_products())
    return torch.from_numpy(out), None if squared is None else torch.from_numpy(squared)


def sketch_entries(total: Tensor, L: Bins | None, M: Bins | None, places: list[Tensor], entries: Tensor) -> None:
    """total += L A Mᵀ in double precision, for A's `entries` at these int64 rows and columns. None is the identity."""
    are_single = all(side.values.dtype == torch.float32 and reads(side.values) for side in (L, M) if side)
    if not (kernels and reads(total, entries) and are_single) or total.is_complex():
        torch_forms.sketch_entries(total, L, M, places, entries)
        return
    left, right = (_sketch_arrays(side) if side else None for side in (L, M))
    rows, columns, values = _vectors(*places, entries)
    kernels.sketch_entries(left, right, rows, columns, values, _array(total))


def _reads_sparse(A: Csr, *others: Tensor) -> bool:
    return reads(A.data, *others) and A.starts.dtype == A.columns.dtype and not A.data.is_complex()


def sparse_times(A: Csr, X: Tensor) -> Tensor:
    """A X, for an X of A's type."""
    if X.numel() == 0:
        return X.new_zeros(len(A.starts) - 1, X.shape[1])
    if X.is_complex():
        real, imaginary = (sparse_times(A._replace(data=part), as_reals(X)) for part in (A.data.real, A.data.imag))
        return from_reals(real, X.dtype) + 1j * from_reals(imaginary, X.dtype)
    if not (kernels and _reads_sparse(A, X)):
        return torch_forms.sparse_times(A, X)
    out = np.empty((len(A.starts) - 1, X.shape[1]), _FLOATS[X.dtype])
    kernels.sparse_times(_vectors(*A), _lines(X), out, threads.in_products())
    return torch.from_numpy(out)


def sparse_sketch(S: Bins, A: Csr, width: int) -> Tensor:
    """S A, for an A of `width` columns in the precision of S."""
    if A.data.is_complex():
        real, imaginary = (sparse_sketch(S, A._replace(data=part), width) for part in (A.data.real, A.data.imag))
        return torch.complex(real, imaginary)
    if not (kernels and _reads_sparse(A, S.values)):
        return torch_forms.sparse_sketch(S, A, width)
    out = np.empty((S.size, width), _FLOATS[A.data.dtype])
    kernels.sparse_sketch(_sketch_arrays(S), _vectors(*A), out)
    return torch.from_numpy(out)


def sparse_transpose(A: Csr, width: int) -> Csr:
    """Aᵀ, for an A of `width` columns."""
    if not (kernels and _reads_sparse(A)) or len(A.starts) > torch.iinfo(A.columns.dtype).max:
        return torch_forms.sparse_transpose(A, width)
    starts, columns, data = arrays = _vectors(*A)
    out = np.empty(width + 1, starts.dtype), np.empty_like(columns), np.empty_like(data)
    kernels.sparse_transpose(arrays, *out)
    return Csr(*map(torch.from_numpy, out))


def cholesky(G: np.ndarray, *, shift: float = 0.0, least_pivot: float = 0.0) -> Cholesky | None:
    """Of G + shift · diag(G). None if a pivot is not above the share `least_pivot` of its diagonal entry."""
    if not kernels or G.dtype != np.float64:
        return torch_forms.cholesky(G, shift, least_pivot)
    R, inverse = np.empty((2, *G.shape))
    magnification = kernels.cholesky(np.ascontiguousarray(G), shift, least_pivot, R, inverse)
    return Cholesky(R, inverse, magnification) if magnification < math.inf else None


def cholesky_qr(
    Z: Tensor, limits: tuple[int, float, float, float], allows_gaps: bool
) -> tuple[Tensor, np.ndarray, np.ndarray] | None:
    """`linalg.basis.cholesky_qr`, which is the torch form. The kernels must read Z, which is real."""
    assert kernels
    columns = _lines(Z)
    n, w = columns.shape
    rows, (R, inverse) = np.empty((w, n), columns.dtype), np.empty((2, w, w))
    is_found = kernels.cholesky_qr(columns, limits, allows_gaps, rows, R, inverse, threads.in_products())
    return (torch.from_numpy(rows.T), R, inverse) if is_found else None


def extend_basis(
    rows: Tensor, Z: Tensor, likely: int, witnesses: Tensor, seen: int, limits: tuple[float, ...]
) -> np.ndarray | None:
    """Fill the last rows from Z, and give its coordinates. None where it takes `GrowingBasis.extend`'s torch form."""
    if not (kernels and reads(Z)) or Z.is_complex():
        return None
    coordinates = np.empty((Z.shape[1], rows.shape[0]))
    arrays = rows.numpy(), _lines(Z), likely, witnesses.numpy(), seen
    return coordinates.T if kernels.extend_basis(*arrays, limits, coordinates, threads.in_products()) else None


def eigenpairs(
    G: Tensor, count: int, vector_count: int | None = None, precision: torch.dtype = torch.float64
) -> tuple[Tensor, Tensor]:
    """The `count` largest eigenvalues of finite Gram matrices (…, n, n), descending, and their vectors as columns.

    Both are in double precision, as G is, and accurate to `precision`. Only the first `vector_count` get a vector.
    """
    vector_count = count if vector_count is None else vector_count
    if kernels and reads(G) and not G.is_complex() and G.numel() and vector_count <= _MOST_OWN_VECTORS:
        *leading, n = G.shape[:-1]
        grams = np.ascontiguousarray(_array(G)).reshape(-1, n, n)
        values, rows = np.empty((len(grams), count)), np.empty((len(grams), vector_count, n))
        if kernels.eigenpairs(grams, is_single(precision), values, rows, threads.in_products()):
            columns = rows.reshape(*leading, vector_count, n).mT
            return torch.from_numpy(np.maximum(values, 0).reshape(*leading, count)), torch.from_numpy(columns)
    found, vectors = torch_forms.eigenpairs(G, count, vector_count)
    return found.clamp_min(0), vectors


def column_sums(X: Tensor, shift: Tensor) -> tuple[Tensor, ...]:
    """For each column, in double precision: the count of entries that are not NaN, Σ (x − shift) and Σ |x − shift|²."""
    if not (kernels and reads(X)) or shift.is_complex() or X.stride(1) != 1:
        return torch_forms.column_sums(X, shift)
    out = np.empty((3, X.shape[1]))
    kernels.column_sums(_array(X), _vectors(shift)[0], out, threads.in_products())
    return tuple(map(torch.from_numpy, out))


def centred(X: Tensor, gaps: Tensor, shift: Tensor, scales: Tensor, dtype: torch.dtype) -> Tensor:
    """(X − shift) · scales, with `gaps` for NaN in X, computed in double precision."""
    if not (kernels and reads(X)) or dtype.is_complex or X.stride(1) != 1:
        return torch_forms.centred(X, gaps, shift, scales, dtype)
    out = np.empty(X.shape, _FLOATS[dtype])
    by_feature: tuple[np.ndarray, np.ndarray, np.ndarray] = _vectors(gaps, shift, scales)
    kernels.centre(_array(X), *by_feature, out, threads.in_products())
    return torch.from_numpy(out)


def captured_energy(
    S: Bins, A: Tensor, like: Tensor, rank: int, limits: tuple[float, ...], with_slope: bool
) -> tuple[float, Tensor | None] | None:
    """The sum of `sketch.loss.ritz`'s values in float32, and its slope. None where it takes that, its torch form."""
    if not (kernels and reads(A, like)) or A.is_complex() or S.size > A.shape[1]:
        return None
    arrays = _sketch_arrays(S._replace(values=S.values.float()))
    slope = np.empty(len(S.values), np.float32) if with_slope else None
    captured = kernels.captured_energy(arrays, S.size, _lines(A), _lines(like), min(rank, S.size), limits, slope)
    return None if math.isnan(captured) else (captured, None if slope is None else torch.from_numpy(slope))


def score_rows(grams: np.ndarray, bin_energies: np.ndarray, rows: np.ndarray, rank: int, ridge: float) -> np.ndarray:
    """(T, b, 2m + 1): what each candidate for a row captures less than a bin of its own would, and last that energy.

    The candidates are bins 0 to m − 1 with the value +1, then with −1.

    Args:
        grams: (T, 2, s, s), the Gram matrices, plain and through AᵀA, of the m bins and some rows.
        bin_energies: (T, m).
        rows: (T, b), the rows' indices in `grams`; −1 where a matrix has no say, which gives zeros.
        rank: k.
        ridge: added to the plain matrix's diagonal, as a share of the energies that were summed there.
    """
    if not kernels:
        return torch_forms.score_rows(grams, bin_energies, rows, rank, ridge)
    out = np.empty((*rows.shape, 2 * bin_energies.shape[1] + 1))
    kernels.score_rows(grams, bin_energies, np.ascontiguousarray(rows), rank, ridge, out, threads.in_products())
    return out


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
) -> np.ndarray:
    """Give each entry of b rows in turn the bin and value that refinement's model likes best, in place.

    Args:
        P: (T, k, m), the model's weights for T matrices.
        W: (T, m, m), PᵀP.
        products: (T, b, k + b), the rows' residuals times Eᵀ, which is kept up to date, and times each other.
        order: (b,), the rows' turns.
        starts: (b + 1,), at which each row's entries begin in `positions` and `values`.
        damping: added to each row's curvature, as a share of it.
        max_value: which no value grows beyond.

    Returns:
        (T, b, k): P times the change in each row's column of S.
    """
    changes = np.empty((len(P), len(order), P.shape[1]), P.dtype)
    move = kernels.move_rows if kernels else torch_forms.move_rows
    move(P, W, products, order, starts, positions, values, damping, max_value, changes)
    return changes


def advance_dense_rows(
    blocks: list[Tensor], factors: list[float], images: Tensor, bases: Tensor, changes: Tensor, state: Tensor
) -> Tensor:
    """A step of refinement's model for T matrices, each `factor` times its block of the next b rows, in float32.

    Args:
        images, bases: (T, b, m) and (T, m, d), whose product is the rows' part in row(SA).
        changes: (T, b', k), of the rows that are open.
        state: (T, ·, d), with E's k rows and then the open rows' residuals. Both are brought up to date.

    Returns:
        (T, b, k + b): the new residuals times Eᵀ, and times each other.
    """
    if not (kernels and reads(state, *blocks)):
        return torch_forms.advance_dense_rows(blocks, factors, images, bases, changes, state)
    count, b, _ = images.shape
    out = np.empty((count, b, changes.shape[2] + b), np.float32)
    for arguments in zip(map(_lines, blocks), factors, *map(_array, (images, bases, changes, state)), out, strict=True):
        kernels.advance_dense_rows(*arguments)
    return torch.from_numpy(out)


def advance_sparse_rows(
    A: Csr, images: Tensor, E: Tensor, F: Tensor, closed: int, changes: Tensor, opened: int, out: Tensor
) -> None:
    """A step of `placement.quadratic.SparseModel`, whose base class is the torch form. The kernels must read A.

    It takes in the `changes` (b', k) of the rows from `closed` on, and fills `out` (b, k + b) from row `opened` on.
    """
    assert kernels
    model = _array(images), _array(E), _array(F)
    kernels.advance_sparse_rows(_vectors(*A), *model, closed, _array(changes), opened, _array(out))


def kmeans(points: np.ndarray, clusters: int, seed: int) -> np.ndarray:
    """Labels by scikit-learn's default method, which for few coordinates the kernel runs in a fraction of its time."""
    if not kernels:
        return torch_forms.scikit_learn_kmeans(points, clusters, seed)
    points = np.ascontiguousarray(points)
    draws = np.random.default_rng([seed, *b"kmeans"]).random((clusters, 2 + int(math.log(clusters))))
    squared_rounding = points.shape[1] * (_NOISE_ROUNDINGS * np.finfo(points.dtype).eps) ** 2
    noise = np.einsum("ij,ij->i", points, points) * squared_rounding
    labels = np.empty(len(points), np.int64)
    kernels.kmeans(points, draws, noise, _SETTLED * float(points.var(axis=0).mean()), labels)
    return labels
