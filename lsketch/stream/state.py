"""All that a stream remembers. Its size does not depend on the stream's length, and it is never changed in place."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lsketch.errors import require_integer
from lsketch.sketch.coarsening import Coarsening
from lsketch.sketch.countsketch import CountSketch


@dataclass(frozen=True)
class State:
    """Nothing here depends on the matrices' scale.

    Attributes:
        count: the matrices solved.
        shape: theirs, once it is known.
        basis: (d, ·), the top right singular vectors of the last matrix that was not zero.
        recent: (n, k) each, the left singular vectors of a few recent matrices, the newest last.
        C: the two-level solver's large sketch, if there is one yet.
        strain: a running share of the matrices that C did not suit.
        rest_until: the count up to which C is left out for that reason.
    """

    count: int = 0
    shape: tuple[int, int] | None = None
    basis: Tensor | None = None
    recent: tuple[Tensor, ...] = ()
    C: Coarsening | None = None
    strain: float = 0.0
    rest_until: int = 0


def encode(state: State) -> dict[str, Any]:
    """Tensors on the CPU and plain values."""

    def stored(tensor: Tensor) -> Tensor:
        return tensor.cpu().resolve_conj().clone(memory_format=torch.contiguous_format)

    C = state.C and state.C.sketch
    return {
        **vars(state),
        "residual": float("inf"),  # format 2 has this key, which nothing reads
        "basis": None if state.basis is None else stored(state.basis),
        "recent": [stored(U) for U in state.recent],
        "C": C and (stored(C.positions), stored(C.values), C.shape[0]),
    }


def decode(entry: dict[str, Any]) -> State:
    """Raises one of Python's own errors if the entry is not consistent."""
    count, rest_until = (require_integer(key, entry[key], 0) for key in ("count", "rest_until"))
    if entry["shape"] is None:
        return State()
    n, d = (require_integer("a side", side, 1) for side in entry["shape"])
    basis, recent, C = entry["basis"], tuple(entry["recent"]), entry["C"]
    expected = [(basis, d, 2)] * (basis is not None) + [(U, n, 2) for U in recent] + ([(C[1], n, 1)] if C else [])
    for tensor, rows, dimensions in expected:
        if not (
            tensor.is_contiguous() and (len(tensor), tensor.ndim) == (rows, dimensions) and tensor.isfinite().all()
        ):
            raise ValueError("a tensor does not fit the stream's shape")
    C = C and Coarsening(CountSketch(C[0], C[1], require_integer("C's size", C[2], 1, n)))
    return State(count, (n, d), basis, recent, C, float(entry["strain"]), rest_until)
