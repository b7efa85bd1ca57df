"""Single and double precision, real and complex, on any device and whatever the caller has told torch to round."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from lsketch.errors import InputError

HALVES = (torch.float16, torch.bfloat16)
_LOWERED = ("tf32", "bf16")
# From torch 2.9 on, cuBLAS and oneDNN each have a setting of their own, beside the overall one.
_BACKENDS = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul] if torch.__version__ >= "2.9" else []  # type: ignore[attr-defined]


class _MatmulPrecision:
    """torch's float32 matmul precision, which belongs to the process: it stays full until the last thread leaves."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders: list[int] = []  # a thread's identity for each block that it is in
        self.callers_settings: tuple[str, list[str]] | None = None

    def __enter__(self) -> None:
        with self.lock:
            if _is_lowered():
                self.callers_settings = _raise_precision()
            self.holders.append(threading.get_ident())

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.holders.remove(threading.get_ident())
            self._restore_if_free()

    def after_fork(self) -> None:
        """Forget the parent's other threads, which a child lacks."""
        self.lock = threading.Lock()
        self.holders = [holder for holder in self.holders if holder == threading.get_ident()]
        self._restore_if_free()

    def _restore_if_free(self) -> None:
        if self.callers_settings and not self.holders:
            if not _is_lowered():  # or else the caller has chosen anew in the meantime
                _set_precision(*self.callers_settings)
            self.callers_settings = None


def _is_lowered() -> bool:
    if _BACKENDS:
        return any(backend.fp32_precision in _LOWERED for backend in _BACKENDS)
    return torch.get_float32_matmul_precision() != "highest"


def _raise_precision() -> tuple[str, list[str]]:
    """Set full precision, and return the overall setting and each backend's as they were."""
    of_backends = [backend.fp32_precision for backend in _BACKENDS]
    for backend in _BACKENDS:
        backend.fp32_precision = "ieee"  # torch refuses to tell the overall setting while a backend's is lower
    overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return overall, of_backends


def _set_precision(overall: str, of_backends: list[str]) -> None:
    torch.set_float32_matmul_precision(overall)
    for backend, precision in zip(_BACKENDS, of_backends, strict=True):
        backend.fp32_precision = "none"  # a precision that came from torch.backends.fp32_precision still follows it
        if backend.fp32_precision != precision:
            backend.fp32_precision = precision


_matmul_precision = _MatmulPrecision()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_matmul_precision.after_fork)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off what would round the inputs of products in this block: autocast on the device, TF32 and bfloat16."""
    autocasts = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    with _matmul_precision, torch.autocast(device.type, enabled=False) if autocasts else contextlib.nullcontext():
        yield


def is_single(dtype: torch.dtype) -> bool:
    return dtype in (torch.float32, torch.complex64)


def single_of(dtype: torch.dtype) -> torch.dtype:
    return torch.complex64 if dtype.is_complex else torch.float32


def double_of(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype.is_complex else torch.float64


def in_precision(entries: torch.dtype, precision: torch.dtype) -> torch.dtype:
    """`precision`, or its complex counterpart for complex entries."""
    return precision.to_complex() if entries.is_complex else precision


def widened(X: Tensor) -> Tensor:
    return X.to(double_of(X.dtype))


def squares(X: Tensor) -> Tensor:
    """|X|², entry by entry."""
    return X.real.square() + X.imag.square() if X.is_complex() else X.square()


def as_reals(X: Tensor) -> Tensor:
    """A complex (n, d) matrix as (n, 2d) real and imaginary parts, which is no copy if it is stored by rows."""
    return torch.view_as_real(X.resolve_conj().contiguous()).flatten(1) if X.is_complex() else X


def from_reals(X: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse of `as_reals`, for a matrix that had this dtype."""
    if not dtype.is_complex:
        return X
    return torch.view_as_complex(X.unflatten(1, (X.shape[1] // 2, 2)).contiguous())


def rescaled(values: Tensor, factor: float, dtype: torch.dtype) -> Tensor:
    """values · factor as `dtype`, also where the values or the factor alone are beyond float32's range."""
    if dtype == values.dtype and 1e-30 < factor < 1e30:
        return values * factor
    return (widened(values) * factor).to(dtype)


@functools.cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def with_float64(A: Any) -> Any:
    """A itself, or its copy on the CPU if it is a tensor on such a device."""
    return A.cpu() if isinstance(A, Tensor) and not has_float64(A.device) else A


def returned_to(device: torch.device, result: Tensor) -> Tensor:
    """The result for input that came from `device`."""
    if has_float64(device):
        return result
    is_double = result.dtype in (torch.float64, torch.complex128)
    return (result.to(single_of(result.dtype)) if is_double else result).to(device)


def collective_device(group: Any, own: torch.device | None = None) -> torch.device:
    """Choose the CPU if the group's backend takes it, and else this process's card.

    The kind depends on the group alone, so that all processes use one backend, wherever their data lies.
    """
    distributed = torch.distributed
    if not (distributed.is_available() and distributed.is_initialized()):
        raise InputError("all_reduce needs a process group. Call torch.distributed.init_process_group first.")
    kinds = [pair.partition(":")[0] for pair in distributed.get_backend_config(group).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    if own is not None and own.type in kinds:
        return own
    group = group or distributed.group.WORLD
    return group.bound_device_id or torch.empty(0, device=kinds[0]).device
