"""Taking matrices and stacks as users hold them (NumPy, SciPy, torch) without changing or needlessly copying them."""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch import threads
from lsketch.errors import InputError
from lsketch.operators.foreign import checked, in_memory, read_part, refuse_unreadable
from lsketch.operators.foreign import is_scipy_sparse as is_scipy_sparse
from lsketch.operators.indices import canonical, coalesced, has_ascending_columns
from lsketch.operators.matrix import SHORT_INTEGERS, Dense, Matrix, Sparse
from lsketch.operators.missing import HOW_TO_FILL, Fill, count_missing, filled
from lsketch.operators.operator import Operator, ScipyOperator
from lsketch.precision import in_precision, returned_to, with_float64

_NEEDS_FLOAT64 = (torch.float64, torch.complex128, torch.int32, torch.int64, torch.uint32, torch.uint64)


def as_matrix(A: Any, name: str = "The matrix", fill: Fill = None) -> Matrix:
    """Wrap one 2-D array. Its products are in single precision if that holds its type, and else in double."""
    if isinstance(A, Dense | Sparse):
        return A
    refuse_unreadable(A, name)
    A = in_memory(A, name) if len(getattr(A, "shape", ())) <= 2 else A
    if len(A.shape) != 2 or 0 in A.shape:
        fix = " Reshape a stack to (N, n, d), such as A.reshape(-1, *A.shape[-2:])." if len(A.shape) > 3 else ""
        raise InputError(
            f"{name} has shape {tuple(A.shape)}, but a matrix needs two dimensions, neither of them 0.{fix}"
        )
    A = filled(with_float64(A), fill, name)[0]
    if isinstance(A, np.ndarray) and type(A) is not np.ndarray:
        if np.ma.is_masked(A):
            raise InputError(f"{name} has {count_missing(A):,} masked entries. {HOW_TO_FILL}")
        A = np.asarray(A)
    if isinstance(A, Tensor):
        with threads.together():
            return _from_torch(A.detach(), name)
    if isinstance(A, np.ndarray):
        dtype = A.dtype if A.dtype in (np.uint8, np.int16, np.uint16) else _float_type(A.dtype, name)
        if not (A.dtype == dtype and A.flags.aligned and A.flags.forc and min(A.strides) > 0):
            A = np.array(A, dtype=dtype, order="F" if A.flags.f_contiguous else "C")
        return Dense(_share(A))
    dtype = _float_type(A.dtype, name)
    csr = canonical(A)
    index_type = np.int32 if csr.indices.dtype == csr.indptr.dtype == np.int32 else np.int64
    parts = (
        csr.indptr.astype(index_type, copy=False),
        csr.indices[: csr.nnz].astype(index_type, copy=False),
        csr.data[: csr.nnz].astype(dtype, copy=False),
    )
    starts, columns, data = (_share(np.ascontiguousarray(part)) for part in parts)
    return Sparse(starts, columns, data, A.shape[1])


def as_entries(A: Any, name: str) -> tuple[Tensor, Tensor, Tensor] | None:
    """The rows, columns and values that a checked sparse matrix stores, unsorted and unsummed. None if it is dense."""
    if is_scipy_sparse(A):
        coo = A.tocoo(copy=False)
        parts = coo.row, coo.col, coo.data.astype(_float_type(A.dtype, name), copy=False)
        rows, columns, values = (_share(np.ascontiguousarray(part)) for part in parts)
        return rows.long(), columns.long(), values
    if not isinstance(A, Tensor) or A.layout == torch.strided:
        return None
    A = with_float64(A.detach())
    if A.layout == torch.sparse_coo and not A.dense_dim():
        return A._indices()[0], A._indices()[1], A._values().to(solved_type(A.dtype))
    matrix = _from_torch(A, name)
    assert isinstance(matrix, Sparse)
    return matrix.entry_rows().long(), matrix.columns.long(), matrix.data


def like(result: Tensor, original: Any) -> Any:
    """`result` as a tensor if the user gave torch, else as a NumPy array."""
    if isinstance(original, Tensor):
        return returned_to(original.device, result)
    return result if isinstance(original, Dense | Sparse) else result.cpu().resolve_conj().numpy()


def finite_peak(A: Operator, name: str = "The matrix") -> float:
    """A's largest magnitude, or an error if it is not finite."""
    peak = A.peak()
    if math.isfinite(peak):
        return peak
    if not isinstance(A, Dense | Sparse):
        raise InputError(f"{name} gives NaN or infinity in its products. Mend the operator.")
    count = count_missing(A.source if isinstance(A, Dense) else A.data)
    cause = f"{count:,} entries are missing. {HOW_TO_FILL}" if count else "Replace the infinite entries."
    raise InputError(f"{name} contains NaN or infinity{': ' if count else '. '}{cause}")


def _float_type(dtype: np.dtype, name: str) -> type:
    if dtype.kind not in "biufc":
        raise InputError(f"{name} has dtype {dtype}; it must hold numbers (float, complex, integer or boolean).")
    if dtype.kind == "c":
        return np.complex64 if dtype.itemsize == 8 else np.complex128
    return np.float32 if np.result_type(dtype, np.float32) == np.float32 else np.float64


def solved_type(dtype: torch.dtype) -> torch.dtype:
    """That of the factors of a tensor."""
    return in_precision(dtype, torch.float64 if dtype in _NEEDS_FLOAT64 else torch.float32)


def as_operator(A: Any, name: str) -> ScipyOperator:
    if 0 in A.shape:
        raise InputError(f"{name} has shape {tuple(A.shape)}, but a matrix needs two dimensions, neither of them 0.")
    return ScipyOperator(A, getattr(torch, _float_type(np.dtype(A.dtype), name).__name__))


def _share(array: np.ndarray) -> Tensor:
    """A tensor on the array's own memory. torch warns about read-only memory, which lsketch never writes to."""
    if not array.flags.writeable:
        interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array)


def _from_torch(A: Tensor, name: str) -> Matrix:
    dtype = solved_type(A.dtype)
    if A.layout == torch.strided:
        stays = A.dtype in SHORT_INTEGERS and (A.is_cpu or A.dtype != torch.uint16)
        A = A.resolve_neg() if stays else A.resolve_neg().to(dtype)
        return Dense(A if A.T.is_contiguous() else A.contiguous())
    if A.layout == torch.sparse_csr and has_ascending_columns(A):
        return Sparse(A.crow_indices(), A.col_indices(), A.values().to(dtype), A.shape[1])
    coo = coalesced(A.to(dtype))
    if coo.dense_dim():
        raise InputError(f"{name} is a hybrid sparse tensor. Make both of its dimensions sparse, or both dense.")
    rows, columns = coo.indices()
    return Sparse.from_sorted(rows.contiguous(), columns.contiguous(), coo.values(), (A.shape[0], A.shape[1]))


def flattened(A: Any) -> tuple[Any, tuple[int, ...] | None]:
    """A with at most one leading axis, and the leading axes that it had, if there were more."""
    if isinstance(A, list | tuple) and _depth(A) > 3:
        parts = [_as_stack(part) for part in A]
        if len({leading for _, leading in parts}) > 1:
            raise InputError("The batch is ragged: its parts hold different numbers of matrices. Give one flat list.")
        return [stack[at] for stack, leading in parts for at in range(math.prod(leading))], (len(A), *parts[0][1])
    shape = tuple(getattr(A, "shape", ()))
    if len(shape) <= 3:
        return A, None
    if (isinstance(A, np.ndarray) and A.flags.c_contiguous) or (isinstance(A, Tensor) and A.layout == torch.strided):
        return A.reshape(math.prod(shape[:-2]), *shape[-2:]), shape[:-2]
    return _AlongLeadingAxes(checked(A, "The batch")), shape[:-2]


def _as_stack(A: Any) -> tuple[Any, tuple[int, ...]]:
    stack, leading = flattened(A)
    return stack, leading or (A.shape[0] if hasattr(A, "shape") else len(A),)


def _depth(A: Any) -> int:
    return 1 + _depth(A[0]) if isinstance(A, list | tuple) and A else len(getattr(A, "shape", ()))


class _AlongLeadingAxes(Sequence[Any]):
    def __init__(self, source: Any) -> None:
        self._source = source

    def __len__(self) -> int:
        return math.prod(self._source.shape[:-2])

    def __getitem__(self, index: Any) -> Any:
        place = tuple(map(int, np.unravel_index(index, self._source.shape[:-2])))
        return read_part(self._source, place, f"Matrix {index}")


def dense_stack(items: Any, is_wanted: Callable[[tuple[int, ...]], bool]) -> Tensor | None:
    """Plain dense matrices of one type, whose shape is wanted, as one tensor (N, n, d). None for all others."""
    if isinstance(items, list | tuple):
        if not all(map(_is_plain, items)) or len({(type(A), A.dtype, A.shape, A.device) for A in items}) > 1:
            return None
        if len(items[0].shape) != 2 or not is_wanted(items[0].shape):
            return None
        join: Any = torch.stack if isinstance(items[0], Tensor) else np.stack
        return dense_stack(join(items), is_wanted)
    if not _is_plain(items) or len(items.shape) != 3 or 0 in items.shape or not is_wanted(items.shape):
        return None
    rows = as_matrix(items.reshape(-1, items.shape[2]), "The input")
    assert isinstance(rows, Dense)
    return rows.source.reshape(items.shape)


def _is_plain(A: Any) -> bool:
    if isinstance(A, Tensor):
        return A.layout == torch.strided and not isinstance(A, torch.masked.MaskedTensor)
    return type(A) in (np.ndarray, np.memmap) and A.dtype != object


def require_trackable(A: Any) -> None:
    """Refuse the kinds of derivative that would otherwise be lost in silence, or fail obscurely."""
    leaves = _leaves(A)
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
    for tensor in tensors:
        refuse_unreadable(tensor, "The input")
        if torch._C._functorch.is_functorch_wrapped_tensor(tensor) or _has_tangent(tensor):
            raise InputError("svd works with backward and autograd.grad, not with torch.func or forward-mode AD.")
    tracked = [tensor for tensor in tensors if tensor.requires_grad and torch.is_grad_enabled()]
    if any(tensor.layout != torch.strided and tensor.ndim > 2 for tensor in tracked):
        raise InputError("A batch in one sparse tensor has no gradient here. Give a list of its matrices.")
    if tracked and len(tensors) < len(leaves):
        raise InputError("The batch mixes tensors that require a gradient with other arrays. Make them all tensors.")


def _leaves(A: Any) -> list[Any]:
    return [leaf for part in A for leaf in _leaves(part)] if isinstance(A, list | tuple) and _depth(A) > 2 else [A]


def _has_tangent(A: Tensor) -> bool:
    return A.layout == torch.strided and torch.autograd.forward_ad.unpack_dual(A).tangent is not None


def as_tracked(A: Tensor, dtype: torch.dtype, fill: Fill) -> Tensor:
    """The dense or COO tensor that was decomposed, as a differentiable function of A."""
    if A.layout == torch.strided:
        return _filled(A.to(dtype), fill, math.prod(A.shape[-2:]), (-2, -1))
    A = A.to_sparse_coo().coalesce().to(dtype)
    if fill is None:
        return A
    entries = _filled(A.values(), fill, math.prod(A.shape), (0,))
    return torch.sparse_coo_tensor(A.indices(), entries, A.shape, check_invariants=False).coalesce()


def _filled(entries: Tensor, fill: Fill, size: int, axes: tuple[int, ...]) -> Tensor:
    if fill is None:
        return entries
    gaps = entries.isnan()
    if fill != "mean":
        return entries.masked_fill(gaps, fill)
    known = entries.masked_fill(gaps, 0)
    return known + gaps * known.sum(dim=axes, keepdim=True) / (size - gaps.sum(dim=axes, keepdim=True))
