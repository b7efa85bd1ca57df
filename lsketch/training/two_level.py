"""Learning the two-level solver's sketches C and G, and choosing among them by validation."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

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

# Clustering wins where the scene stays, pooling across cuts, and chance on text, which overfits.
KINDS = ("clustered", "pooled", "random")
# More of any of these gained under 5 % on validation frames.
_MATRICES = 32
_CLUSTERED_MATRICES = 16
_SPARE_VECTORS = 6
_TUNING_STEPS = 32
_TUNING_BATCH = 4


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
    examples = [example.to(workers.device) for example in data.draw(_MATRICES, rng)]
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
