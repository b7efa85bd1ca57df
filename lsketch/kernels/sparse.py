"""A real matrix in CSR form on the CPU, whose indices have been checked: its products and its transpose."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lsketch.kernels.compiler import kernel
from lsketch.kernels.flow import Variable, fill, lanes_of, loop
from lsketch.kernels.parallel import part_count, run_parts
from lsketch.kernels.processor import AVAILABLE
from lsketch.kernels.sketching import Bins, first_bin
from lsketch.kernels.tile import LANES
from lsketch.kernels.values import Lanes, Pointer, Value, minimum

_LEAST_ENTRIES = 1 << 10  # torch is as quick on fewer
_THREADED_WORK = 1 << 19
_VECTORS = 8  # of a row's sums, in registers
_AHEAD = 8  # entries, whose rows of X are fetched meanwhile


class Csr(NamedTuple):
    starts: Any
    columns: Any
    data: Any


def fits(data: Tensor) -> bool:
    return AVAILABLE and data.is_cpu and data.dtype in (torch.float32, torch.float64) and len(data) >= _LEAST_ENTRIES


def _contiguous(A: Csr) -> Csr:
    assert fits(A.data)
    return Csr._make(part.contiguous() for part in A)


def times(A: Csr, X: Tensor) -> Tensor:
    """A @ X, for an X of A's type with a row for each of its columns. The result need not be contiguous."""
    assert (X.dtype, X.is_cpu) == (A.data.dtype, True)
    count = X.shape[1]
    padded = (pad(X, (0, -count % LANES)) if count % LANES else X).contiguous()
    out = X.new_empty(len(A.starts) - 1, padded.shape[1])
    parts = part_count(len(A.data) * count, _THREADED_WORK)
    run_parts(_times, parts, *_contiguous(A), len(out), padded, out, width=padded.shape[1])
    return out[:, :count]


@kernel
def _times(part: Value, parts: Value, *arguments: Any, width: int) -> None:
    A = Csr(*arguments[:3])
    n, X, out = arguments[3:]
    lanes = lanes_of(X.dtype)
    spans = [Lanes(first, min(lanes, width - first)) for first in range(0, width, lanes)]
    last = A.starts[n] - 1
    for i in loop(*(first_bin(A.starts, n, end, parts) for end in (part, part + 1))):
        for group in (spans[at : at + _VECTORS] for at in range(0, len(spans), _VECTORS)):
            totals = [Variable(0, X.dtype, span.width) for span in group]
            for at in loop(A.starts[i], A.starts[i + 1]):
                row = X + width * A.columns[at].to(n.dtype)
                coming = X + width * A.columns[minimum(at + _AHEAD, last)].to(n.dtype)
                for span, total in zip(group, totals, strict=True):
                    (coming + span.first).prefetch()
                    total.value += A.data[at] * row[span]
            for span, total in zip(group, totals, strict=True):
                (out + i * width)[span] = total.value


def transposed(A: Csr, width: int) -> Csr:
    """By a counting sort. The indices keep their type, which must hold the number of rows."""
    A = _contiguous(A)
    assert len(A.starts) <= torch.iinfo(A.columns.dtype).max
    out = Csr(A.starts.new_empty(width + 2), torch.empty_like(A.columns), torch.empty_like(A.data))
    _transpose(*A, len(A.starts) - 1, width, *out)
    return out._replace(starts=out.starts[:-1])


@kernel
def _transpose(starts: Pointer, columns: Pointer, data: Pointer, n: Value, d: Value, *arguments: Pointer) -> None:
    out = Csr(*arguments)
    ends = out.starts + 1  # where each column's next entry goes, and finally where it ends
    fill(out.starts, d + 2)
    for at in loop(starts[n]):
        (ends + 1)[columns[at]] += 1
    for j in loop(d):
        ends[j + 1] += ends[j]
    for i in loop(n):
        for at in loop(starts[i], starts[i + 1]):
            place = ends[columns[at]]
            ends[columns[at]] = place + 1
            out.columns[place] = i
            out.data[place] = data[at]


def sketch(A: Csr, width: int, S: Bins) -> Tensor:
    """S A."""
    assert len(A.starts) == len(S.values) + 1
    out = S.values.new_zeros(len(S.starts) - 1, width)
    _sketch(*_contiguous(A), len(S.values), width, *S[:2], out)
    return out


@kernel
def _sketch(
    starts: Pointer, columns: Pointer, data: Pointer, n: Value, d: Value, bins: Pointer, values: Pointer, out: Pointer
) -> None:
    for i in loop(n):
        target = out + bins[i] * d
        for at in loop(starts[i], starts[i + 1]):
            target[columns[at]] += values[i] * data[at]
