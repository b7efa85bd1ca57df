"""Matrices as training and evaluation see them: checked, and scaled to a top singular value of 100."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from lsketch.data.collection import Collection
from lsketch.data.filling import refuse_missing
from lsketch.errors import InputError
from lsketch.sketch.convert import as_matrix, finite_peak
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import narrowed
from lsketch.sketch.matrix import Dense, Matrix, Sparse, unit_scale
from lsketch.solvers.multi_pass import multi_pass_svd
from lsketch.solvers.residual import energy_of
from lsketch.solvers.spectrum import top_energies
from lsketch.threads import alone, each

TOP_SINGULAR_VALUE = 100.0
_STAND_IN_ENTRIES = 1 << 27  # half a gigabyte in float32, over the whole collection
# Matrices that are read lazily get a quarter of that, and training holds about this many bytes of them at a time.
_LAZY_BYTES, _LEAST_HELD = 3 << 26, 4


class Optimum(NamedTuple):
    """From an exact decomposition: ‖A‖²_F, ‖A − A_k‖²_F and σ₁."""

    energy: float
    residual: float
    top: float


class Example:
    """One matrix, with σ₁ close to 100 (`Optimum.top` has the exact figure), its name, and `energy` = ‖A‖²_F."""

    def __init__(self, matrix: Matrix, energy: float, index: int, owner: "Examples") -> None:
        self.matrix, self.energy, self.index, self.owner = matrix, energy, index, owner
        self.name = owner.collection.names[index]

    def to(self, device: torch.device) -> "Example":
        return Example(self.matrix.to(device), self.energy, self.index, self.owner)

    def oriented(self, side: str) -> Matrix:
        """The matrix whose rows the "left" or the "right" sketch compresses."""
        return self.matrix.T if side == "right" else self.matrix

    def for_loss(self, side: str) -> Matrix:
        """`oriented(side)`, or where that is wide a cheaper matrix with the same proxy loss for every sketch."""
        A, kept = self.oriented(side), self.owner.stand_ins
        n, d = A.shape
        if isinstance(A, Sparse) or 2 * n > d or len(self.owner) * n * n > self.owner.stand_in_entries:
            return A
        if self.index not in kept:  # made on the CPU, so that it does not depend on who asks first
            kept[self.index] = Dense(narrowed(self.owner[self.index].oriented(side)).source.to(A.dtype))
        return kept[self.index].to(A.device)

    def optimum(self, rank: int) -> Optimum:
        """The exact decomposition runs once per matrix, whichever method or rank asks."""
        spectra = self.owner.spectra
        if self.index not in spectra or len(spectra[self.index][1]) < rank:
            energy = float(self.matrix.row_energies(exact=True).sum())
            spectra[self.index] = energy, top_energies(self.matrix, rank).cpu().numpy()
        energy, energies = spectra[self.index]
        return Optimum(energy, max(energy - float(energies[:rank].sum()), 0.0), math.sqrt(energies[0]))


class Examples(torch.utils.data.Dataset):
    """A collection's matrices by index. Creating it checks every one of them."""

    def __init__(self, collection: Collection) -> None:
        self.collection = collection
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
        self.most_held, self.stand_in_entries = len(collection), _STAND_IN_ENTRIES
        if collection.lazy and isinstance(first, Dense):
            self.most_held = max(_LAZY_BYTES // first.source.nbytes, _LEAST_HELD)
            self.stand_in_entries //= 4
        self._scales: dict[int, tuple[float, float]] = {}
        self._sparse: dict[int, Sparse] = {}  # small, and dear to transpose again
        self.stand_ins: dict[int, Dense] = {}
        self.spectra: dict[int, tuple[float, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self.collection)

    def __getitem__(self, index: int) -> Example:
        if index in self._sparse:
            return Example(self._sparse[index], self._scales[index][1], index, self)
        matrix = self._open(index)
        if index not in self._scales:
            with alone():
                factor, energy = _scale_and_energy(matrix.scaled(self._units[index]).prepared())
            self._scales[index] = factor * self._units[index], energy
        factor, energy = self._scales[index]
        matrix = matrix.scaled(factor)
        if isinstance(matrix, Sparse):
            self._sparse[index] = matrix
        return Example(matrix, energy, index, self)

    def __getitems__(self, indices: Sequence[int]) -> list[Example]:
        """Those that are new are measured on several threads."""
        new = [index for index in dict.fromkeys(indices) if index not in self._scales]
        measured = dict(zip(new, each(self.__getitem__, new), strict=True))
        return [measured.get(index) or self[index] for index in indices]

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
        if isinstance(matrix, Dense) and matrix.source.dtype == torch.uint8:
            return 1.0
        return unit_scale(finite_peak(matrix, self._label(index)))


def _scale_and_energy(A: Matrix) -> tuple[float, float]:
    """The factor that takes σ₁ to about 100, and the energy after it. Training needs no exact decomposition."""
    energy = energy_of(A)
    if energy == 0:
        return 1.0, 0.0
    n, rng = A.shape[0], np.random.default_rng(0)
    probe = CountSketch(rng.integers(8, size=n), rng.standard_normal(n), 8)  # signs alone could cancel a constant A
    factor = TOP_SINGULAR_VALUE / float(multi_pass_svd(probe, A, 1, passes=3).s[0])
    return factor, energy * factor**2
