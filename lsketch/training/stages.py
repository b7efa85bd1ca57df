"""The stages of training beside the paper's two. Each is a callback, and `further_stages` chooses them."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer, callbacks

from lsketch.data.adapter import LoaderData
from lsketch.data.base import MatrixData
from lsketch.errors import InputError
from lsketch.evaluation.metrics import ErrorRange
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.model import SketchModel
from lsketch.placement import Placement, Random
from lsketch.placement.cluster import cluster_placement, row_features
from lsketch.placement.large_sketch import cluster_rows, learn_start, top_vectors, tune_values
from lsketch.placement.methods import BuiltIn
from lsketch.placement.workers import Workers
from lsketch.progress import progress_bar
from lsketch.sketch.base import DenseSketch
from lsketch.sketch.coarsening import pool_rows
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.sketches import Sketches
from lsketch.solvers.two_level import Start, coarse_width
from lsketch.threads import each
from lsketch.training.bases import Learned, is_affordable, learn_staircase
from lsketch.training.hosting import learner_of, own_arithmetic, save_progress, shows_progress
from lsketch.training.job import workers_of
from lsketch.training.search import PositionSearch, draw_for_search
from lsketch.training.sizing import Budget, Candidates, OnePassValidation, Sizes, four

if TYPE_CHECKING:
    from lsketch.training.learner import ValueLearner

_CORE_MATRICES = 8  # to cluster on, and as many to validate on
_GUARDED_RIDGE = 0.1  # of the solver that a guard uses in a staircase's place
_FOR_WEIGHTS = (callbacks.StochasticWeightAveraging, callbacks.WeightAveraging, callbacks.ModelPruning)
# Clustering wins where the scene stays, pooling across cuts, and chance on text, which overfits.
KINDS = ("clustered", "pooled", "random")
# More of any of these gained under 5 % on validation frames.
_COARSE_MATRICES = 32
_CLUSTERED_MATRICES = 16
_SPARE_VECTORS = 6
_TUNING_STEPS = 32
_TUNING_BATCH = 4


def further_stages(learner: ValueLearner) -> list[Callback]:
    """Choose those that the search asks for. Without a search, V and C are learned again if they once were."""
    given: list[Callback] = learner.trainer.callbacks  # type: ignore[attr-defined]
    if unfit := [type(callback).__name__ for callback in given if isinstance(callback, _FOR_WEIGHTS)]:
        raise InputError(
            f"{unfit[0]} cannot average or prune a sketch, whose non-zeros move between bins. Drop it: the learner "
            "keeps the sketch with the lowest validation error."
        )
    searches = [callback for callback in given if isinstance(callback, PositionSearch)]
    if len(searches) > 1:
        raise InputError("The Trainer has two PositionSearch callbacks, and only the first would place. Keep one.")
    search = searches[0] if searches else None
    places_core = search.core if search else bool(learner.sketches.core.placed)
    learns_coarse = search.coarse if search else bool(learner.sketches.coarse.C.placed)
    stages: list[Callback] = []
    if learner.share:
        stages.append(AccumulatorSizing(search.placement if search else Random(), places_core))
    if places_core and learner.suits("placing V (search.core)"):
        stages.append(CorePlacement())
    if (learns_coarse or learner.sketches.coarse.C.placed) and learner.suits("learning C (search.coarse)"):
        stages.append(CoarseLearning(progress=bool(search and search.progress)))
    return [*stages, OnePassCalibration(), LoaderReopening()]


def require_stages(trainer: Trainer) -> None:
    if not any(isinstance(callback, OnePassCalibration) for callback in trainer.callbacks):  # type: ignore[attr-defined]
        raise InputError("Your configure_callbacks drops lsketch's stages. Add super().configure_callbacks() to it.")


class LoaderReopening(Callback):
    """Has a resumed fit open a user's loaders again, since they were opened before their state was restored."""

    _interval: int | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.ckpt_path and isinstance(learner_of(pl_module).data, LoaderData):
            self._interval = trainer.reload_dataloaders_every_n_epochs  # type: ignore[attr-defined]
            trainer.reload_dataloaders_every_n_epochs = -1  # type: ignore[attr-defined]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._interval is not None:
            trainer.reload_dataloaders_every_n_epochs = self._interval  # type: ignore[attr-defined]

    on_fit_end = on_train_start


class AccumulatorSizing(Callback):
    """Chooses an accumulator's kind and divides its budget.

    Training sparse sketches at each size would take too long, so quick ones stand in for them.
    """

    def __init__(self, placement: Placement, places_core: bool) -> None:
        self.places_sides = not isinstance(placement, Random)
        self.places_core = places_core
        self.is_built_in = isinstance(placement, BuiltIn)

    def may_be_dense(self, options: Mapping[str, Any], data: MatrixData) -> bool:
        """Tell whether dense bases compete. A user's placement or core sizes ask for CountSketches."""
        is_free = options.get("nonzeros") in (None, "all") and not (options["core_size"] or options["core_columns"])
        return is_free and self.is_built_in and self.places_sides and self.places_core and is_affordable(data)

    @own_arithmetic()
    @torch.no_grad()
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        learner = learner_of(pl_module)
        if stage != "fit" or learner.info["history"] or learner.is_resumed or not learner.share:
            return
        data, workers, options = learner.open_data(), workers_of(trainer), learner.hparams
        learner.build(data.shape)  # which checks the rank
        budget = Budget(data.shape, options)
        dense = None
        if self.may_be_dense(options, data):
            dense = _learn_staircase(trainer, learner)
        if not dense or (budget.fits() and options.get("nonzeros") != "all"):
            sizes, error = self._best_sparse(learner, budget, workers, dense)
            if not dense or error < dense.errors[:, 0].mean():
                learner.build(data.shape, sizes)
                return
        size = options["sketch_size"] or min(2 * learner.rank, *data.shape)
        learner.build(data.shape, Sizes(size, *dense.steps.extent), nonzeros="all")
        _place_staircase(learner, dense)

    def _best_sparse(
        self, learner: ValueLearner, budget: Budget, workers: Workers, rival: Learned | None
    ) -> tuple[Sizes, float]:
        """Learn from the matrices that a `rival` learned from, and judge on those that judged it."""
        earlier, judged = (rival.earlier, rival.judged) if rival else ([], [])
        candidates = Candidates(learner.data, learner.rank, learner.hparams["seed"], workers, earlier)
        outer = candidates.principal if self.places_sides else candidates.classical
        core = candidates.clustered if self.places_core else candidates.random
        validation = OnePassValidation(learner.data, learner.rank, workers, judged)
        return validation.best_sizes(budget, lambda sizes: four(sizes, outer, core))


def require_room(learner: ValueLearner, data: MatrixData) -> None:
    """Refuse an accumulator's size that is too small for any kind that it may have."""
    budget = Budget(data.shape, learner.hparams)
    sizing = next(stage for stage in further_stages(learner) if isinstance(stage, AccumulatorSizing))
    _ = budget.for_staircase() if sizing.may_be_dense(learner.hparams, data) else budget.sketch_sizes()


def _learn_staircase(trainer: Trainer, learner: ValueLearner) -> Learned:
    numbers = Budget(learner.data.shape, learner.hparams).for_staircase()
    return workers_of(trainer).agree(learn_staircase(learner.data, learner.rank, numbers))


def _place_staircase(learner: ValueLearner, learned: Learned) -> None:
    state = learner.sketches
    assert state.core_right is not None
    state.sizes = Sizes(state.sizes.sketch_size, *learned.steps.extent)
    state.core.place(DenseSketch(learned.V))
    state.core_right.place(DenseSketch(learned.W))
    _, relative, excess = learned.errors.T.tolist()
    seen = ErrorRange(statistics.fmean(relative), min(relative), max(relative))
    learner.info["accumulator"] = {"share": learner.share, "ridge": _GUARDED_RIDGE, "steps": learned.steps}
    learner.info["one_pass_validation"] = {**seen._asdict(), "worst_excess": max(excess)}


def _has_staircase(learner: ValueLearner) -> bool:
    return "steps" in learner.info.get("accumulator", {})


class CorePlacement(Callback):
    """Places V, the one-pass solver's core sketch, and an accumulator's W."""

    @own_arithmetic()
    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner, workers = learner_of(pl_module), workers_of(trainer)
        state = learner.sketches
        if state.core.placed and not learner.has_new_data:
            return
        if _has_staircase(learner):
            _place_staircase(learner, _learn_staircase(trainer, learner))
            return
        best: Any = workers.agree((_both_cores if state.core_right else _left_core)(learner, workers))
        state.core.place(best.V)
        if state.core_right:
            state.core_right.place(best.W)
        save_progress(trainer, learner)


def _left_core(learner: ValueLearner, workers: Workers) -> Sketches:
    """Put similar rows in one bin of V, which nearly keeps their inner products, unless chance does better."""
    random = replace(learner.sketches.kept(), V=learner.sketches.classical.V)
    size, n = random.V.shape
    if size == n:  # the identity
        return random
    rng, data = learner.rng("core"), learner.data
    features = row_features(draw_for_search(learner, _CORE_MATRICES, "left"), random.S.shape[0], rng, workers)
    clustered = cluster_placement(features, size, rng)
    # Orthonormal rows make VᵀV a projection, which weighs all of A's rows alike.
    clustered.values /= clustered.positions.bincount()[clustered.positions].sqrt()
    scorer = Scorer(data.examples, data.validation[:_CORE_MATRICES], Solver(passes=1), workers)
    return min((replace(random, V=clustered), random), key=lambda each: scorer(SketchModel(each, learner.rank)).error)


def _both_cores(learner: ValueLearner, workers: Workers) -> Sketches:
    """Clustering wins where the scene stays, pooling across cuts, and chance on text."""
    classical = learner.sketches.classical
    assert classical.W is not None
    random = replace(learner.sketches.kept(), V=classical.V, W=classical.W)
    candidates = Candidates(learner.data, learner.rank, learner.hparams["seed"], workers)
    kinds = [
        replace(random, V=place("left", classical.V.shape[0]), W=place("right", classical.W.shape[0]))
        for place in (candidates.clustered, candidates.pooled)
    ]
    return min(workers.agree([*kinds, random]), key=OnePassValidation(learner.data, learner.rank, workers).best_ridge)


class CoarseLearning(Callback):
    """Learns C and G for the two-level solver. A format 1 run that has begun its epochs goes on without them."""

    def __init__(self, progress: bool) -> None:
        self.progress = progress

    @own_arithmetic()
    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner = learner_of(pl_module)
        coarse = learner.sketches.coarse
        if (coarse.C.placed or learner.info["history"]) and not learner.has_new_data:
            return
        model, rng, workers = learner.to_model(), learner.rng("coarse"), workers_of(trainer)
        is_shown = self.progress and shows_progress(trainer)
        with progress_bar("Learning the two-level solver's sketch", 4, "stage", is_shown) as bar:
            coarse.adopt(*learn_coarse(model, coarse.C.shape[0], learner.data, rng, workers, bar.update))
        save_progress(trainer, learner)


class OnePassCalibration(Callback):
    """Records the one-pass errors on validation, and chooses an accumulator's ridge."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner = learner_of(pl_module)
        if learner.share and ("accumulator" not in learner.info or learner.has_new_data):
            self.on_fit_end(trainer, learner)  # for the checkpoints that are written before the end

    @own_arithmetic()
    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner = learner_of(pl_module)
        if (learner.share or learner.sketches.core.placed) and not _has_staircase(learner):
            validation = OnePassValidation(learner.data, learner.rank, workers_of(trainer))
            learner.info.update(validation.calibration(learner.sketches.kept(), learner.share))


def learn_coarse(
    model: SketchModel,
    size: int,
    data: MatrixData,
    rng: np.random.Generator,
    workers: Workers,
    advance: Callable[[], object],
    kinds: Collection[str] = KINDS,
    tune: bool = True,
) -> tuple[Sketches, ErrorRange]:
    """The model's sketches with a C of `size` rows and a G, and their validation errors. `advance` is called 4 times.

    Validation chooses among the `kinds` of positions, and then between those values and tuned ones.
    """
    rank = model.rank
    width = coarse_width(model.rank)
    n = model.shape[0]
    examples = [example.to(workers.device) for example in data.draw(_COARSE_MATRICES, rng)]
    matrices = [example.oriented("left") for example in examples]
    scorer = Scorer(data.examples, data.validation, Solver(solver="two_level"), workers)

    def validated(C: CountSketch, G: DenseSketch) -> tuple[CountSketch, DenseSketch, ErrorRange]:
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
