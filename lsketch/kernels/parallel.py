"""Running a kernel's parts on torch's own OpenMP threads, so that no second pool competes with them."""

import ctypes
import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch

from lsketch import threads
from lsketch.kernels.compiler import Kernel, call_address, kernel
from lsketch.kernels.flow import loop, on_stack
from lsketch.kernels.load import LOAD
from lsketch.kernels.processor import ir
from lsketch.kernels.values import I32, I64, Pointer, Value, code, llvm_type, number


def part_count(work: int, least_work: int) -> int:
    """One part for each of the caller's threads, if there is enough work to repay waking them."""
    return threads.in_products() if work >= least_work else 1


def share(count: Value, part: Value, parts: Value) -> tuple[Value, Value]:
    """A part's range of `count` items."""
    return count * part // parts, count * (part + 1) // parts


def run_parts(work: Kernel, parts: int, *arguments: Any, **constants: Hashable) -> None:
    """Call `work(part, parts, *arguments)` for each part."""
    compiled, words = work.prepare((0, parts, *arguments), constants)
    if parts == 1:
        compiled.run(compiled.pack(*words))
        return

    def one(part: int) -> None:
        compiled.run(compiled.pack(part, *words[1:]))

    def alone() -> None:
        for part in range(parts):
            one(part)

    def together() -> None:
        if (start_team := _openmp_team()) is None:
            threads.each(one, range(parts))
        else:
            start_team(compiled.address, len(words), compiled.pack(*words), parts)

    sizes = tuple(argument for argument in arguments if isinstance(argument, int))
    LOAD.run((compiled.address, sizes), alone, together)


@functools.cache
def _openmp_team() -> Callable[[int, int, bytes, int], None] | None:
    """None where torch's OpenMP library lacks GNU's entry point."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
        start, queries = library.GOMP_parallel, (library.omp_get_thread_num, library.omp_get_num_threads)
    except (OSError, AttributeError):
        return None
    start.argtypes = ctypes.c_void_p, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint
    start.restype = None
    index, size = (ctypes.cast(query, ctypes.c_void_p).value for query in queries)
    member = _member.prepare((0, 0, torch.empty(0, dtype=torch.int64, device="cpu")), {"index": index, "size": size})[0]

    def start_team(address: int, word_count: int, words: bytes, parts: int) -> None:
        words_address = ctypes.cast(ctypes.c_char_p(words), ctypes.c_void_p).value
        start(member.address, member.pack(address, word_count, words_address), parts, 0)

    return start_team


@kernel
def _member(work: Value, word_count: Value, shared_words: Pointer, *, index: int, size: int) -> None:
    """One thread's parts. OpenMP may grant fewer threads than there are parts."""
    words = on_stack(I64, word_count)
    for at in loop(word_count):
        words[at] = shared_words[at]
    for part in loop(_ask(index), shared_words[1], _ask(size)):
        words[0] = part
        call_address(work, words)


def _ask(query: int) -> Value:
    function = code().inttoptr(number(query).instruction, ir.FunctionType(llvm_type(I32), []).as_pointer())
    return Value(code().call(function, []), I32).to(I64)
