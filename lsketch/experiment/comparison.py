"""Building every method's sketch on the same split, and scoring them all with the same solver."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from lsketch.data.base import MatrixData
from lsketch.evaluation.results import RESULTS_VERSION, Results, method_entry
from lsketch.evaluation.scoring import Scorer
from lsketch.experiment.methods import TRAINED, Keys, classical_model, overridden, recipe_of, rule_model
from lsketch.model import SketchModel, load
from lsketch.training.job import Job
from lsketch.training.pipeline import Recipe, train_sketch
from lsketch.training.saving import RunCheckpoints

SKETCHES = "sketches"  # the folder of a run that holds the baselines and the further trials
MAX_TRIALS = 1000  # each trains every method, and its sketches stay in memory


@dataclass
class Comparison:
    """The methods for one recipe. Trial t uses the seed `seed` + t, and no finished sketch is ever built twice.

    Attributes:
        data: gives the training data, or raises if it is out of reach.
        fingerprint: of that data; a stored sketch from other data is not used.
        run_dir: where new sketches are stored, if anywhere.
        earlier: another run directory whose sketches may be used.
        report: is told a method's name, an epoch and its validation error. A further trial's name says which it is.
        models: the sketches at hand, by method and trial.
        definitions: the keys of the baselines that have any.
        suffix: of every name in the logs, which tells a grid's comparisons apart.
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
    definitions: dict[str, Any] = field(default_factory=dict)
    suffix: str = ""

    def model(self, name: str, trial: int = 0) -> SketchModel:
        if (name, trial) not in self.models:
            file = self.definitions.get(name, {}).get("sketch")
            stored = None if file and Path(file).exists() else self.stored(name, trial)  # the file may have changed
            self.models[name, trial] = self._build(name, trial) if stored is None else stored
        return self.models[name, trial]

    def stored(self, name: str, trial: int) -> SketchModel | None:
        for folder in (self.run_dir, self.earlier):
            if folder is not None and self.job.broadcast((path := self._file(folder, name, trial)).exists()):
                model = load(path)
                is_alike = model.info.get("definition") == self.definitions.get(name)
                if is_alike and model.info.get("data", {}).get("fingerprint") == self.fingerprint:
                    return model
        return None

    def results(self, baselines: Sequence[str], trials: int, scorer: Scorer, data: dict[str, Any]) -> Results:
        """The record for results.json. `data` describes what `scorer` tests on."""
        methods = {}
        scorer = scorer.using(replace(scorer.solver, solver="sketch"))
        share = self._share()
        if share and not scorer.solver.is_one_pass:  # it is then m that must be equal, not the summary
            self.recipe = overridden(self.recipe, {"model": {"sketch_size": self.model("learned").sketch_size}})
            share = None
        for name in dict.fromkeys(["learned", *baselines]):
            models = [self.model(name, trial) for trial in range(trials)]
            seconds = [model.info.get("train_seconds", 0.0) for model in models]
            methods[name] = method_entry([scorer(model) for model in models], seconds)
            methods[name] |= {"recipe": models[0].info.get("recipe"), "description": self._description(name)}
            if share:
                methods[name] |= {"summary": models[0].accumulator().size, "sizes": _sizes(models[0])}
        learned = self.model("learned")
        solver = scorer.solver
        return {
            "format_version": RESULTS_VERSION,
            "methods": methods,
            "data": data,
            "objective": scorer.objective and type(scorer.objective).__name__,
            "solver": {key: value for key, value in asdict(solver).items() if key != "solver"},
            "sizes": {
                "rank": learned.rank,
                **_sizes(learned),
                "accumulator_size": share,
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

    def _share(self) -> float | None:
        return self.recipe.model.get("accumulator_size")

    def _file(self, folder: Path, name: str, trial: int) -> Path:
        rank = self.recipe.model["rank"]
        size = self.recipe.model.get("sketch_size") or (None if self._share() else 2 * rank)
        sizes = "-".join(
            f"{letter}{value}" for letter, value in {"k": rank, "m": size, "a": self._share()}.items() if value
        )
        return folder / SKETCHES / f"{name}-{sizes}-seed{self.seed + trial}.ckpt"

    def _description(self, name: str) -> str | None:
        """None where the method is one of ours, unchanged."""
        if name == "learned":
            method = self.recipe.search.get("method")
            return f"this run's sketch, placed by {_in_short(method)}" if isinstance(method, dict) else None
        if not (keys := self.definitions.get(name)):
            return None
        if "sketch" in keys:
            return f"the sketch in {keys['sketch']}"
        return f"as {name if name in TRAINED else 'learned'}, but with {', '.join(_changes(keys))}"

    def _inherited(self) -> Recipe:
        """A callback of the run's own that has stopped its training is a rule, which must hold for every method."""
        own = self.recipe.trainer.get("own_callbacks")
        if not (own and self.model("learned").info.get("stopped_early")):
            return self.recipe
        return overridden(self.recipe, {"trainer": {"callbacks": [*self.recipe.trainer["callbacks"], *own]}})

    def _build(self, name: str, trial: int) -> SketchModel:
        seed = self.seed + trial
        keys = self.definitions.get(name)
        if name == "classical" and self.earlier is not None and not self._share():
            return classical_model(self.recipe, self.shape, seed)  # re-evaluation: the training data may be gone
        recipe = self.recipe if name == "learned" else recipe_of(name, self._inherited(), keys)
        path = self.run_dir and self._file(self.run_dir, name, trial)
        unfinished = path and path.with_suffix(".last.ckpt")
        if recipe is None:
            model = rule_model(name, self.recipe, seed, self.data(), self.job.workers, keys and Path(keys["sketch"]))
        else:
            label = f"{name}{self.suffix}-trial{trial + 1}" if trial else f"{name}{self.suffix}"
            checkpoints = RunCheckpoints(unfinished, None) if unfinished else None
            report = partial(self.report, label)
            model = train_sketch(
                recipe, seed, self.data(), self.job, title=label, checkpoints=checkpoints, report=report
            )
        model.info["definition"] = keys
        if name not in ("learned", "classical") and not self._share():  # one pass then compares S and R alone
            model.sketches = replace(model.sketches, V=self.model("learned", trial).sketches.V)
        if path and unfinished and self.job.leads:
            model.save(path)
            unfinished.unlink(missing_ok=True)
        return model


def _sizes(model: SketchModel) -> dict[str, int | None]:
    V, W = model.sketches.V, model.sketches.W
    return {"sketch_size": model.sketch_size, "core_size": V.shape[0], "core_columns": W.shape[0] if W else None}


def _changes(keys: Keys, prefix: str = "") -> list[str]:
    changes = []
    for key, value in keys.items():
        is_section = isinstance(value, dict) and "class_path" not in value
        changes += _changes(value, f"{key}.") if is_section else [f"{prefix}{key} {_in_short(value)}"]
    return changes


def _in_short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_in_short, value))}]"
    return value.get("class_path", "") if isinstance(value, dict) else json.dumps(value).strip('"')
