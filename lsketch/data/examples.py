"""Matrices as training and evaluation see them: checked, and scaled to a top singular value of 100."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from lsketch.data.stand_ins import DOMINANCE, Damping, as_complex, find_damping, parts_side_by_side
from lsketch.errors import InputError
from lsketch.formats.collection import Collection, refuse_missing
from lsketch.linalg.exact import least_residuals
from lsketch.linalg.residual import rounding_share
from lsketch.operators.batched import joined, portions
from lsketch.operators.convert import as_matrix, finite_peak
from lsketch.operators.matrix import Dense, Matrix, Sparse, unit_scale
from lsketch.precision import full_precision
from lsketch.sketch.batched import BatchProjection, eigenpairs, projected
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import narrowed
from lsketch.solvers.multi_pass import multi_pass_svd
from lsketch.threads import alone, each

TOP_SINGULAR_VALUE = 100.0
_STAND_IN_ENTRIES = 1 << 27  # half a gigabyte in float32, over the whole collection
# Matrices that are read lazily get a quarter of that, and training holds about this many bytes of them at a time.
_LAZY_BYTES = 3 << 26
_LEAST_HELD = 4
# Below this share of the squared norm, the proxy loss has under three good digits in float32.
_LEAST_PROXY_SHARE = DOMINANCE**-2
_MOST_UPLOADED_AHEAD = 4096  # training draws fewer, so of a larger collection most would be uploaded in vain
_ASSUMED_FREE_BYTES = 1 << 31  # of a device that does not tell
_ORDINARY = (1e-60, 1e60)  # squared norms that are free of overflow, underflow and NaN


class Optimum(NamedTuple):
    """From an exact decomposition: ‖A‖²_F, ‖A − A_k‖²_F and σ₁. A residual below `rounding` is as good as 0."""

    energy: float
    residual: float
    top: float
    rounding: float = 0.0


class _Normalisation(NamedTuple):
    """The factor that takes σ₁ to about 100, and after it the energy and the way to a stand-in, if one is needed."""

    factor: float
    energy: float
    damping: Damping | None = None


class _Forms(NamedTuple):
    """What a device keeps of a matrix: itself and what is trained on, both by side, and the damped matrix or itself."""

    true: dict[str, Matrix]
    trained: dict[str, Matrix]
    damped: Matrix


class Example:
    """One matrix, with σ₁ close to 100 (`Optimum.top` has the exact figure), its name, and `energy` = ‖A‖²_F."""

    def __init__(
        self, matrix: Matrix, energy: float, index: int, owner: "Examples", forms: _Forms | None = None
    ) -> None:
        self.matrix = matrix
        self.energy = energy
        self.index = index
        self.owner = owner
        self.forms = forms
        self.name = owner.collection.names[index]

    def to(self, device: torch.device) -> "Example":
        """Move the matrix. A device keeps it if there is room, so that it is uploaded only once."""
        if device.type == "cpu":
            return type(self)(self.matrix.to(device), self.energy, self.index, self.owner)
        if device == self.matrix.device:
            return self
        forms = self.owner.resident.get((self.index, device)) or self.owner.keep(self, device)
        return Example(
            forms.true["left"] if forms else self.matrix.to(device), self.energy, self.index, self.owner, forms
        )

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
            damped = self.forms.damped if self.forms else self.damping.apply(self.matrix)
            return _StandIn(damped, self.damping.energy, self.index, self.owner, self.forms)
        return _StandIn(self.matrix, self.energy, self.index, self.owner, self.forms) if self.owner.is_complex else self

    def oriented(self, side: str) -> Matrix:
        """The matrix whose rows the "left" or the "right" sketch compresses."""
        if self.forms:
            return self.forms.true[side]
        return self.matrix.T if side == "right" else self.matrix

    def original(self, side: str = "left") -> torch.Tensor:
        """A copy of the oriented matrix in the data's own scale, for a user's code."""
        A = self.owner.unscaled(self.index)
        if self.forms and isinstance(A, Dense) and isinstance(kept := self.forms.true["left"], Dense):
            A = Dense(kept.source, A.factor, A.dtype)
        A = A.to(self.matrix.device)
        return (A.T if side == "right" else A).tensor().resolve_conj().clone()

    def for_loss(self, side: str) -> Matrix:
        """The oriented matrix to train on, or on the CPU, where that is wide, a cheaper one with the same loss."""
        A = self.for_training().oriented(side)
        stand_ins = self.owner.stand_ins
        n, d = A.shape
        is_narrowed = isinstance(A, Dense) and A.device.type == "cpu" and 2 * n <= d
        if not is_narrowed or len(self.owner) * n * n > self.owner.stand_in_entries:
            return A
        if (self.index, side) not in stand_ins:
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

    def suits_proxy_loss(self, rank: int) -> bool:
        """Tell whether the loss that is trained on is also precise enough to be reported."""
        optimum = self.optimum(rank)
        has_stand_in = self.damping is not None or self.owner.is_complex
        return not has_stand_in and optimum.residual >= _LEAST_PROXY_SHARE * optimum.energy


class _StandIn(Example):
    def to(self, device: torch.device) -> Example:
        if device.type == "cpu" or device == self.matrix.device:
            return super().to(device)
        return self.owner[self.index].to(device).for_training()

    def for_training(self) -> Example:
        return self

    def oriented(self, side: str) -> Matrix:
        return self.forms.trained[side] if self.forms else parts_side_by_side(super().oriented(side))

    def optimum(self, rank: int) -> Optimum:
        raise TypeError("Errors are measured on the true matrix, not on its stand-in.")


class Examples(torch.utils.data.Dataset):
    """A collection's matrices by index. Creating it checks every one of them."""

    def __init__(self, collection: Collection) -> None:
        self.collection = collection
        self.identity = object()
        self.is_complex = False  # one complex matrix makes them all complex
        self._units: list[float] = []
        self.scalings: dict[int, _Normalisation] = {}
        try:
            with alone():
                first = self._open(0)
                self.shape = first.shape
                if first.device.type != "cpu" and not collection.lazy:
                    self._scale_together()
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
        self._sparse: dict[int, Sparse] = {}  # small, and dear to transpose again
        self.stand_ins: dict[tuple[int, str], Dense] = {}
        self.spectra: dict[int, tuple[float, float, np.ndarray]] = {}
        self.resident: dict[tuple[int, torch.device], _Forms] = {}
        self._room: dict[torch.device, int] = {}  # in bytes
        self._filled: set[torch.device] = set()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what lies on a device."""
        return {**vars(self), "resident": {}, "_room": {}, "_filled": set()}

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

    def keep(self, example: Example, device: torch.device) -> _Forms | None:
        """Upload a matrix for good, unless the matrices would then take more than half of the device's free memory."""
        if device not in self._room:
            self._room[device] = _free_bytes(device) // 2
        if (size := _resident_bytes(example)) > self._room[device]:
            return None
        self._room[device] -= size
        with torch.inference_mode(False):  # validation may be the first to ask
            true = Example(example.matrix.to(device), example.energy, example.index, self)
            trained = true.for_training()
            by_side = [{side: form.oriented(side) for side in ("left", "right")} for form in (true, trained)]
        forms = self.resident[example.index, device] = _Forms(by_side[0], by_side[1], trained.matrix)
        return forms

    def keep_all_on(self, device: torch.device) -> None:
        """Upload the matrices that fit ahead of their use, once, so that no later step waits for one."""
        if device in self._filled or len(self) > _MOST_UPLOADED_AHEAD:
            return
        self._filled.add(device)
        for index in range(len(self)):
            if not self[index].to(device).forms:
                break

    def unscaled(self, index: int) -> Matrix:
        return as_complex(self._open(index)) if self.is_complex else self._open(index)

    def _label(self, index: int) -> str:
        return f"Matrix {self.collection.names[index]} of {self.collection.source}"

    def _open(self, index: int) -> Matrix:
        return as_matrix(self.collection[index], self._label(index))

    def _scale_together(self) -> None:
        """Check and scale ordinary matrices on a device. The others are left to take their turns."""
        matrices = [self._open(index) for index in range(len(self))]
        if any(A.shape != self.shape or A.dtype.is_complex for A in matrices):
            return
        for index, (energy, top) in measured(matrices, _probe(self.shape[0])).items():
            if top > 0 and not _dominates(top, energy):
                self.scalings[index] = _Normalisation(
                    TOP_SINGULAR_VALUE / top, energy * (TOP_SINGULAR_VALUE / top) ** 2
                )

    def _check(self, index: int) -> float:
        """A factor that makes the matrix's entries moderate, or an error that names the matrix."""
        matrix = self._open(index)
        if matrix.shape != self.shape:
            raise InputError(
                f"{self._label(index)} has shape {matrix.shape}, but the first has shape {self.shape}. "
                "All matrices must have one shape: crop, pad or resize them."
            )
        self.is_complex |= matrix.dtype.is_complex
        if index in self.scalings or (isinstance(matrix, Dense) and matrix.source.dtype == torch.uint8):
            return 1.0
        return unit_scale(finite_peak(matrix, self._label(index)))


def _free_bytes(device: torch.device) -> int:
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else _ASSUMED_FREE_BYTES


def _resident_bytes(example: Example) -> int:
    """Bound what a device keeps of an example. Dense transposes are views, and sparse ones are copies."""
    A = example.matrix
    copies = 3 if A.dtype.is_complex else 1
    if isinstance(A, Sparse):
        return copies * (2 * (A.data.nbytes + A.columns.nbytes) + 8 * sum(A.shape))
    floats = A.source.numel() * A.dtype.itemsize
    stored = floats if A.source.dtype == torch.uint16 else A.source.nbytes
    return copies * stored + (floats if example.damping else 0)


def _probe(n: int) -> CountSketch:
    rng = np.random.default_rng(0)
    return CountSketch(rng.integers(8, size=n), rng.standard_normal(n), 8)  # signs alone could cancel a constant A


def _dominates(top: float, energy: float) -> bool:
    return top**2 > DOMINANCE**2 * (energy - top**2)


def _scaling(matrix: Matrix) -> _Normalisation:
    """Training needs no exact decomposition."""
    A = matrix.prepared()
    energy = A.squared_norm()
    if energy == 0:
        return _Normalisation(1.0, 0.0)
    first = multi_pass_svd(_probe(A.shape[0]), A, 1, passes=3)
    top = float(first.s[0])
    if not _dominates(top, energy):
        factor = TOP_SINGULAR_VALUE / top
        return _Normalisation(factor, energy * factor**2)
    factor = unit_scale(top) / unit_scale(TOP_SINGULAR_VALUE)  # any but a power of two would round the rest again
    scaled = matrix.scaled(factor)
    damping = find_damping(scaled, first.Vt.mH, TOP_SINGULAR_VALUE) if isinstance(scaled, Dense) else None
    return _Normalisation(factor, energy * factor**2, damping)


class Norms(NamedTuple):
    """‖A‖²_F, and an estimate of σ₁."""

    squared: float
    top: float


def measured(matrices: Sequence[Matrix], probe: CountSketch) -> dict[int, Norms]:
    """Measure the real matrices of ordinary scale, by index. σ₁ takes three passes, from the probe."""
    device = matrices[0].device
    found = {}
    with full_precision(device):
        for part in portions(matrices, probe.shape[0]):
            squared = enumerate(joined(matrices[part], device).squared_norms().tolist(), part.start)
            ordinary = {index: norm for index, norm in squared if _ORDINARY[0] < norm < _ORDINARY[1]}
            if not ordinary:
                continue
            units = {index: unit_scale(math.sqrt(norm)) for index, norm in ordinary.items()}
            A = joined([matrices[index].scaled(unit) for index, unit in units.items()], device)
            tops = eigenpairs([BatchProjection(projected(probe, A).basis, A.T)], 1)[0].sqrt()
            for index, top in zip(ordinary, tops[:, 0].tolist(), strict=True):
                found[index] = Norms(ordinary[index], top / units[index])
    return found
