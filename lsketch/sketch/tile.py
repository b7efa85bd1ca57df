"""The vector step of A Rᵀ, written in LLVM's portable vector instructions.

R scatters each row's entries, which no compiler vectorises. Transposing an 8×8 tile of A in registers turns that into
whole-vector updates: a column of eight rows, times its value, is added to its bin. It is twice as fast as scalar code.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

TILE = 8


def _shuffle(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), TILE), list(lanes)))


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Swap the off-diagonal blocks of size 1, then 2, then 4."""
    for step in (1, 2, 4):
        for i in (i for i in range(TILE) if not i & step):
            pair = vectors[i], vectors[i + step]
            vectors[i] = _shuffle(builder, *pair, (TILE + j - step if j & step else j for j in range(TILE)))
            vectors[i + step] = _shuffle(builder, *pair, (TILE + j if j & step else j + step for j in range(TILE)))
    return vectors


@intrinsic
def add_tile(
    typing_context: Any, A: Any, rows: Any, column: Any, positions: Any, values: Any, sums: Any
) -> tuple[Any, Callable[..., None]]:
    """sums[positions[c], r] += values[c] · A[rows[r], c] for 8 rows r and the 8 columns c from `column` on.

    All arrays are C-contiguous, the indices are int64, and `sums` is (m, 8). A has the type of `sums`, or holds bytes.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        A, rows, positions, values, sums = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1, 3, 4, 5)
        )
        first, width, index = arguments[2], cgutils.unpack_tuple(builder, A.shape)[1], ir.IntType(64)
        vector = ir.VectorType(context.get_data_type(signature.args[5].dtype), TILE)
        undefined = ir.Constant(vector, ir.Undefined)

        def item(array: Any, at: Any) -> Any:
            return builder.load(builder.gep(array.data, [at]))

        def address(array: Any, at: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [at]), vector.as_pointer())

        def entries_from(at: Any) -> Any:
            if signature.args[0].dtype != numba.uint8:
                return builder.load(address(A, at), align=4)
            source = builder.bitcast(builder.gep(A.data, [at]), ir.VectorType(ir.IntType(8), TILE).as_pointer())
            return builder.uitofp(builder.load(source, align=1), vector)

        starts = [builder.add(builder.mul(item(rows, index(r)), width), first) for r in range(TILE)]
        columns = _transpose(builder, [entries_from(start) for start in starts])
        for offset, entries in enumerate(columns):
            c = builder.add(first, index(offset))
            value = _shuffle(
                builder, builder.insert_element(undefined, item(values, c), index(0)), undefined, [0] * TILE
            )
            target = address(sums, builder.mul(item(positions, c), index(TILE)))
            term = builder.fmul(value, entries, flags=["contract"])
            builder.store(builder.fadd(builder.load(target, align=4), term, flags=["contract"]), target, align=4)

    return numba.void(A, rows, column, positions, values, sums), generate
