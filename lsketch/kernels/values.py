"""The numbers, vectors and pointers of a kernel. Operating on them does not compute: it writes an LLVM instruction."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from lsketch.kernels.processor import ir

F32, F64, U8, I16, I32, I64, BOOL = map(np.dtype, ("f4", "f8", "u1", "i2", "i4", "i8", "?"))
_FUSED = ("contract",)  # a product and a sum may become one instruction; nothing is reordered, and NaN propagates

builders: list[Any] = []  # of the kernels that are being written, the innermost last


def code() -> Any:
    return builders[-1]


def llvm_type(dtype: np.dtype, lanes: int = 1) -> Any:
    if dtype.kind == "f":
        single = ir.FloatType() if dtype == F32 else ir.DoubleType()
    else:
        single = ir.IntType(1 if dtype == BOOL else 8 * dtype.itemsize)
    return single if lanes == 1 else ir.VectorType(single, lanes)


def call(name: str, result: Any, *arguments: Any) -> Any:
    """A call of an LLVM intrinsic."""
    module = code().module
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return code().call(module.globals.get(name) or ir.Function(module, signature, name), arguments)


class Value:
    """A number, or a vector of them. A Python number or a single number beside a vector is converted to fit."""

    def __init__(self, instruction: Any, dtype: np.dtype) -> None:
        self.instruction = instruction
        self.dtype = dtype
        self.lanes: int = getattr(instruction.type, "count", 1)

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known while the kernel is written. Use `when` or `select`.")

    def to(self, dtype: np.dtype) -> Value:
        if dtype == self.dtype:
            return self
        is_signed, widens = self.dtype.kind == "i", dtype.itemsize > self.dtype.itemsize or self.dtype == BOOL
        if self.dtype.kind == "f":
            cast = "fptosi" if dtype.kind != "f" else "fpext" if widens else "fptrunc"
        elif dtype.kind == "f":
            cast = "sitofp" if is_signed else "uitofp"
        else:
            cast = "trunc" if not widens else "sext" if is_signed else "zext"
        return Value(getattr(code(), cast)(self.instruction, llvm_type(dtype, self.lanes)), dtype)

    def view(self, dtype: np.dtype) -> Value:
        """The same bits as another type."""
        lanes = self.lanes * self.dtype.itemsize // dtype.itemsize
        return Value(code().bitcast(self.instruction, llvm_type(dtype, lanes)), dtype)

    def spread(self, lanes: int) -> Value:
        if lanes == self.lanes:
            return self
        empty = ir.Constant(llvm_type(self.dtype, lanes), ir.Undefined)
        first = code().insert_element(empty, self.instruction, ir.IntType(32)(0))
        return Value(first, self.dtype).shuffled([0] * lanes)

    def shuffled(self, order: Iterable[int], following: Value | None = None) -> Value:
        """The chosen lanes, counting on into `following`."""
        order = list(order)
        mask = ir.Constant(llvm_type(I32, len(order)), order)
        other = self if following is None else following
        return Value(code().shuffle_vector(self.instruction, other.instruction, mask), self.dtype)

    def lane(self, index: int) -> Value:
        return Value(code().extract_element(self.instruction, ir.IntType(32)(index)), self.dtype)

    def reduced(self, combine: Callable[[Value, Value], Value]) -> Value:
        """All lanes combined into one number, half against half."""
        if self.lanes <= 2:
            return self if self.lanes == 1 else combine(self.lane(0), self.lane(1))
        half = self.lanes // 2
        return combine(self.shuffled(range(half)), self.shuffled(range(half, self.lanes))).reduced(combine)

    def sum(self) -> Value:
        return self.reduced(Value.__add__)

    def _apply(self, other: Operand, of_integers: str, of_floats: str, swapped: bool = False) -> Value:
        first, second = alike(other, self) if swapped else alike(self, other)
        if first.dtype.kind == "f":
            return Value(getattr(code(), of_floats)(first.instruction, second.instruction, flags=_FUSED), first.dtype)
        return Value(getattr(code(), of_integers)(first.instruction, second.instruction), first.dtype)

    def _compare(self, relation: str, other: Operand) -> Value:
        first, second = alike(self, other)
        compare = code().fcmp_ordered if first.dtype.kind == "f" else code().icmp_signed
        return Value(compare(relation, first.instruction, second.instruction), BOOL)

    def __add__(self, other: Operand) -> Value:
        return self._apply(other, "add", "fadd")

    def __sub__(self, other: Operand) -> Value:
        return self._apply(other, "sub", "fsub")

    def __rsub__(self, other: Operand) -> Value:
        return self._apply(other, "sub", "fsub", swapped=True)

    def __mul__(self, other: Operand) -> Value:
        return self._apply(other, "mul", "fmul")

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Operand) -> Value:
        return self._apply(other, "", "fdiv")

    def __rtruediv__(self, other: Operand) -> Value:
        return self._apply(other, "", "fdiv", swapped=True)

    def __floordiv__(self, other: Operand) -> Value:
        """Of integers that are not negative, like `%`."""
        return self._apply(other, "udiv", "")

    def __mod__(self, other: Operand) -> Value:
        return self._apply(other, "urem", "")

    def __and__(self, other: Operand) -> Value:
        return self._apply(other, "and_", "")

    def __or__(self, other: Operand) -> Value:
        return self._apply(other, "or_", "")

    def __invert__(self) -> Value:
        return Value(code().not_(self.instruction), self.dtype)

    def __neg__(self) -> Value:
        return self * -1

    def __abs__(self) -> Value:
        return _of_floats("fabs", self)

    def __lt__(self, other: Operand) -> Value:
        return self._compare("<", other)

    def __le__(self, other: Operand) -> Value:
        return self._compare("<=", other)

    def __gt__(self, other: Operand) -> Value:
        return self._compare(">", other)

    def __ge__(self, other: Operand) -> Value:
        return self._compare(">=", other)

    def __eq__(self, other: Operand) -> Value:  # type: ignore[override]
        return self._compare("==", other)

    def __ne__(self, other: Operand) -> Value:  # type: ignore[override]
        return ~(self == other)


Operand = Value | int | float


def number(value: Operand, dtype: np.dtype | None = None) -> Value:
    if isinstance(value, Value):
        return value if dtype is None else value.to(dtype)
    if dtype is None:
        dtype = F64 if isinstance(value, float) else I64
    return Value(llvm_type(dtype)(float(value) if dtype.kind == "f" else int(value)), dtype)


def counting(lanes: int) -> Value:
    """The int32 vector 0, 1, 2, …"""
    return Value(ir.Constant(llvm_type(I32, lanes), list(range(lanes))), I32)


def alike(first: Operand, second: Operand) -> tuple[Value, Value]:
    """Both in one type and length. An integer beside a float takes the float's type."""
    dtypes = [operand.dtype for operand in (first, second) if isinstance(operand, Value)]
    floats = [dtype for dtype in dtypes if dtype.kind == "f"]
    if not floats and any(isinstance(operand, float) for operand in (first, second)):
        floats = [F64]
    dtype = np.result_type(*(floats or dtypes or [I64]))
    first, second = number(first, dtype), number(second, dtype)
    lanes = max(first.lanes, second.lanes)
    return first.spread(lanes), second.spread(lanes)


def select(condition: Value, if_true: Operand, if_false: Operand) -> Value:
    first, second = (option.spread(max(option.lanes, condition.lanes)) for option in alike(if_true, if_false))
    return Value(code().select(condition.instruction, first.instruction, second.instruction), first.dtype)


def minimum(first: Operand, second: Operand) -> Value:
    first, second = alike(first, second)
    return select(second < first, second, first)


def maximum(first: Operand, second: Operand) -> Value:
    first, second = alike(first, second)
    return select(second > first, second, first)


def sqrt(value: Value) -> Value:
    return _of_floats("sqrt", value)


def rint(value: Value) -> Value:
    return _of_floats("rint", value)


def ceil_div(value: Operand, step: Operand) -> Value:
    return (number(value) + step - 1) // step


def _of_floats(name: str, value: Value) -> Value:
    suffix = f"v{value.lanes}" * (value.lanes > 1) + f"f{8 * value.dtype.itemsize}"
    return Value(call(f"llvm.{name}.{suffix}", value.instruction.type, value.instruction), value.dtype)


class Lanes(NamedTuple):
    """An index of `width` neighbouring entries, which are read and written as one vector."""

    first: Operand
    width: int


class Pointer:
    """An array's entries in the order of memory, whatever its shape. `array + n` starts n entries later."""

    def __init__(self, instruction: Any, dtype: np.dtype) -> None:
        self.instruction = instruction
        self.dtype = dtype

    @classmethod
    def at(cls, address: Value, dtype: np.dtype) -> Pointer:
        return cls(code().inttoptr(address.instruction, llvm_type(dtype).as_pointer()), dtype)

    def address(self) -> Value:
        return Value(code().ptrtoint(self.instruction, llvm_type(I64)), I64)

    def view(self, dtype: np.dtype) -> Pointer:
        return Pointer(code().bitcast(self.instruction, llvm_type(dtype).as_pointer()), dtype)

    def __add__(self, offset: Operand) -> Pointer:
        return Pointer(code().gep(self.instruction, [number(offset, I64).instruction]), self.dtype)

    def _entries(self, index: Operand | Lanes) -> tuple[Any, int]:
        first, lanes = index if isinstance(index, Lanes) else (index, 1)
        return code().bitcast((self + first).instruction, llvm_type(self.dtype, lanes).as_pointer()), lanes

    def __getitem__(self, index: Operand | Lanes) -> Value:
        return Value(code().load(self._entries(index)[0], align=self.dtype.itemsize), self.dtype)

    def __setitem__(self, index: Operand | Lanes, value: Operand) -> None:
        target, lanes = self._entries(index)
        code().store(number(value, self.dtype).spread(lanes).instruction, target, align=self.dtype.itemsize)

    def prefetch(self) -> None:
        for_reading, to_second_cache, of_data = map(ir.IntType(32), (0, 2, 1))
        entry = self.view(U8).instruction
        call("llvm.prefetch.p0", ir.VoidType(), entry, for_reading, to_second_cache, of_data)
