"""The CountSketch matrix: one non-zero in each column."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsketch import native
from lsketch.eager import uncompiled
from lsketch.errors import InputError
from lsketch.operators.matrix import Matrix
from lsketch.sketch.base import Sketch

if TYPE_CHECKING:
    import scipy.sparse


_CPU = torch.device("cpu")


class Arrays(NamedTuple):
    """Bin j holds the columns order[starts[j]:starts[j + 1]]."""

    positions: Tensor
    values: Tensor
    order: Tensor
    starts: Tensor


class _Sorted(NamedTuple):
    positions: Tensor
    version: int
    sorting: tuple[Tensor, Tensor]


class CountSketch(Sketch):
    """An (m, n) matrix whose column i holds values[i] in row positions[i], and zeros elsewhere.

    `S @ A` takes one read of A and never forms S. With torch input it is differentiable in the values and in a dense A.

    Args:
        positions: n integers in [0, m).
        values: n real numbers.
        size: m, the number of rows (bins).
    """

    def __init__(self, positions: Any, values: Any, size: int) -> None:
        self.positions: Tensor = _as_tensor(positions)
        self.values: Tensor = _as_tensor(values)
        if self.positions.ndim != 1 or self.positions.shape != self.values.shape or len(self.positions) == 0:
            raise InputError(
                "positions and values must be vectors of one length, one entry per column; "
                f"got shapes {tuple(self.positions.shape)} and {tuple(self.values.shape)}."
            )
        if self.positions.is_floating_point() or self.positions.is_complex() or self.values.is_complex():
            raise InputError("positions must be integers and values must be real numbers.")
        self.positions = self.positions.long()
        if not self.values.is_floating_point():
            self.values = self.values.float()
        self.shape = (int(size), len(self.positions))
        self._sorted: _Sorted | None = None
        self._copies: dict[torch.device, tuple[Tensor, Tensor, CountSketch]] = {}
        self._check_positions()

    def __getstate__(self) -> dict[str, Any]:
        """Without the caches, which may lie on a device."""
        return {**vars(self), "_sorted": None, "_copies": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_copies": {}, **state, "_sorted": None})

    def with_values(self, values: Tensor) -> CountSketch:
        """The same positions, which on a device are neither checked nor sorted again, with other values."""
        self.bins(self.positions.device)
        other = copy.copy(self)
        other.values, other._sorted = values, self._sorted
        return other

    def check(self) -> None:
        """Raise if the positions or values have been edited into what no sketch of this shape has."""
        self._check_vectors()
        self._check_positions()

    def _check_vectors(self) -> None:
        """They may have been replaced. This reads none of their entries, so it stalls no device."""
        vectors = (self.positions, self.values)
        fit = all(isinstance(vector, Tensor) and vector.shape == self.shape[1:] for vector in vectors)
        if not fit or self.positions.dtype not in (torch.int32, torch.int64):
            raise InputError(
                f"A sketch of shape {self.shape} needs tensors of {self.shape[1]} integer positions and as many "
                "values. Instead of replacing them, make a new CountSketch(positions, values, size)."
            )

    def _check_positions(self) -> None:
        entries = self.positions.numpy() if self.positions.is_cpu else self.positions  # NumPy keeps Python's lock
        low, high = int(entries.min()), int(entries.max())
        if low < 0 or high >= self.shape[0]:
            raise InputError(f"positions must lie in [0, {self.shape[0]}), but range from {low} to {high}.")

    @classmethod
    def random(cls, size: int, width: int, rng: np.random.Generator) -> CountSketch:
        """The classical sketch: uniformly random positions and signs."""
        return cls(rng.integers(size, size=width), rng.choice(np.array([-1, 1], np.float32), size=width), size)

    @classmethod
    def embedding(cls, size: int, width: int, rng: np.random.Generator) -> CountSketch:
        """A classical sketch, or the identity where that has no more rows."""
        if size < width:
            return cls.random(size, width, rng)
        return cls(np.arange(width), np.ones(width, np.float32), width)

    @classmethod
    def pooled(cls, size: int, width: int) -> CountSketch:
        """Sums of neighbouring rows: column i has a 1 in bin ⌊i · size / width⌋."""
        return cls(pooled_positions((width,), (size,)), np.ones(width, np.float32), size)

    def __repr__(self) -> str:
        return f"CountSketch(shape={self.shape})"

    def to(self, device: torch.device) -> CountSketch:
        if self.positions.device == self.values.device == device:
            return self
        return CountSketch(self.positions.to(device), self.values.to(device), self.shape[0])

    def resident(self, device: torch.device) -> CountSketch:
        """`to(device)` for reading only. A CPU sketch keeps the copy, sorted, until it is edited."""
        self._check_vectors()
        if device.type == "cpu" or not (self.positions.is_cpu and self.values.is_cpu) or self.values.requires_grad:
            return self.to(device)
        kept = self._copies.get(device)
        if kept is None or not (torch.equal(kept[0], self.positions) and torch.equal(kept[1], self.values)):
            with torch.inference_mode(False):
                moved = copy.copy(self)
                moved.positions, moved.values = self.positions.clone().to(device), self.values.clone().to(device)
                order, starts = (part.to(device) for part in self.bins(_CPU).sorting())
                moved._sorted = _Sorted(moved.positions, moved.positions._version, (order, starts))
                kept = self._copies[device] = self.positions.clone(), self.values.clone(), moved
        return kept[2]

    def transposed_times(self, Z: Tensor) -> Tensor:
        sketch = self.resident(Z.device)
        return Z.index_select(0, sketch.positions) * sketch.values[:, None]

    def columns(self, start: int, stop: int) -> CountSketch:
        self._check_vectors()
        return CountSketch(self.positions[start:stop], self.values[start:stop], self.shape[0])

    def normalised(self) -> CountSketch:
        """The sketch with each bin's values at unit root mean square, which leaves row(SA) as it is."""
        return CountSketch(self.positions, self.values / self.bin_scales()[self.positions], self.shape[0])

    def orthonormalised(self) -> CountSketch:
        """The sketch with each bin's values at unit norm, so that SᵀS is an orthogonal projection."""
        squares = self.values.new_zeros(self.shape[0]).index_add(0, self.positions, self.values**2)
        norms = torch.where(squares > 0, squares, 1).sqrt()
        return CountSketch(self.positions, self.values / norms[self.positions], self.shape[0])

    def bin_scales(self) -> Tensor:
        """The root mean square of each bin's values; 1 for a bin that holds nothing but zeros."""
        squares = self.values.new_zeros(self.shape[0]).index_add_(0, self.positions, self.values**2)
        counts = torch.bincount(self.positions, minlength=self.shape[0])
        return torch.where(squares > 0, (squares / counts).sqrt(), 1)

    def to_dense(self) -> Tensor:
        """The (m, n) tensor."""
        columns = torch.arange(self.shape[1], device=self.positions.device)
        return self.values.new_zeros(self.shape).index_put((self.positions, columns), self.values)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The (m, n) matrix as a SciPy CSR array."""
        import scipy.sparse

        where = (self.positions.cpu().numpy(), np.arange(self.shape[1]))
        return scipy.sparse.csr_array((self.values.detach().cpu().numpy(), where), shape=self.shape)

    def bins(self, device: torch.device) -> native.Bins:
        """The form that `lsketch.native` takes. The positions may have been edited in place, so they are checked.

        That would stall a device. There they are checked and sorted once, and again only after an edit.
        """
        sketch = self.resident(device)
        positions, known = sketch.positions, sketch._sorted
        bins = native.Bins(positions, sketch.values, self.shape[0])
        if not (known and known.positions is positions and known.version == positions._version):
            sketch._check_positions()
            if positions.is_cpu or positions.is_inference():
                return bins
            with torch.inference_mode(False):  # autograd may save what is cached here
                known = sketch._sorted = _Sorted(positions, positions._version, bins.sorting())
        return bins._replace(known_sorting=known.sorting)

    def arrays(self, dtype: torch.dtype, factor: float = 1.0) -> Arrays:
        """Copies on the CPU, with the values times `factor`."""
        bins = self.bins(_CPU)
        return Arrays(
            bins.positions.to(torch.int64, copy=True), bins.values.detach().to(dtype) * factor, *bins.sorting()
        )

    @uncompiled
    def apply(self, A: Matrix) -> Tensor:
        if A.shape[0] != self.shape[1]:
            raise self.mismatch(A)
        return A.sketched(self.bins(A.device))


def pooled_positions(shape: Sequence[int], boxes: Sequence[int]) -> np.ndarray:
    """Each entry's box, flattened, if an array of this shape is cut into so many boxes along each axis."""
    positions = np.zeros((), np.int64)
    for side, count in zip(shape, boxes, strict=True):
        positions = np.add.outer(positions * count, np.arange(side) * count // side)
    return positions.ravel()


def _as_tensor(vector: Any) -> Tensor:
    return vector if isinstance(vector, Tensor) else torch.from_numpy(np.array(vector))
