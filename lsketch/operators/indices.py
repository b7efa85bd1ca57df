"""Checking a sparse matrix's indices, which every kernel trusts.

SciPy's constructors check coordinates and diagonals. Compressed forms are checked here: SciPy's `check_format` passes
pointers that return to 0, and torch's check refuses unsorted columns and is switched for all threads at once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.precision import widened

# A diagonal may lie outside the matrix, but SciPy adds its offset to the matrix's sides in 32 bits.
_FARTHEST_DIAGONAL = 1 << 30


def check_indices(A: Any, name: str) -> None:
    """Refuse a SciPy sparse matrix or a tensor whose indices lead outside its shape or its stored values."""
    try:
        if isinstance(A, Tensor):
            _check_torch(A)
        else:
            _check_scipy(A)
    except (ValueError, TypeError, OverflowError) as fault:
        raise InputError(
            f"{name} is not a valid sparse matrix of shape {tuple(A.shape)}: {str(fault).rstrip('.')}. "
            "Build it again from indices that count from 0, with a shape that holds them all."
        ) from None


def coalesced(A: Tensor) -> Tensor:
    """A checked sparse tensor as sorted COO without duplicates. torch's own flag for that is only a claim."""
    coo = A.to_sparse_coo()
    parts = coo._indices(), widened(coo._values()), coo.shape  # many duplicates would drift, or wrap around
    summed = torch.sparse_coo_tensor(*parts, device=coo.device, check_invariants=False).coalesce()
    return summed.to(A.dtype) if A.is_floating_point() or A.is_complex() else summed


def canonical(A: Any) -> Any:
    """A checked SciPy matrix as sorted CSR without duplicates, which are summed in the widest type that there is."""
    if getattr(A, "has_canonical_format", A.format in ("dia", "lil", "dok")):
        return A.tocsr()
    csr = A.tocsr(copy=True)
    csr.sum_duplicates()
    if csr.nnz == A.nnz or A.dtype == bool:
        return csr
    coo = A.tocoo()
    wide = type(coo)((coo.data.astype(np.result_type(A.dtype, np.longdouble)), coo.coords), coo.shape)
    return wide.tocsr().astype(np.result_type(A.dtype, np.float32))


def has_ascending_columns(csr: Tensor) -> bool:
    """Whether each row of a checked CSR tensor lists its columns in order, and none twice."""
    columns = csr.col_indices()
    in_order = torch.ones(len(columns) + 1, dtype=torch.bool, device=columns.device)
    in_order[1:-1] = columns[1:] > columns[:-1]
    return bool(in_order.index_fill_(0, csr.crow_indices().long(), True).all())


def _check_scipy(A: Any) -> None:
    if A.format == "coo":
        type(A)((A.data, A.coords), A.shape)
    elif A.format == "dok":
        A.tocoo()
    elif A.format == "lil":
        _require(len(A.rows) == A.shape[0], "it has not one list for each row")
        _require(list(map(len, A.rows)) == list(map(len, A.data)), "it has not one index for each value")
        _check_scipy(A.tocsr())
    elif A.format == "dia":
        _require(A.data.ndim == 2, "its values have the wrong number of axes")
        type(A)((A.data, A.offsets), A.shape)
        farthest = max(_FARTHEST_DIAGONAL, *A.shape)
        _check_range(A.offsets, -farthest, farthest, "offsets")
    else:
        _require(A.data.ndim == (3 if A.format == "bsr" else 1), "its values have the wrong number of axes")
        _require(A.indptr.ndim == 1 and A.indices.shape == A.data.shape[:1], "it has not one index for each value")
        grid = _block_grid((1, *A.shape)[-2:], A.data.shape[1:] or (1, 1))
        _check_compressed(A.indptr, A.indices, grid, by_rows=A.format != "csc")


def _check_torch(A: Tensor) -> None:
    if A.layout == torch.strided:
        return
    if A.layout == torch.sparse_coo:
        for axis, indices in enumerate(A._indices()):  # torch itself has matched their number to the values'
            _check_range(indices, 0, A.shape[axis], f"indices on axis {axis}")
        return
    by_rows = A.layout in (torch.sparse_csr, torch.sparse_bsr)
    pointers = A.crow_indices() if by_rows else A.ccol_indices()
    indices = A.col_indices() if by_rows else A.row_indices()
    values = A.detach().values()
    batch = tuple(pointers.shape[:-1])
    sides = A.shape[len(batch) : len(batch) + 2]
    blocked = A.layout in (torch.sparse_bsr, torch.sparse_bsc)
    block = values.shape[indices.ndim : indices.ndim + 2] if blocked else ()
    dense = A.shape[len(batch) + 2 :]
    _require(pointers.ndim == indices.ndim > 0 and len(sides) == 2, "its index arrays have the wrong number of axes")
    _require(batch == indices.shape[:-1] == A.shape[: len(batch)], "its index arrays are for another batch")
    _require(values.shape == (*indices.shape, *block, *dense), "it has not one index for each value")
    _require(pointers.dtype == indices.dtype, "its pointers and its indices have different types")
    _require(indices.dtype in (torch.int32, torch.int64), "its indices are not integers of 32 or 64 bits")
    _check_compressed(pointers, indices, _block_grid(sides, block if blocked else (1, 1)), by_rows)


def _block_grid(shape: Sequence[int], block: Sequence[int]) -> tuple[int, int]:
    tiles = len(block) == 2 and min(block) > 0 and shape[0] % block[0] == shape[1] % block[1] == 0
    _require(tiles, f"blocks of shape {tuple(block)} do not tile it")
    return shape[0] // block[0], shape[1] // block[1]


def _check_compressed(pointers: Any, indices: Any, grid: tuple[int, int], by_rows: bool) -> None:
    line, across = ("row", "column") if by_rows else ("column", "row")
    lines, width = grid if by_rows else grid[::-1]
    stored = indices.shape[-1]
    _require(pointers.shape[-1] == lines + 1, f"it has {pointers.shape[-1]} {line} pointers, and needs {lines + 1}")
    _check_range(pointers, 0, stored + 1, f"{line} pointers")
    _require(not pointers[..., 0].any(), f"its {line} pointers do not start at 0")
    _require(not (pointers[..., 1:] < pointers[..., :-1]).any(), f"its {line} pointers decrease")
    if isinstance(indices, Tensor):
        _require(not (pointers[..., -1] != stored).any(), f"its {line} pointers do not cover its {stored} values")
    else:
        indices = indices[: pointers[-1]]  # SciPy allows spare room at the end
    _check_range(indices, 0, width, f"{across} indices")


def _check_range(indices: np.ndarray | Tensor, start: int, stop: int, what: str) -> None:
    if 0 in indices.shape:
        return
    if isinstance(indices, Tensor):
        low, high = torch.stack(torch.aminmax(indices)).tolist()
    else:
        _require(indices.dtype.kind in "iu", f"its {what} are not integers")
        low, high = int(indices.min()), int(indices.max())
    _require(start <= low and high < stop, f"its {what} range from {low} to {high}, outside [{start}, {stop})")


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise ValueError(fault)
