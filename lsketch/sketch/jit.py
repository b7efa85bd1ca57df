"""Compiling CPU kernels with Numba and running them on as many threads as torch uses."""

import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

# Sums may be reordered, which vectorises them. NaN and infinity still propagate: the solvers rely on it.
_FASTMATH = {"reassoc", "contract", "nsz"}
_FIRST_PROCESS = os.getpid()
_POOL = threading.Lock()  # Numba's fallback pool aborts the process when two threads enter it


def kernel(function: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile `function` on its first call, and keep the machine code on disk where that is possible."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy", "parallel": parallel}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to write to
        return numba.njit(**options)(function)


def threaded_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that calls a kernel once per part in a `numba.prange`."""
    return kernel(function, parallel=True)


def thread_count() -> int:
    """The number of parts to split work into. A forked child cannot use its parent's OpenMP pool."""
    if os.getpid() != _FIRST_PROCESS:
        return 1
    return min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def run(one_part: Any, all_parts: Any, parts: int, *arguments: Any) -> None:
    """Call `one_part(0, 1, *arguments)` for a single part, else `all_parts(parts, *arguments)` on `parts` threads."""
    if parts == 1:
        one_part(0, 1, *arguments)
        return
    with _POOL:
        threads, callers = torch.get_num_threads(), numba.get_num_threads()
        # Starting Numba's pool resets the OpenMP thread count that it shares with torch.
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
        if callers == parts:
            all_parts(parts, *arguments)
            return
        numba.set_num_threads(parts)
        try:
            all_parts(parts, *arguments)
        finally:
            numba.set_num_threads(callers)
