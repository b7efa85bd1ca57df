"""A batch taken as a whole: with its leading axes as one, as one tensor, or as autograd is to see it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsketch.matrices.convert import as_matrix
from lsketch.matrices.foreign import checked, declarations, in_memory
from lsketch.matrices.matrix import Dense
from lsketch.matrices.missing import Fill


def flattened(A: Any) -> tuple[Any, tuple[int, ...] | None]:
    """A with at most one leading axis, and the leading axes that it had, if there were more."""
    if isinstance(A, list | tuple) and _depth(A) > 3:
        A = torch.stack(A) if isinstance(A[0], Tensor) else in_memory(A, "The batch")
    shape = tuple(getattr(A, "shape", ()))
    if len(shape) <= 3:
        return A, None
    if (isinstance(A, np.ndarray) and A.flags.c_contiguous) or (isinstance(A, Tensor) and A.layout == torch.strided):
        return A.reshape(math.prod(shape[:-2]), *shape[-2:]), shape[:-2]
    return _AlongLeadingAxes(checked(A, "The batch")), shape[:-2]


def _depth(A: Any) -> int:
    return 1 + _depth(A[0]) if isinstance(A, list | tuple) and A else len(getattr(A, "shape", ()))


class _AlongLeadingAxes(Sequence[Any]):
    def __init__(self, source: Any) -> None:
        self._source = source
        self._attributes = declarations(source)

    def __len__(self) -> int:
        return math.prod(self._source.shape[:-2])

    def __getitem__(self, index: Any) -> Any:
        place = tuple(map(int, np.unravel_index(index, self._source.shape[:-2])))
        return in_memory(self._source[place], f"Matrix {index}", self._attributes)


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
        return A.layout == torch.strided
    return type(A) in (np.ndarray, np.memmap) and A.dtype != object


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
