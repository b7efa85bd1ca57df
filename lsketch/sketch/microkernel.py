"""The innermost step of a thin matrix product, written in LLVM's portable vector instructions.

A tile of ROWS rows by up to WIDEST columns stays in registers while the sum runs. Both operands are read as 32-bit
words: one float each, or a pair of 16-bit integers, of which x86 multiplies twice as many in an instruction.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

_FEATURES = get_host_cpu_features().split(",")
ROWS = 6
_VECTOR = 16 if "+avx512bw" in _FEATURES else 8
WIDEST = 48 if _VECTOR == 16 else 16  # the sums take 18 of 32 registers, or 12 of 16
PAIRS_ARE_QUICKER = "+avx2" in _FEATURES

_I16, _I32, _I64, _F32 = ir.IntType(16), ir.IntType(32), ir.IntType(64), ir.FloatType()


@intrinsic
def _pointer(typing_context: Any, address: Any) -> tuple[Any, Callable[..., Any]]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return numba.types.voidptr(numba.int64), generate


pointer: Any = _pointer  # an address as the argument of `numba.carray`


def _lanes(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _add_pair_products(builder: Any, total: Any, first: Any, second: Any) -> Any:
    """The pattern that LLVM turns into pmaddwd, or into vpdpwssd where there is VNNI."""
    count = 2 * total.type.count
    halves = (builder.bitcast(words, ir.VectorType(_I16, count)) for words in (first, second))
    terms = builder.mul(*(builder.sext(half, ir.VectorType(_I32, count)) for half in halves))
    even, odd = (_lanes(builder, terms, list(range(start, count, 2))) for start in (0, 1))
    return builder.add(total, builder.add(even, odd))


def _prefetch(builder: Any, address: Any) -> None:
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, _I32(0), _I32(2), _I32(1)])


def _emit_tile(builder: Any, arguments: Any, columns: int, pairs: bool) -> None:
    (a, a_row, a_step), (x, x_step), (out, out_row), (ahead, ahead_step), (rows, terms, adds) = (
        cgutils.unpack_tuple(builder, argument) for argument in arguments
    )
    word, vectors = _I32 if pairs else _F32, [(at, min(_VECTOR, columns - at)) for at in range(0, columns, _VECTOR)]

    def at(start: Any, index: Any, stride: Any) -> Any:
        return builder.add(start, builder.mul(index, stride))

    def load(address: Any, kind: Any) -> Any:
        return builder.load(builder.inttoptr(address, kind.as_pointer()), align=4)

    # Spare rows repeat the last one, and store the same result again.
    last = builder.sub(rows, _I64(1))
    indices = [builder.select(builder.icmp_signed("<", _I64(r), last), _I64(r), last) for r in range(ROWS)]
    zeros = [ir.Constant(ir.VectorType(word, count), None) for _, count in vectors]
    sums = [[cgutils.alloca_once_value(builder, zero) for zero in zeros] for _ in indices]
    with cgutils.for_range(builder, terms) as loop:
        _prefetch(builder, at(ahead, loop.index, ahead_step))
        line = at(x, loop.index, x_step)
        entries = [load(builder.add(line, _I64(4 * first)), ir.VectorType(word, count)) for first, count in vectors]
        for r, totals in zip(indices, sums, strict=True):
            single = load(at(at(a, r, a_row), loop.index, a_step), word)
            single = builder.insert_element(ir.Constant(entries[0].type, ir.Undefined), single, _I32(0))
            for entry, total in zip(entries, totals, strict=True):
                spread, before = _lanes(builder, single, [0] * entry.type.count), builder.load(total)
                if pairs:
                    builder.store(_add_pair_products(builder, before, spread, entry), total)
                else:
                    term = builder.fmul(spread, entry, flags=["contract"])
                    builder.store(builder.fadd(before, term, flags=["contract"]), total)

    results, targets = [], []
    for r, totals in zip(indices, sums, strict=True):
        for (first, count), total in zip(vectors, totals, strict=True):
            value = builder.load(total)
            results.append(builder.sitofp(value, ir.VectorType(_F32, count)) if pairs else value)
            targets.append(builder.add(at(out, r, out_row), _I64(4 * first)))

    def store(values: list[Any]) -> None:
        for value, target in zip(values, targets, strict=True):
            builder.store(value, builder.inttoptr(target, value.type.as_pointer()), align=4)

    with builder.if_else(builder.icmp_signed("!=", adds, _I64(0))) as (adding, replacing):
        with adding:
            store([builder.fadd(v, load(target, v.type)) for v, target in zip(results, targets, strict=True)])
        with replacing:
            store(results)


@intrinsic
def _tile(typing: Any, a: Any, x: Any, out: Any, ahead: Any, job: Any, kind: Any) -> tuple[Any, Callable[..., Any]]:
    """out[r, :] (+)= Σ_t a[r, t] · x[t, :]. Every operand is a tuple of an address and strides, in bytes.

    Args:
        a: its address, and the strides of r and of t.
        x: its address, and the stride of t.
        out: its address, and the stride of r. It holds float32.
        ahead: an address and a stride to prefetch along.
        job: the rows (1 to ROWS), the terms, and whether to add to `out` instead of replacing it.
        kind: the columns, a multiple of 8 up to WIDEST; plus 1 if the words are pairs.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for columns in range(8, WIDEST + 1, 8):
            for pairs in (False, True):
                with builder.if_then(builder.icmp_signed("==", arguments[5], _I64(columns + pairs))):
                    _emit_tile(builder, arguments[:5], columns, pairs)

    return numba.void(*(numba.types.UniTuple(numba.int64, length) for length in (3, 2, 2, 2, 3)), numba.int64), generate


tile: Any = _tile
