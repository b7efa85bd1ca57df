"""Tensors saved by `torch.save`, loaded without running any code."""

import pickle
from pathlib import Path
from typing import Any

import scipy.sparse
import torch

from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.failures import check_shape, reading
from lsketch.formats.variables import check_numeric, checked_csr, choose_variable
from lsketch.operators.foreign import refuse_unreadable
from lsketch.operators.indices import check_indices, coalesced


def read_pt(path: Path, variable: str | None) -> tuple[Any, str | None]:
    """The file's tensor, or one from its dict of tensors and its name, as a NumPy array or a CSR matrix."""
    chosen = None
    fix = "Save one tensor (torch.stack joins a list), or a dict of tensors."
    with reading(path, "a torch file"), ignoring_warnings():
        try:
            with torch.sparse.check_sparse_tensor_invariants():
                saved = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise InputError(f"{path} is damaged or holds Python objects, which are never loaded. {fix}") from error
        if isinstance(saved, dict):
            saved = {str(name): value for name, value in saved.items()}
            shapes = {name: tuple(value.shape) if torch.is_tensor(value) else None for name, value in saved.items()}
            saved = saved[chosen := choose_variable(path, shapes, variable)]
        if not torch.is_tensor(saved):
            raise InputError(f"{path} holds a {type(saved).__name__}, not a tensor. {fix}")

        refuse_unreadable(saved, str(path))
        tensor = saved.detach()
        if tensor.layout == torch.strided:
            check_shape(path, tensor.shape)
            array = _to_numpy(tensor)
            check_numeric(path, array.dtype)
            return array, chosen
        check_shape(path, tensor.shape, 0)
        check_indices(tensor, str(path))
        tensor = coalesced(tensor)
        entries = (_to_numpy(tensor.values()), tuple(tensor.indices().numpy()))
        return checked_csr(path, scipy.sparse.coo_array(entries, shape=tuple(tensor.shape))), chosen


def _to_numpy(tensor: torch.Tensor) -> Any:
    """NumPy lacks bfloat16 and SciPy's sparse matrices lack float16, so short floats become float32."""
    if tensor.dtype == torch.complex32:
        tensor = tensor.to(torch.complex64)
    return (tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor).numpy(force=True)
