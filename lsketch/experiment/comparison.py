"""Building every method's sketch on the same split, and scoring them all with the same solver."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from lsketch.data.base import MatrixData
from lsketch.evaluation.results import RESULTS_VERSION, Results, method_entry
from lsketch.evaluation.scoring import Scorer
from lsketch.experiment.methods import classical_model, recipe_of, rule_model
from lsketch.model import SketchModel, load
from lsketch.training.job import Job
from lsketch.training.pipeline import Recipe, train_sketch
from lsketch.training.saving import RunCheckpoints

SKETCHES = "sketches"  # the folder of a run that holds the baselines and the further trials


@dataclass
class Comparison:
    """The methods for one recipe. Trial t uses the seed `seed` + t, and no finished sketch is ever built twice.

    Attributes:
        data: gives the training data, or raises if it is out of reach.
        fingerprint: of that data; a stored sketch from other data is not used.
        run_dir: where new sketches are stored, if anywhere.
        earlier: another run directory whose sketches may be used.
        report: is told a method's name, an epoch and its validation error, for the first trial.
        models: the sketches at hand, by method and trial.
    """

    recipe: Recipe
    seed: int
    shape: tuple[int, int]
    job: Job
    data: Callable[[], MatrixData]
    fingerprint: str | None
    run_dir: Path | None = None
    earlier: Path | None = None
    report: Callable[[str, int, float], None] = lambda name, epoch, error: None
    models: dict[tuple[str, int], SketchModel] = field(default_factory=dict)

    def model(self, name: str, trial: int = 0) -> SketchModel:
        if (name, trial) not in self.models:
            stored = self.stored(name, trial)
            self.models[name, trial] = self._build(name, trial) if stored is None else stored
        return self.models[name, trial]

    def stored(self, name: str, trial: int) -> SketchModel | None:
        for folder in (self.run_dir, self.earlier):
            if folder is not None and self.job.broadcast((path := self._file(folder, name, trial)).exists()):
                model = load(path)
                if model.info.get("data", {}).get("fingerprint") == self.fingerprint:
                    return model
        return None

    def results(self, baselines: Sequence[str], trials: int, scorer: Scorer, data: dict[str, Any]) -> Results:
        """The record for results.json. `data` describes what `scorer` tests on."""
        methods = {}
        scorer = scorer.using(replace(scorer.solver, solver="sketch"))
        for name in dict.fromkeys(["learned", *baselines]):
            models = [self.model(name, trial) for trial in range(trials)]
            seconds = [model.info.get("train_seconds", 0.0) for model in models]
            methods[name] = method_entry([scorer(model) for model in models], seconds)
        learned = self.model("learned")
        solver = scorer.solver
        V, W = learned.sketches.V, learned.sketches.W
        return {
            "format_version": RESULTS_VERSION,
            "methods": methods,
            "data": data,
            "solver": {key: value for key, value in asdict(solver).items() if key != "solver"},
            "sizes": {
                "rank": learned.rank,
                "sketch_size": learned.sketch_size,
                "core_size": V.shape[0],
                "core_columns": W.shape[0] if W else None,
                "coarse_size": learned.sketches.C.shape[0] if learned.sketches.C else None,
                "clusters": (solver.clusters or learned.rank) if solver.task == "kmeans" else None,
            },
            "seed": self.seed,
            "trials": trials,
            "hardware": {
                "accelerator": self.job.accelerator,
                "processes": self.job.workers.size,
                "threads": torch.get_num_threads(),
            },
            "warnings": [],
        }

    def _file(self, folder: Path, name: str, trial: int) -> Path:
        sizes = f"k{self.recipe.model['rank']}-m{self.recipe.model.get('sketch_size') or 2 * self.recipe.model['rank']}"
        return folder / SKETCHES / f"{name}-{sizes}-seed{self.seed + trial}.ckpt"

    def _build(self, name: str, trial: int) -> SketchModel:
        seed = self.seed + trial
        recipe = recipe_of(name, self.recipe)
        if name == "classical" and self.earlier is not None:
            return classical_model(self.recipe, self.shape, seed)  # re-evaluation: the training data may be gone
        path = self.run_dir and self._file(self.run_dir, name, trial)
        unfinished = path and path.with_suffix(".last.ckpt")
        if recipe is None:
            model = rule_model(name, self.recipe, seed, self.data(), self.job.workers)
        else:
            title = f"{name}, trial {trial + 1}" if trial else name
            checkpoints = RunCheckpoints(unfinished, None) if unfinished else None
            report = None if trial else partial(self.report, name)
            model = train_sketch(
                recipe, seed, self.data(), self.job, title=title, checkpoints=checkpoints, report=report
            )
        if name not in ("learned", "classical"):  # one pass then compares S and R alone: a random V would handicap it
            model.sketches = replace(model.sketches, V=self.model("learned", trial).sketches.V)
        if path and unfinished and self.job.leads:
            model.save(path)
            unfinished.unlink(missing_ok=True)
        return model
