"""The two-level solver's part of training: its state in the learner, and the steps that learn it."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lsketch.data.base import MatrixData
from lsketch.evaluation.metrics import Summary
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.model import SketchModel
from lsketch.placement.large_sketch import cluster_rows, learn_start, top_vectors, tune_values
from lsketch.placement.workers import Workers
from lsketch.sketch.base import DenseSketch
from lsketch.sketch.coarsening import pool_rows
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.sketches import Sketches
from lsketch.solvers.two_level import Start, coarse_width
from lsketch.threads import each
from lsketch.training.side import StoredSketch

COARSE_ROWS_PER_BIN = 12
# Clustering wins where the scene stays, pooling across cuts, and chance on text, which overfits.
KINDS = ("clustered", "pooled", "random")
# More of any of these gained under 5 % on validation frames.
_MATRICES = 32
_CLUSTERED_MATRICES = 16
_SPARE_VECTORS = 6
_TUNING_STEPS = 32
_TUNING_BATCH = 4


class CoarseLevel(nn.Module):
    """C, G and the two-level solver's validation errors. They mean something once `C.placed` is set."""

    G: Tensor
    errors: Tensor

    def __init__(self, size: int, n: int, rank: int) -> None:
        super().__init__()
        self.C = StoredSketch(CountSketch.pooled(min(size, n), n))
        self.register_buffer("G", torch.zeros(coarse_width(rank), self.C.size, dtype=torch.float32, device="cpu"))
        self.register_buffer("errors", torch.full((3,), math.inf, dtype=torch.float64, device="cpu"))

    def adopt(self, sketches: Sketches, errors: Summary | None) -> None:
        if isinstance(sketches.C, CountSketch) and sketches.G is not None:
            self.C.place(sketches.C)
            self.G.copy_(sketches.G.to_dense())
            if errors:
                self.errors.copy_(self.errors.new_tensor(errors))

    def measure(self, model: SketchModel, data: MatrixData, workers: Workers) -> None:
        if self.C.placed:
            scorer = Scorer(data.examples, data.validation, Solver(solver="two_level"), workers)
            self.errors.copy_(self.errors.new_tensor(workers.agree(scorer.projection_errors(model))))

    def added_to(self, sketches: Sketches) -> Sketches:
        if not self.C.placed:
            return sketches
        return replace(sketches, C=self.C.snapshot(), G=DenseSketch(self.G.to("cpu", copy=True)))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Format 1 has no such level, which leaves it to be learned."""
        if not any(key.startswith(prefix) for key in state):
            state.update(self.state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, *rest)


def learn_coarse(
    model: SketchModel,
    size: int,
    data: MatrixData,
    rng: np.random.Generator,
    workers: Workers,
    advance: Callable[[], object],
    kinds: Collection[str] = KINDS,
    tune: bool = True,
) -> tuple[Sketches, Summary]:
    """The model's sketches with a C of `size` rows and a G, and their validation errors. `advance` is called 4 times.

    Validation chooses among the `kinds` of positions, and then between those values and tuned ones.
    """
    rank = model.rank
    width = coarse_width(model.rank)
    n = model.shape[0]
    examples = data.draw(_MATRICES, rng)
    matrices = [example.oriented("left") for example in examples]
    scorer = Scorer(data.examples, data.validation, Solver(solver="two_level"), workers)

    def validated(C: CountSketch, G: DenseSketch) -> tuple[CountSketch, DenseSketch, Summary]:
        return C, G, scorer.projection_errors(SketchModel(replace(model.sketches, C=C, G=G), rank, model.seed))

    vectors, values = top_vectors(matrices, width, model.seed, workers)
    advance()
    features = vectors.view(n, len(examples), -1)[:, :_CLUSTERED_MATRICES, : rank + _SPARE_VECTORS].reshape(n, -1)
    starts = [cluster_rows(features.contiguous(), size, rng)] if "clustered" in kinds or size >= n else []
    if size < n and "pooled" in kinds:  # a frame's three colours are interleaved
        starts += [pool_rows(size, n, channels) for channels in (1, 3) if n % channels == 0 and size >= channels]
    if size < n and "random" in kinds:
        starts.append(CountSketch.random(size, n, rng).orthonormalised())
    draws = rng.spawn(len(starts))
    pairs = each(
        lambda at: (starts[at], learn_start(starts[at], vectors, values, width, draws[at])),
        range(len(starts)),
        workers.device.type == "cpu",
    )
    advance()
    C, G, errors = min((validated(*pair) for pair in workers.agree(pairs)), key=lambda option: option[2].mean)
    advance()
    if size < n and tune:
        known = [(A, example.energy) for A, example in zip(matrices, examples, strict=True)]
        batches = [[known[at] for at in rng.permutation(len(known))[:_TUNING_BATCH]] for _ in range(_TUNING_STEPS)]
        tuned = workers.agree(tune_values(C, Start(size, G, model.seed), batches, rank, workers))
        if tuned.values.isfinite().all():
            C, G, errors = min((C, G, errors), validated(tuned, G), key=lambda option: option[2].mean)
    advance()
    return replace(model.sketches, C=C, G=G), errors
