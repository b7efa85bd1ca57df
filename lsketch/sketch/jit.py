"""Compiling CPU kernels with Numba and running them on as many threads as torch uses."""

import threading
from collections.abc import Callable, Hashable
from typing import Any

import numba

from lsketch import threads
from lsketch.sketch.pace import Pace

# Sums may be reordered, which vectorises them. NaN and infinity still propagate: the solvers rely on it.
_FASTMATH = {"reassoc", "contract", "nsz"}
_PACE = Pace()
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
    """The number of parts to split work into."""
    return min(threads.in_products(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def run(one_part: Any, all_parts: Any, parts: int, *arguments: Any, job: Hashable = None) -> None:
    """Call `one_part(part, parts, *arguments)` for each part, or `all_parts(parts, *arguments)` on as many threads.

    `job` stands for the amount of work, by default the first argument's shape and type.
    """
    if parts == 1:
        one_part(0, 1, *arguments)
        return

    def alone() -> None:
        for part in range(parts):
            one_part(part, parts, *arguments)

    def together() -> None:
        with _POOL, threads.alone():  # starting Numba's pool resets the OpenMP thread count that torch shares
            if (callers := numba.get_num_threads()) == parts:
                return all_parts(parts, *arguments)
            numba.set_num_threads(parts)
            try:
                return all_parts(parts, *arguments)
            finally:
                numba.set_num_threads(callers)

    _PACE.run((id(one_part), job or (arguments[0].shape, arguments[0].itemsize)), alone, together)
