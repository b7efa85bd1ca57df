"""`Accumulator`: one pass over a matrix that is never whole, but arrives as a sum of updates or of shards."""

import contextlib
import copy
import hashlib
import math
import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lsketch import checkpoint, threads
from lsketch.batch import Batch, check_tolerance, least_rank, untracked
from lsketch.eager import uncompiled
from lsketch.errors import AccuracyWarning, CheckpointError, InputError, require_integer, warn_caller
from lsketch.linalg.factors import Factors
from lsketch.operators.convert import as_entries, as_matrix, as_operator, finite_peak
from lsketch.operators.foreign import in_memory
from lsketch.operators.matrix import Dense, Matrix, unit_scale
from lsketch.operators.missing import Fill, count_missing
from lsketch.operators.operator import ScipyOperator, is_operator
from lsketch.precision import collective_device, double_of, full_precision, has_float64, is_single
from lsketch.sketch.sums import Sums
from lsketch.solvers.base import Solution, finish
from lsketch.solvers.choice import Solvers
from lsketch.solvers.estimate import Curves, Estimate, estimated, probe_count
from lsketch.solvers.guards import Probe
from lsketch.solvers.one_pass import OnePass

_CPU = torch.device("cpu")
_PROBES = ("probes", "gauge")
_FAR_BEYOND = 2.5  # times the worst excess in validation
_WARNED_EXCESS = (0.1, 1.0)  # the least that gets a warning, and the most that escapes one
_UNKNOWN_EXCESS = 0.2  # stands in for validation's
_SPARE_TRIPLETS = 3  # times the rank, are solved for from a staircase: they steady the estimates
_FINEST_IN_ONE_PASS = 1e-3  # of σ₁: values below it, as under a large mean, are solved for in double precision
_ROUNDING = 1e-5  # a relative error that is never worth a warning
_EXACT_IN_SINGLE, _EXACT_IN_DOUBLE = 1e-6, 1e-12  # relative errors that count as no excess


class Accumulator:
    """A small linear summary of a matrix, which starts at zero. Get one from `model.accumulator()`.

    Accumulators of one model can be added, subtracted and multiplied by a number, and so are their matrices. Threads
    may share one: each call sees it as it is between two changes.
    """

    __array_ufunc__ = None  # lets a NumPy number multiply it from the left

    @uncompiled
    def __init__(
        self,
        record: checkpoint.Record,
        solvers: Solvers,
        device: torch.device | str | None = None,
        stored: dict[str, Probe] | None = None,
    ) -> None:
        """`stored` has a file's own gauge and probes, since another NumPy might draw others."""
        kept = ("accumulator", "one_pass_validation", "has_gauge")
        info: Any = {key: value for key, value in record.info.items() if key in kept}
        self._record = record._replace(sketches=replace(record.sketches, C=None, G=None, start=None), info=info)
        self._probes = _draw_probes(self._record) | (stored or {})
        self._lock = threading.RLock()
        self._solvers = solvers
        self._home = None if device is None else _usable(device)  # of the results. None stands for NumPy.
        probes = self._probes["probes"]
        layout = OnePass(solvers.plan(None, None), self._probes.get("gauge"), staircase=solvers.staircase)
        self._sums = layout.sums(_with_float64(self._home), [(probes.left, None), (None, probes.right)])
        self._identity = _identity_of(self._sums)
        self._dtype = torch.complex64 if record.info.get("is_complex") else torch.float32
        self._sums.widen_to(self._dtype)

    @property
    def shape(self) -> tuple[int, int]:
        """The (n, d) of the matrix."""
        return self._record.sketches.shape

    @property
    def size(self) -> int:
        """The numbers that the summary holds."""
        return len(self._sums.flat)

    @property
    def nbytes(self) -> int:
        """The bytes of them that `all_reduce` sends: each has the widest precision that was added."""
        return self.size * self._dtype.itemsize

    def __repr__(self) -> str:
        return f"Accumulator(shape={self.shape}, size={self.size})"

    @uncompiled
    def add(self, block: Any, row: int = 0, column: int = 0) -> Self:
        """Add a dense or sparse block or a LinearOperator, from the entry (row, column) on. A bad one adds nothing."""
        if isinstance(block, Tensor) and block.requires_grad and torch.is_grad_enabled():
            warn_caller("The block requires a gradient, but an accumulator is detached from it. Pass block.detach().")
        values = block if is_operator(block) else in_memory(block, "The block")
        row, column = self._checked_place(tuple(values.shape), row, column)
        if 0 in values.shape:
            return self
        home = block.device if isinstance(block, Tensor) else None
        with self._changing():
            if is_operator(values):
                self._add_operator(as_operator(values, "The block"), row, column)
            elif stored := as_entries(values, "The block"):
                rows, columns, entries = stored
                if len(entries) and not _is_finite(Dense(entries[None])):
                    raise _not_finite()
                self._adopt(home, entries.dtype)
                self._sums.add_entries(rows + row if row else rows, columns + column if column else columns, entries)
            else:
                if np.ma.is_masked(values) or not _is_finite(matrix := as_matrix(values, "The block")):
                    raise _not_finite()
                self._adopt(home, matrix.dtype)
                self._sums.add(matrix, row, column)
        return self

    def _add_operator(self, block: ScipyOperator, row: int, column: int) -> None:
        """Its products show a fault only as they are made, so they are summed apart first."""
        apart = Sums(self._sums.pairs, self.shape, _CPU, self._sums.staircase)
        apart.add_operator(block.prepared(), row, column)
        if not apart.flat.isfinite().all():
            raise _not_finite()
        self._adopt(None, block.dtype)
        self._sums.flat += apart.flat.to(self._sums.flat.device)

    def _checked_place(self, shape: tuple[int, ...], row: int, column: int) -> tuple[int, int]:
        if len(shape) != 2:
            raise InputError(f"The block has shape {shape}, but needs two dimensions. Give one row as row[None].")
        place = require_integer("row", row, 0), require_integer("column", column, 0)
        if any(start + side > end for start, side, end in zip(place, shape, self.shape, strict=True)):
            raise InputError(
                f"A block of shape {shape} at row {row} and column {column} reaches outside the matrix, whose shape "
                f"is {self.shape}. Nothing was added. Check its place, and whether it is transposed."
            )
        return place

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """Keep other threads out, and leave inference mode, since sums made in it could never be changed outside it."""
        device = self._sums.flat.device
        with self._lock, torch.inference_mode(False), torch.no_grad(), threads.alone(), full_precision(device):
            yield

    def _adopt(self, home: torch.device | None, dtype: torch.dtype) -> None:
        """The first tensor decides the device, and the widest type the precision of the factors."""
        self._dtype = torch.promote_types(self._dtype, dtype)
        self._sums.widen_to(self._dtype)
        if self._home is None and home is not None:
            self._home = home
            self._sums.flat = self._sums.flat.to(_with_float64(home))

    def __iadd__(self, other: "Accumulator") -> Self:
        return self._merge(other, 1)

    def __isub__(self, other: "Accumulator") -> Self:
        return self._merge(other, -1)

    def __imul__(self, factor: float) -> Self:
        if not (isinstance(factor, Real) and math.isfinite(factor)):
            raise InputError(f"An accumulator can be multiplied by a finite real number, not by {factor!r}.")
        with self._changing():
            self._sums.flat.mul_(float(factor))
        return self

    def __add__(self, other: "Accumulator") -> Self:
        return copy.copy(self).__iadd__(other)

    def __radd__(self, other: Any) -> Self:
        """`sum` starts from 0."""
        return copy.copy(self) if isinstance(other, int) and other == 0 else self + other

    def __sub__(self, other: "Accumulator") -> Self:
        return copy.copy(self).__isub__(other)

    def __mul__(self, factor: float) -> Self:
        return copy.copy(self).__imul__(factor)

    __rmul__ = __mul__

    def _merge(self, other: "Accumulator", sign: int) -> Self:
        if not isinstance(other, Accumulator):
            raise InputError(f"Only an accumulator adds to one, not a {type(other).__name__}. For a block, call add.")
        if other._identity != self._identity:
            raise _of_another_model()
        first, second = sorted((self._lock, other._lock), key=id)  # or a += b and b += a could wait for each other
        with first, second, self._changing():
            self._adopt(other._home, other._dtype)
            self._sums.flat.add_(other._sums.flat.to(self._sums.flat.device), alpha=sign)
        return self

    def all_reduce(self, group: Any = None) -> Self:
        """Leave every process of the `torch.distributed` group with the sum of all their accumulators.

        All must have the same model. A first collective of six numbers agrees on the precision, and a second sends
        `nbytes` in that precision.
        """
        device = collective_device(group, self._home)
        with self._changing():
            mark = self._identity % 2**50
            peak = float(self._sums.flat.abs().nan_to_num(nan=0, posinf=0).max())
            traits = [mark, -mark, peak, not is_single(self._dtype), self._dtype.is_complex, self._home is not None]
            header = torch.tensor(traits, dtype=torch.float64, device=device)
            torch.distributed.all_reduce(header, torch.distributed.ReduceOp.MAX, group=group)
            highest, negated_lowest, peak, is_double, is_complex, has_tensors = header.tolist()
            if highest != -negated_lowest:
                raise _of_another_model()
            dtype = torch.complex64 if is_complex else torch.float32
            self._adopt(device if has_tensors else None, double_of(dtype) if is_double else dtype)
            scale = unit_scale(peak)
            parcel = (self._sums.flat * scale).to(device, self._dtype)
            torch.distributed.all_reduce(parcel, group=group)
            self._sums.flat.copy_(parcel).div_(scale)
        return self

    @uncompiled
    def svd(
        self,
        *,
        rank: int | None = None,
        tolerance: float | None = None,
        return_error: bool = False,
        return_info: bool = False,
    ) -> tuple[Any, ...]:
        """U, s and Vt of the matrix so far, as `SketchModel.svd` gives them. The accumulator is left as it is.

        The error is an estimate, and a `tolerance` leaves room for its spread. `return_info` adds, last, an estimate
        of the `excess`. An `AccuracyWarning` says if that is far beyond what validation saw.
        """
        sketches, trained_rank, _, _ = self._record
        tolerance = check_tolerance(tolerance)
        k = sketches.checked_rank(rank, trained_rank if tolerance is None else None)
        now = copy.copy(self)
        factors, curves = untracked(now._sums.flat.device, lambda: now._solved(max(k, trained_rank)))
        exact = _EXACT_IN_SINGLE if is_single(now._dtype) else _EXACT_IN_DOUBLE
        excesses = curves.excesses.where(curves.errors > exact, 0)
        if curves.errors[trained_rank - 1] > _ROUNDING:
            self._warn_if_unusual(float(excesses[trained_rank - 1]))
        if tolerance is not None:
            k = least_rank(curves.cautious[:k], tolerance)
        U, s, Vt = factors
        solution = Solution(Factors(U[:, :k].contiguous(), s[:k], Vt[:k]), curves.errors[:k])
        like = np.empty((1, 1)) if now._home is None else torch.empty(1, 1, dtype=torch.float32, device=now._home)
        answer = Batch(like).answer_svd(solution, return_error, None)
        info = Estimate(float(excesses[k - 1]), float(curves.errors[k - 1]))
        return (*answer, info) if return_info else answer

    def _solved(self, rank: int) -> tuple[Factors, Curves]:
        """Sums that a release before the probes began have NaN in their place, and only the gauge's error."""
        solver = self._solvers.one_pass()
        if solver.staircase:
            rank = max(rank, min(_SPARE_TRIPLETS * self._record.rank, *solver.staircase.steps.core))
        factors, products, scale = _solve(solver, self._sums, rank, self._dtype)
        if (gauge := self._probes.get("gauge")) and products[-1].isnan().any():
            errors = gauge.errors(factors, products[-3]) / (gauge.norm(factors, products[-3]) or 1)
            curves = Curves(errors, errors, torch.full_like(errors, math.nan))
        else:
            curves = estimated(factors, self._probes["probes"], *products[-2:])
        return finish(factors, scale, self._dtype, "The matrix"), curves

    def _warn_if_unusual(self, excess: float) -> None:
        seen = self._record.info.get("one_pass_validation", {}).get("worst_excess")
        if excess > np.clip(_FAR_BEYOND * (_UNKNOWN_EXCESS if seen is None else seen), *_WARNED_EXCESS):
            usual = "" if seen is None else f", and validation saw at most {max(seen, 0.001):.1%}"
            warn_caller(
                f"The excess at rank {self._record.rank} is about {excess:.0%}{usual}. The matrix is incomplete or "
                "unlike those that the sketches were learned on, or the summary is too small for it.",
                AccuracyWarning,
            )

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        with self._changing():
            vars(other).update(vars(self), _sums=copy.copy(self._sums), _lock=threading.RLock())
            other._sums.flat = self._sums.flat.clone()
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        """As its file's bytes. torch would otherwise hand a pool shared memory, which both sides could change."""
        return _unpickled, (checkpoint.as_bytes(self._content()),)

    def save(self, path: checkpoint.FilePath) -> None:
        """Write it for `Accumulator.load`. If writing fails, a file already at `path` stays as it was."""
        checkpoint.write(path, self._content())

    def _content(self) -> dict[str, Any]:
        now = copy.copy(self)
        state = {"sums": now._sums.flat.cpu(), "dtype": now._dtype, "gives_tensors": now._home is not None}
        for name, probe in self._probes.items():
            state[name] = [checkpoint.encode_sketch(side) for side in (probe.left, probe.right)]
        return {"lsketch": {**checkpoint.encode(self._record), "accumulator": state}}

    @classmethod
    def load(cls, path: checkpoint.FilePath) -> Self:
        """The accumulator that was saved at `path`, on the CPU. The file cannot run code."""
        return cls._from_content(checkpoint.read(path), path)

    @classmethod
    def _from_content(cls, content: dict[str, Any], path: checkpoint.FilePath) -> Self:
        if "accumulator" not in content["lsketch"]:
            raise CheckpointError(f"{path} holds no accumulator. For a new one, use lsketch.load(path).accumulator().")
        record = checkpoint.decode(content, path)
        try:
            state = content["lsketch"]["accumulator"]
            sides: Any = {name: map(checkpoint.decode_sketch, state[name]) for name in _PROBES if name in state}
            loaded = cls(record, Solvers(*record), stored={name: Probe(*pair) for name, pair in sides.items()})
            loaded._adopt(_CPU if state["gives_tensors"] else None, state["dtype"])
            lacking = 0 if "probes" in state else sum(map(math.prod, loaded._sums.shapes[-2:]))
            known = loaded._sums.flat.fill_(math.nan)[: loaded.size - lacking]
            known.copy_(state["sums"].view(len(known)))
        except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise CheckpointError(f"{path} is damaged ({error}). Restore it from a copy.") from error
        return loaded


def _unpickled(stored: bytes) -> Accumulator:
    return Accumulator._from_content(checkpoint.from_bytes(stored, "The pickle"), "The pickle")


def _usable(device: torch.device | str) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(
            f"The device {device!r} cannot be used ({str(error).splitlines()[0]}). Leave it out."
        ) from error


def _with_float64(device: torch.device | None) -> torch.device:
    return device if device is not None and has_float64(device) else _CPU


def _draw_probes(record: checkpoint.Record) -> dict[str, Probe]:
    """A model of format 4 or earlier also has the gauge of its saved accumulators, at the size that it had then."""
    sketches, rank, seed, info = record
    count = probe_count(rank, is_limited="accumulator" in info)
    probes = {"probes": Probe.draw(sketches.shape, np.random.default_rng([seed, *b"probes"]), count)}
    if info.get("has_gauge"):
        size = min(max(math.isqrt(int(0.04 * rank * sum(sketches.shape))), 8), 64)
        probes["gauge"] = Probe.draw(sketches.shape, np.random.default_rng([seed, *b"sums"]), size)
    return probes


def _identity_of(sums: Sums) -> int:
    digest = hashlib.sha256(repr(sums.shapes).encode())
    for basis in sums.staircase.bases(_CPU) if sums.staircase else ():
        digest.update(basis.detach().contiguous().numpy().data)
    for sketch in (sketch for pair in sums.pairs for sketch in pair if sketch):
        for value in checkpoint.encode_sketch(sketch).values():
            digest.update((value.numpy() if isinstance(value, Tensor) else np.int64(value)).tobytes())
    return int.from_bytes(digest.digest())


def _of_another_model() -> InputError:
    return InputError("The accumulators are of different models, so nothing was added. Make all from one checkpoint.")


def _is_finite(block: Matrix) -> bool:
    """The norm is the quicker test, but may overflow."""
    return math.isfinite(block.squared_norm()) or math.isfinite(block.peak())


def _not_finite() -> InputError:
    return InputError("The block has NaN, infinite or masked entries, so nothing was added. Replace them, as by 0.")


def _solve(solver: OnePass, sums: Sums, rank: int, dtype: torch.dtype) -> tuple[Factors, list[Tensor], float]:
    """Give the factors and the products, both at a scale that suits them, and that scale."""
    products = sums.products()
    peak = float(sums.flat.abs().nan_to_num(nan=0, posinf=math.inf).max())
    if not math.isfinite(peak) or products[0].isnan().any():
        raise InputError("Sums of the blocks overflow float64. Scale the matrix down.")
    scale = unit_scale(peak)
    products = [product * scale for product in products]
    factors = solver.from_products(products, rank, dtype)
    if is_single(dtype) and factors.s[-1] < _FINEST_IN_ONE_PASS * factors.s[0]:
        factors = solver.from_products(products, rank, double_of(dtype))
    return factors, products, scale


def solve_row_blocks(solver: OnePass, blocks: Iterable[Any], rank: int, fill: Fill) -> Solution:
    """For a matrix that arrives once, top to bottom. Its blocks do not overlap, so its norm is known exactly."""
    n, d = solver.plan.candidates[0].shape
    sums: Sums | None = None
    start = 0
    dtype = torch.float32
    norm = 0.0
    for index, raw in enumerate(blocks):
        if getattr(raw, "shape", None) == (0, d):
            continue
        name = f"Row block {index}"
        if fill == "mean" and count_missing(in_memory(raw, name)):
            raise InputError(f"{name} has missing entries, and one pass cannot know the mean. Set fill to a number.")
        block = as_matrix(raw, name, fill)
        if block.shape[1] != d or start + block.shape[0] > n:
            raise InputError(f"{name} has shape {block.shape} and starts at row {start}; the sketch is for {(n, d)}.")
        unit = unit_scale(finite_peak(block, name))
        if sums and block.dtype.is_complex != dtype.is_complex:
            raise InputError(f"{name} and the blocks before it are not both real or both complex. Give one type.")
        dtype = torch.promote_types(dtype, block.dtype)
        sums = sums or solver.sums(block.device)
        sums.add(block, start, 0)
        if solver.gauge:
            norm = math.hypot(norm, math.sqrt(block.double().scaled(unit).loaded().squared_norm()) / unit)
        start += block.shape[0]
    if sums is None or start != n:
        raise InputError(f"The row blocks ended after {start} rows, but the sketch is for {n}.")
    factors, products, scale = _solve(solver, sums, rank, dtype)
    errors = solver.gauge.errors(factors, products[-1]) / (norm * scale or 1) if solver.gauge else None
    return Solution(finish(factors, scale, dtype, "The matrix"), errors)
