"""`Stream`: low-rank approximation of a sequence of matrices, with no training run."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from lsketch import checkpoint
from lsketch.batch import Batch, check_tolerance, untracked
from lsketch.eager import uncompiled
from lsketch.errors import CheckpointError, InputError, require_integer
from lsketch.linalg.factors import Factors
from lsketch.linalg.lanczos import start_width
from lsketch.linalg.scaling import SQUARES_IN_RANGE
from lsketch.model import SketchModel
from lsketch.operators.matrix import Matrix
from lsketch.operators.missing import Fill, check_fill
from lsketch.operators.operator import Operator
from lsketch.placement.cluster import cluster_placement
from lsketch.placement.large_sketch import cluster_rows, identity, learn_start
from lsketch.precision import as_reals
from lsketch.sketch.coarsening import Coarsening
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.sketches import Sketches
from lsketch.solvers.base import Clusterer, Result, solve_checked
from lsketch.solvers.checked import DEFAULT_ACCURACY, Checked, check_accuracy
from lsketch.solvers.kmeans import cluster, lloyd_labels
from lsketch.solvers.two_level import Start, TwoLevel, coarse_width
from lsketch.stream.state import State, decode, encode

Answer = TypeVar("Answer")

DEFAULT_RANK = 20
_MODEL_BINS_PER_RANK = 24
_RECENT = 3  # matrices whose left singular vectors `to_model` learns from
_REMEMBER_EVERY = 4


class Step(Clusterer):
    """Solves from the state `before`, and leaves what it learned in `after`. It may be tried more than once."""

    safe_range = SQUARES_IN_RANGE

    def __init__(self, before: State, rank: int, accuracy: float, seed: int, dtype: torch.dtype) -> None:
        self.before = self.after = before
        self.rank = rank
        self.passes = 0
        self._solver = Checked(accuracy, [seed, before.count], dtype)
        if before.basis is not None:
            self._solver.start = lambda A: before.basis

    def decompose(self, A: Operator, rank: int) -> Result:
        result = self._solver.decompose(A, self.rank)
        U, s, Vt = result.factors
        self.passes = result.bounds.passes
        self.after = replace(self.before, count=self.before.count + 1, shape=A.shape)
        if s.tolist()[0] > 0:
            basis = result.wider(start_width(self.rank)).contiguous()  # as it is saved: its layout decides the rounding
            self.after = replace(self.after, basis=basis, recent=self._with_recent(U))
        return result._replace(factors=Factors(U[:, :rank], s[:rank], Vt[:rank]), bounds=result.bounds.first(rank))

    def labellings(self, A: Matrix, clusters: int, seed: int) -> list[Tensor]:
        U, s, _ = self.decompose(A, self.rank).factors
        if clusters <= self.rank:
            self.passes += 1  # for the centres
            return [lloyd_labels(U * s.to(U), clusters, seed)]
        self.passes += 7
        return TwoLevel(Coarsening(identity(len(U))), Start(len(U), None, seed)).labellings(A, clusters, seed)

    def _with_recent(self, U: Tensor) -> tuple[Tensor, ...]:
        recent = self.before.recent
        if recent and self.before.count % _REMEMBER_EVERY:
            return recent
        parts = (U.real, U.imag) if U.is_complex() else (U,)
        return (*recent, *(part.to(torch.float32, copy=True) for part in parts))[-_RECENT:]


class Stream:
    """Solves matrices of one shape in turn, and learns from each to solve the next one sooner.

    It takes what a `SketchModel` takes; a stack is solved in order. Threads that share a stream take turns.

    Args:
        model: gives the shape, the defaults and `to_model`'s sketches. Without one, the first matrix sets the shape.
        rank: k. By default the model's, or 20.
        accuracy: the relative excess ‖A − X‖² / ‖A − A_k‖² − 1 to allow, with each singular value within
            three times that share. Harder matrices get more passes, and a warning says where it is out of reach.
        seed: seeds every random choice. By default the model's, or 0.
        fill: what replaces missing entries: a number, or each matrix's "mean". By default the model's.

    Attributes:
        passes: the products with the last matrix that solving it took.
    """

    def __init__(
        self,
        model: SketchModel | None = None,
        *,
        rank: int | None = None,
        accuracy: float = DEFAULT_ACCURACY,
        seed: int | None = None,
        fill: Fill = None,
    ) -> None:
        if not isinstance(model, SketchModel | None):
            raise InputError(
                f"Stream got a {type(model).__name__} in place of a model. Use Stream(rank=20), "
                "Stream(lsketch.load(path)) for a checkpoint, or Stream.load(path) for a saved stream."
            )
        rank = (model.rank if model else DEFAULT_RANK) if rank is None else rank
        most = min(model.shape) if model else None
        self.rank: int = require_integer("rank", rank, 1, most, ", the matrices' smaller dimension")
        self.seed: int = require_integer("seed", (model.seed if model else 0) if seed is None else seed, 0)
        self.accuracy: float = check_accuracy(accuracy)
        self.fill: Fill = check_fill(model.fill if model and fill is None else fill)
        self.passes: int = 0
        self._model: SketchModel | None = model
        self._state: State = State(shape=model.shape if model else None)
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _lock=threading.RLock())

    @property
    def shape(self) -> tuple[int, int] | None:
        """The (n, d) of the matrices, once it is known."""
        return self._state.shape

    @property
    def count(self) -> int:
        """The matrices solved so far."""
        return self._state.count

    def __repr__(self) -> str:
        return f"Stream(rank={self.rank}, accuracy={self.accuracy}, shape={self.shape}, count={self.count})"

    @uncompiled
    def svd(
        self,
        A: Any,
        *,
        rank: int | None = None,
        return_error: bool = False,
        tolerance: float | None = None,
        return_info: bool = False,
    ) -> tuple[Any, ...]:
        """What `lsketch.svd` gives. `rank` and `tolerance` choose among ranks up to the stream's."""
        k = self.rank if rank is None else require_integer("rank", rank, 1, self.rank, ", the stream's rank")
        tolerance = check_tolerance(tolerance)
        measured = bool(return_error) or tolerance is not None
        with self._lock:
            batch, solutions, last = self._solve(
                A, lambda step, A, name: solve_checked(step.decompose, A, k, name, measured)
            )
            answer = batch.answer_svd(batch.joined(solutions), return_error, tolerance, return_info)
            self._state, self.passes = last.after, last.passes
        return answer

    @uncompiled
    def kmeans(self, A: Any, n_clusters: int | None = None, *, seed: int | None = None) -> tuple[Any, Any]:
        """`labels` and `centers` as `SketchModel.kmeans` gives them. By default there are as many as the rank."""
        start = self.seed if seed is None else require_integer("seed", seed, 0)

        def work(step: Step, matrix: Matrix, name: str) -> Any:
            count = self.rank if n_clusters is None else n_clusters
            count = require_integer("n_clusters", count, 1, matrix.shape[0], ", the number of rows")
            return cluster(step, matrix, count, start, name)

        with self._lock:
            batch, clusterings, last = self._solve(A, work)
            self._state, self.passes = last.after, last.passes
        return batch.answer(clusterings)

    def _solve(self, A: Any, work: Callable[[Step, Matrix, str], Answer]) -> tuple[Batch, list[Answer], Step]:
        """The results and the last step. The stream itself is left as it is, in case any matrix is bad."""
        if isinstance(A, Iterator):
            raise InputError("A stream takes one matrix or a stack at a time. Loop over the iterator, and pass each.")
        batch, last = Batch(A, self.fill), Step(self._state, self.rank, self.accuracy, self.seed, torch.float32)

        def one(matrix: Matrix, name: str) -> Answer:
            nonlocal last
            shape = last.after.shape or matrix.shape
            if matrix.shape != shape:
                fix = "Transpose it" if matrix.shape[::-1] == shape else "Bring it to that shape, or start a new Stream"
                raise InputError(f"{name} has shape {matrix.shape}, but this stream is for shape {shape}. {fix}.")
            if self.rank > min(shape):
                raise InputError(f"The rank ({self.rank}) is above the smaller dimension of {shape}. Lower it.")
            last = Step(last.after, self.rank, self.accuracy, self.seed, matrix.dtype)
            return work(last, matrix, name)

        return batch, batch.solve(one), last

    @uncompiled
    def to_model(self) -> SketchModel:
        """A fixed model for matrices like the last few."""
        state = self._state
        if state.shape is None or state.basis is None:
            if self._model is None:
                raise InputError("This stream has nothing to make a model from yet. Solve a matrix that is not zero.")
            return self._model
        return untracked(torch.device("cpu"), lambda: self._fixed_model(state))

    def _fixed_model(self, state: State) -> SketchModel:
        assert state.shape is not None
        assert state.basis is not None
        rng, k = np.random.default_rng([self.seed, *b"model"]), self.rank
        coarse_size = _MODEL_BINS_PER_RANK * max(k, 8)
        vectors = torch.cat([U.cpu() for U in state.recent], dim=1)
        weights = (1 / torch.arange(1, k + 1, device="cpu")).repeat(len(state.recent))  # stand for singular values
        C = cluster_rows(vectors, coarse_size, rng)
        G = learn_start(C, vectors, weights, coarse_width(k), rng)
        if self._model and self._model.sketch_size >= k:
            sketches, options = self._model.sketches, self._model.info.get("model", {})
            options = {**options, "rank": k, "coarse_size": max(C.shape[0], sketches.S.shape[0])}
            info = self._model.info | {"two_level_validation": None, "model": options}
        else:
            right = as_reals(state.basis[:, :k]).float().cpu()
            S = cluster_placement(vectors * weights.sqrt(), 2 * k, rng) if state.shape[0] > 2 * k else None
            R = cluster_placement(right, 2 * k, rng) if state.shape[1] > 2 * k else None
            S, R = (side or CountSketch.pooled(2 * k, n) for side, n in zip((S, R), state.shape, strict=True))
            sketches = Sketches(S, R, cluster_rows(vectors, 20 * k, rng))
            info = {"model": {"coarse_size": coarse_size}}
        info = info | {"solver": "two_level", "fill": self.fill}
        return SketchModel(replace(sketches, C=C, G=G), k, self.seed, info)

    def save(self, path: checkpoint.FilePath) -> None:
        """Write the state for `Stream.load`. If writing fails, a file already at `path` stays as it was."""
        entry: dict[str, Any] = (
            checkpoint.encode(self._model.record()) if self._model else {"format_version": checkpoint.FORMAT_VERSION}
        )
        options = {"rank": self.rank, "accuracy": self.accuracy, "seed": self.seed, "fill": self.fill}
        with self._lock:
            stream = {"options": options, "passes": self.passes, "state": encode(self._state)}
        checkpoint.write(path, {"lsketch": {**entry, "stream": stream}})

    @classmethod
    def load(cls, path: checkpoint.FilePath) -> Self:
        """The stream that was saved at `path`, which goes on as if it had not stopped. The file cannot run code."""
        entry = checkpoint.read(path)["lsketch"]
        if "stream" not in entry:
            raise CheckpointError(f"{path} holds a model, not a stream. Use lsketch.Stream(lsketch.load(path)).")
        saved = entry.pop("stream")
        model = SketchModel(*checkpoint.decode({"lsketch": entry}, path)) if "sketches" in entry else None
        try:
            stream = cls(model, **saved["options"])
            stream._state, stream.passes = decode(saved["state"]), int(saved["passes"])
        except (KeyError, TypeError, ValueError, AttributeError, IndexError, RuntimeError) as error:
            raise CheckpointError(f"{path} is damaged ({error}). Restore it from a copy, or start anew.") from error
        return stream
