"""`@kernel`: a Python function that writes machine code when it is first called, in some hundredths of a second.

That is too little to be worth a cache on disk, so no kernel can be stale, and the first run is like every other.
"""

import ctypes
import itertools
import os
import struct
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch.kernels.flow import leave
from lsketch.kernels.processor import ir, machine_code
from lsketch.kernels.values import F64, I64, Operand, Pointer, Value, builders, code, llvm_type, number

_DTYPES = {
    getattr(torch, name): np.dtype(name)
    for name in ("float32", "float64", "uint8", "int8", "uint16", "int16", "int32", "int64")
}
# Every kernel takes the address of its arguments, eight bytes each, and returns a float64.
_CALLABLE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_char_p)
_SERIAL = itertools.count()

# A child that is forked while another thread compiles would wait for that thread for ever.
_COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_COMPILING.acquire, after_in_parent=_COMPILING.release, after_in_child=_COMPILING.release
    )


class _Clock:
    seconds = 0.0


def compile_seconds() -> float:
    """What this process has spent on compiling so far. Timings of a method leave it out."""
    return _Clock.seconds


class Compiled(NamedTuple):
    address: int
    run: Callable[[bytes], float]
    pack: Callable[..., bytes]


class Kernel:
    """Positional arguments are arrays, which arrive as `Pointer`s, and ints and floats, which arrive as `Value`s.

    Keyword arguments are constants. The function is compiled once for each set of constants and array types. It checks
    no bounds and no strides, so each module keeps its kernels behind typed functions that do.
    """

    def __init__(self, write: Callable[..., Value | None]) -> None:
        self._write = write
        self._compiled: dict[Hashable, Compiled] = {}
        self.__doc__ = write.__doc__

    def __call__(self, *arguments: Any, **constants: Hashable) -> float:
        """Run it on this thread, without the GIL."""
        compiled, words = self.prepare(arguments, constants)
        return compiled.run(compiled.pack(*words))

    def prepare(self, arguments: Sequence[Any], constants: dict[str, Hashable]) -> tuple[Compiled, list[Any]]:
        """The machine code for these arguments, and their words. The caller must hold the arrays while it runs."""
        kinds: list[Any] = []
        words = []
        for argument in arguments:
            kind = type(argument)
            if kind is int:
                kinds.append("q")
                words.append(argument)
            elif isinstance(argument, np.ndarray):
                kinds.append(argument.dtype)
                words.append(_address(argument))
            elif kind is Tensor or isinstance(argument, Tensor):
                kinds.append(_DTYPES[argument.dtype])
                words.append(argument.data_ptr())
            else:
                kinds.append("d" if isinstance(argument, float) else "q")
                words.append(argument)
        return self._specialised(tuple(kinds), constants), words

    def within(self, *arguments: Pointer | Operand, **constants: Hashable) -> Value:
        """Call it from the kernel that is being written."""
        return call_address(*self.prepare_within(*arguments, **constants))

    def prepare_within(self, *arguments: Pointer | Operand, **constants: Hashable) -> tuple[Value, Pointer]:
        """Its address and its words, for the kernel that is being written."""
        operands = [argument if isinstance(argument, Pointer) else number(argument) for argument in arguments]
        with code().goto_entry_block():
            words = Pointer(code().alloca(llvm_type(I64), len(operands)), I64)
        kinds: list[Any] = []
        for at, operand in enumerate(operands):
            if isinstance(operand, Pointer):
                kinds.append(operand.dtype)
                words[at] = operand.address()
            else:
                kinds.append("d" if operand.dtype.kind == "f" else "q")
                words[at] = operand.to(F64).view(I64) if operand.dtype.kind == "f" else operand
        return number(self._specialised(tuple(kinds), constants).address), words

    def _specialised(self, kinds: tuple[np.dtype | str, ...], constants: dict[str, Hashable]) -> Compiled:
        key = kinds, *constants.items()
        if (compiled := self._compiled.get(key)) is None:
            with _COMPILING:
                start, before = time.perf_counter(), _Clock.seconds
                compiled = self._compiled[key] = self._compiled.get(key) or self._compile(kinds, constants)
                _Clock.seconds = before + time.perf_counter() - start
        return compiled

    def _compile(self, kinds: tuple[np.dtype | str, ...], constants: dict[str, Hashable]) -> Compiled:
        name = f"lsketch{self._write.__name__}_{next(_SERIAL)}"
        function = ir.Function(ir.Module(), _signature(), name)
        builders.append(ir.IRBuilder(function.append_basic_block()))
        try:
            body = code().append_basic_block()  # the entry block is left to variables
            code().branch(body)
            code().position_at_end(body)
            words = Pointer(function.args[0], I64)
            result = self._write(*(_unpacked(words[at], kind) for at, kind in enumerate(kinds)), **constants)
            leave(0.0 if result is None else result)
        finally:
            builders.pop()
        address = machine_code(function.module, name)
        layout = "".join(kind if isinstance(kind, str) else "Q" for kind in kinds)
        return Compiled(address, _CALLABLE(address), struct.Struct(layout).pack)


kernel = Kernel


def _address(array: Any) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # a third of the time
    except (TypeError, ValueError):  # read-only, strided or empty
        return array.ctypes.data


def call_address(address: Value, words: Pointer) -> Value:
    function = code().inttoptr(address.instruction, _signature().as_pointer())
    return Value(code().call(function, [words.instruction]), F64)


def _signature() -> Any:
    return ir.FunctionType(llvm_type(F64), [llvm_type(I64).as_pointer()])


def _unpacked(word: Value, kind: np.dtype | str) -> Pointer | Value:
    if isinstance(kind, str):
        return word.view(F64) if kind == "d" else word
    return Pointer.at(word, kind)
