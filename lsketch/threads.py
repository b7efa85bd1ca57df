"""Where lsketch's threads work: on whole matrices, or in a few large products, and never in small operations.

OpenMP's threads wait for each other by spinning, so on a busy machine every small operation can cost a time slice.
lsketch therefore runs torch on the calling thread. That setting is the thread's own, and is put back afterwards.
"""

import contextlib
import ctypes
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADED_WORK = 1 << 23
_SOFT_PAUSE = 1  # OpenMP's omp_pause_soft


class _Local(threading.local):
    allowed: int | None = None  # the caller's thread count, while torch's own is set to 1


class _Process:
    turn = threading.RLock()
    is_forked = False
    has_pool = False  # whether lsketch may have started OpenMP's threads


_local = _Local()


def allowed() -> int:
    """The threads that the caller lets lsketch use."""
    return _local.allowed or torch.get_num_threads()


def in_products() -> int:
    """The threads of one product. A forked child is one of several workers, and gets one."""
    count = 1 if _Process.is_forked else allowed()
    _Process.has_pool |= count > 1
    return count


def _before_fork() -> None:
    """A child would wait for ever for this thread's OpenMP pool, also in its own Numba code. The parent starts anew."""
    if _Process.has_pool:
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(torch._C.__file__).omp_pause_resource_all(_SOFT_PAUSE)


def _after_fork() -> None:
    """Not every OpenMP library can end its pool, so torch gets one thread, as in a DataLoader's worker."""
    _Process.turn = threading.RLock()
    _Process.is_forked = True
    if _Process.has_pool:
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)


@contextlib.contextmanager
def in_turn() -> Iterator[None]:
    """For scikit-learn, which swaps the process's warning filters and thread limits, and has a pool of its own."""
    from threadpoolctl import threadpool_limits

    with _Process.turn, threadpool_limits(1) if _Process.is_forked else contextlib.nullcontext():
        yield


@functools.cache
def _setters() -> tuple[Any, Any]:
    """OpenMP's and MKL's own per-thread setters: `torch.set_num_threads` also changes every thread yet to start."""
    try:
        library = ctypes.PyDLL(torch._C.__file__)
        return library.omp_set_num_threads, getattr(library, "MKL_Set_Num_Threads_Local", lambda count: 0)
    except (OSError, AttributeError):
        return torch.set_num_threads, lambda count: 0


class _Limit:
    """A context in which torch has `count` threads on this thread, and `allowed` gives `budget`."""

    def __init__(self, count: int, budget: int) -> None:
        self.count, self.budget = count, budget

    def __enter__(self) -> None:
        (openmp, mkl), threads = _setters(), torch.get_num_threads()  # a thread's first such call sets it up
        self.before = threads, mkl(self.count), _local.allowed
        _local.allowed = self.budget
        if threads != self.count:
            openmp(self.count)

    def __exit__(self, *exception: object) -> None:
        (openmp, mkl), (threads, mkl_threads, _local.allowed) = _setters(), self.before
        mkl(mkl_threads)
        if torch.get_num_threads() != threads:
            openmp(threads)


def alone() -> contextlib.AbstractContextManager[None]:
    """In this block torch uses one thread, while lsketch's kernels, `together` and `each` still use them all."""
    return _Limit(1, allowed())


def together() -> contextlib.AbstractContextManager[None]:
    """Give torch the caller's threads back, for one large operation."""
    return _Limit(in_products(), allowed())


def for_work(multiplications: int) -> contextlib.AbstractContextManager[None]:
    """`together`, if so much work repays waking the threads."""
    return together() if multiplications >= _THREADED_WORK else contextlib.nullcontext()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork copies no threads. They start when needed, and sleep when idle."""
    return ThreadPoolExecutor(256, "lsketch")


@contextlib.contextmanager
def plain() -> Iterator[None]:
    """For one of several threads at work: no further threads, gradients or autocast."""
    with _Limit(1, 1), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield


def each(work: Callable[[Item], Result], items: Sequence[Item], threaded: bool = True) -> list[Result]:
    """`work(item)` for every item, in order and without gradients. Threads take the items one by one.

    Each item is worked on by a single thread, so the results depend neither on their number nor on their scheduling.
    """
    results: list[Any] = [None] * len(items)
    turns, failed = itertools.count(), threading.Event()

    def take_turns() -> None:
        try:
            with plain():
                while (at := next(turns)) < len(items) and not failed.is_set():
                    results[at] = work(items[at])
        except BaseException:
            failed.set()
            raise

    inference = torch.is_inference_mode_enabled()

    def help_out() -> None:
        with torch.inference_mode(inference):
            take_turns()

    count = min(allowed(), len(items)) if threaded else 1
    helpers: list[Future[None]] = [_pool(os.getpid()).submit(help_out) for _ in range(count - 1)]
    try:
        take_turns()
    finally:
        helpers = [helper for helper in helpers if not helper.cancel()]
        wait(helpers)
    for helper in helpers:
        helper.result()
    return results
