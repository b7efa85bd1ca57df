"""Matrices as training and evaluation see them: checked, and scaled to a top singular value of 100."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from lsketch.data.complex_parts import as_complex, parts_side_by_side
from lsketch.data.damping import DOMINANCE, Damping, find_damping
from lsketch.errors import InputError
from lsketch.formats.collection import Collection, refuse_missing
from lsketch.linalg.residual import rounding_share
from lsketch.linalg.spectrum import least_residuals
from lsketch.operators.convert import as_matrix, finite_peak
from lsketch.operators.matrix import Dense, Matrix, Sparse, unit_scale
from lsketch.precision import full_precision
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import narrowed
from lsketch.solvers.multi_pass import multi_pass_svd
from lsketch.threads import alone, each

TOP_SINGULAR_VALUE = 100.0
_STAND_IN_ENTRIES = 1 << 27  # half a gigabyte in float32, over the whole collection
# Matrices that are read lazily get a quarter of that, and training holds about this many bytes of them at a time.
_LAZY_BYTES = 3 << 26
_LEAST_HELD = 4


class Optimum(NamedTuple):
    """From an exact decomposition: ‖A‖²_F, ‖A − A_k‖²_F and σ₁. A residual below `rounding` is as good as 0."""

    energy: float
    residual: float
    top: float
    rounding: float = 0.0


class _Scaling(NamedTuple):
    """The factor that takes σ₁ to about 100, and after it the energy and the way to a stand-in, if one is needed."""

    factor: float
    energy: float
    damping: Damping | None = None


class Example:
    """One matrix, with σ₁ close to 100 (`Optimum.top` has the exact figure), its name, and `energy` = ‖A‖²_F."""

    def __init__(self, matrix: Matrix, energy: float, index: int, owner: "Examples") -> None:
        self.matrix = matrix
        self.energy = energy
        self.index = index
        self.owner = owner
        self.name = owner.collection.names[index]

    def to(self, device: torch.device) -> "Example":
        return type(self)(self.matrix.to(device), self.energy, self.index, self.owner)

    @property
    def rounding(self) -> float:
        """The squared error that the matrix's precision alone can explain."""
        return rounding_share(self.matrix.dtype) * self.energy

    @property
    def damping(self) -> Damping | None:
        return self.owner.scalings[self.index].damping

    def for_training(self) -> "Example":
        """The example itself, or a stand-in if it is complex or its first singular value dwarfs the rest."""
        if self.damping is not None and isinstance(self.matrix, Dense):
            return _StandIn(self.damping.apply(self.matrix), self.damping.energy, self.index, self.owner)
        return _StandIn(self.matrix, self.energy, self.index, self.owner) if self.owner.is_complex else self

    def oriented(self, side: str) -> Matrix:
        """The matrix whose rows the "left" or the "right" sketch compresses."""
        return self.matrix.T if side == "right" else self.matrix

    def original(self, side: str = "left") -> torch.Tensor:
        """A copy of the oriented matrix in the data's own scale, for a user's code."""
        A = self.owner.unscaled(self.index).to(self.matrix.device)
        return (A.T if side == "right" else A).tensor().resolve_conj().clone()

    def for_loss(self, side: str) -> Matrix:
        """The oriented matrix to train on, or where that is wide a cheaper one with the same loss for all sketches."""
        A = self.for_training().oriented(side)
        stand_ins = self.owner.stand_ins
        n, d = A.shape
        if isinstance(A, Sparse) or 2 * n > d or len(self.owner) * n * n > self.owner.stand_in_entries:
            return A
        if (self.index, side) not in stand_ins:  # made on the CPU, so that it does not depend on who asks first
            wide = self.owner[self.index].for_training().oriented(side)
            stand_ins[self.index, side] = Dense(narrowed(wide).source.to(A.dtype))
        return stand_ins[self.index, side].to(A.device)

    def short(self, side: str) -> Matrix | None:
        """Where the oriented matrix is tall, a square one with its Gram matrix: the other side's stand-in."""
        if self.owner.is_complex or isinstance(self.matrix, Sparse):
            return None
        other = self.for_loss("left" if side == "right" else "right")
        return other.T if other.shape[1] < self.oriented(side).shape[0] else None

    def optimum(self, rank: int) -> Optimum:
        """The exact decomposition runs once per matrix, whichever method or rank asks."""
        spectra = self.owner.spectra
        if self.index not in spectra or len(spectra[self.index][2]) < rank:
            energy = self.matrix.double().squared_norm()
            top, residuals = least_residuals(self.matrix, energy, rank)
            spectra[self.index] = energy, top, residuals.cpu().numpy()
        energy, top, left = spectra[self.index]
        return Optimum(energy, float(left[rank - 1]), top, self.rounding)


class _StandIn(Example):
    def for_training(self) -> Example:
        return self

    def oriented(self, side: str) -> Matrix:
        return parts_side_by_side(super().oriented(side))

    def optimum(self, rank: int) -> Optimum:
        raise TypeError("Errors are measured on the true matrix, not on its stand-in.")


class Examples(torch.utils.data.Dataset):
    """A collection's matrices by index. Creating it checks every one of them."""

    def __init__(self, collection: Collection) -> None:
        self.collection = collection
        self.identity = object()
        self.is_complex = False  # one complex matrix makes them all complex
        self._units: list[float] = []
        try:
            with alone():
                first = self._open(0)
                self.shape = first.shape
                for index in range(len(collection)):
                    self._units.append(self._check(index))
        except InputError:
            refuse_missing(collection, len(self._units))
            raise
        self.most_held = len(collection)
        self.stand_in_entries = _STAND_IN_ENTRIES
        if collection.lazy and isinstance(first, Dense):
            self.most_held = max(_LAZY_BYTES // first.source.nbytes, _LEAST_HELD)
            self.stand_in_entries //= 4
        self.scalings: dict[int, _Scaling] = {}
        self._sparse: dict[int, Sparse] = {}  # small, and dear to transpose again
        self.stand_ins: dict[tuple[int, str], Dense] = {}
        self.spectra: dict[int, tuple[float, float, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self.collection)

    def __getitem__(self, index: int) -> Example:
        if index in self._sparse:
            return Example(self._sparse[index], self.scalings[index].energy, index, self)
        matrix = self.unscaled(index)
        if index not in self.scalings:
            with alone(), full_precision(matrix.device):
                scaling = _scaling(matrix.scaled(self._units[index]))
            self.scalings[index] = scaling._replace(factor=scaling.factor * self._units[index])
        factor, energy, _ = self.scalings[index]
        matrix = matrix.scaled(factor)
        if isinstance(matrix, Sparse):
            self._sparse[index] = matrix
        return Example(matrix, energy, index, self)

    def __getitems__(self, indices: Sequence[int]) -> list[Example]:
        """Those that are new are measured on several threads."""
        new = [index for index in dict.fromkeys(indices) if index not in self.scalings]
        measured = dict(zip(new, each(self.__getitem__, new), strict=True))
        return [measured.get(index) or self[index] for index in indices]

    def unscaled(self, index: int) -> Matrix:
        return as_complex(self._open(index)) if self.is_complex else self._open(index)

    def _label(self, index: int) -> str:
        return f"Matrix {self.collection.names[index]} of {self.collection.source}"

    def _open(self, index: int) -> Matrix:
        return as_matrix(self.collection[index], self._label(index))

    def _check(self, index: int) -> float:
        """A factor that makes the matrix's entries moderate, or an error that names the matrix."""
        matrix = self._open(index)
        if matrix.shape != self.shape:
            raise InputError(
                f"{self._label(index)} has shape {matrix.shape}, but the first has shape {self.shape}. "
                "All matrices must have one shape: crop, pad or resize them."
            )
        self.is_complex |= matrix.dtype.is_complex
        if isinstance(matrix, Dense) and matrix.source.dtype == torch.uint8:
            return 1.0
        return unit_scale(finite_peak(matrix, self._label(index)))


def _scaling(matrix: Matrix) -> _Scaling:
    """Training needs no exact decomposition."""
    A = matrix.prepared()
    energy = A.squared_norm()
    if energy == 0:
        return _Scaling(1.0, 0.0)
    n = A.shape[0]
    rng = np.random.default_rng(0)
    probe = CountSketch(rng.integers(8, size=n), rng.standard_normal(n), 8)  # signs alone could cancel a constant A
    first = multi_pass_svd(probe, A, 1, passes=3)
    top = float(first.s[0])
    if top**2 <= DOMINANCE**2 * (energy - top**2):
        factor = TOP_SINGULAR_VALUE / top
        return _Scaling(factor, energy * factor**2)
    factor = unit_scale(top) / unit_scale(TOP_SINGULAR_VALUE)  # any but a power of two would round the rest again
    scaled = matrix.scaled(factor)
    damping = find_damping(scaled, first.Vt.mH, TOP_SINGULAR_VALUE) if isinstance(scaled, Dense) else None
    return _Scaling(factor, energy * factor**2, damping)
