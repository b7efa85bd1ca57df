"""A batch taken as a whole: with its leading axes as one, as one tensor, or as autograd is to see it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch.errors import InputError
from lsketch.operators.convert import as_matrix
from lsketch.operators.foreign import checked, read_part
from lsketch.operators.matrix import Dense
from lsketch.operators.missing import Fill
from lsketch.operators.wrapped import refuse_unreadable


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
