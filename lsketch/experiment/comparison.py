"""Building every method's sketch on the same split, and scoring them all with the same solver."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from lsketch.data.base import MatrixData
from lsketch.evaluation.results import RESULTS_VERSION, Results, method_entry
from lsketch.evaluation.scoring import FittedBaseline, Method, Scorer
from lsketch.experiment.methods import (
    TRAINED,
    classical_model,
    config_of,
    is_algorithm,
    is_one_pass,
    is_trained,
    made_algorithm,
    rule_model,
)
from lsketch.model import SketchModel, load
from lsketch.training.hosting import RunCheckpoints
from lsketch.training.job import Job
from lsketch.training.pipeline import Config, overridden, train_sketch

SKETCHES = "sketches"  # the folder of a run that holds the baselines and the further trials
MAX_TRIALS = 1000  # each trains every method, and its sketches stay in memory


@dataclass
class Comparison:
    """The methods for one config. Trial t uses its seed + t, and no finished sketch is ever built twice.

    Attributes:
        data: gives the training data, or raises if it is out of reach.
        fingerprint: of that data; a stored sketch from other data is not used.
        run_dir: where new sketches are stored, if anywhere.
        earlier: another run directory whose sketches may be used.
        definitions: the keys of the baselines that have any.
        instantiate: replaces each `class_path` of a config with a new object.
        suffix: of every name in the logs, which tells a grid's comparisons apart.
        models, fitted: the sketches and the other algorithms at hand, by method and trial.
        trained: the labels of those that a Trainer has logged.
    """

    config: Config
    shape: tuple[int, int]
    job: Job
    data: Callable[[], MatrixData]
    fingerprint: str | None = None
    run_dir: Path | None = None
    earlier: Path | None = None
    definitions: dict[str, Config] = field(default_factory=dict)
    instantiate: Callable[[Config], Config] = dict
    suffix: str = ""
    models: dict[tuple[str, int], SketchModel] = field(default_factory=dict)
    fitted: dict[tuple[str, int], FittedBaseline] = field(default_factory=dict, init=False)
    trained: set[str] = field(default_factory=set)

    def method(self, name: str, trial: int = 0) -> Method:
        """An algorithm may hold as many rows as the sketch S A, or as a one-pass summary's numbers would fill."""
        if not is_algorithm(name, keys := self.definitions.get(name, {})):
            return self.model(name, trial)
        if (name, trial) not in self.fitted:
            learned = self.model("learned")
            size = max(math.floor(self._room * self.shape[0]), 1) if is_one_pass(self.config) else learned.sketch_size
            baseline = made_algorithm(name, self.config, keys, self.instantiate)
            data, seed = self.data(), self.config["seed"] + trial
            self.fitted[name, trial] = FittedBaseline(
                baseline, data.examples, data.parts.train, learned.rank, size, seed
            )
        return self.fitted[name, trial]

    def model(self, name: str, trial: int = 0) -> SketchModel:
        if (name, trial) not in self.models:
            keys = self.definitions.get(name, {})
            may_have_changed = "sketch" in keys and Path(keys["sketch"]).exists()
            model = None if may_have_changed else self.stored(name, trial)
            if model is None or _lacks_right(model, config_of(name, self.config, keys)):
                model = self._build(name, trial)
            self.models[name, trial] = model
        return self.models[name, trial]

    def stored(self, name: str, trial: int) -> SketchModel | None:
        for folder in filter(None, (self.run_dir, self.earlier)):
            if self.job.broadcast((path := self._file(folder, name, trial)).exists()):
                model = load(path)
                is_alike = model.info.get("definition") == (self.definitions.get(name) or None)
                if is_alike and model.info.get("data", {}).get("fingerprint") == self.fingerprint:
                    return model
        return None

    def results(self, baselines: Sequence[str], trials: int, scorer: Scorer, data: dict[str, Any]) -> Results:
        """Make the record for results.json. `data` describes what `scorer` tests on."""
        methods = {}
        scorer = scorer.using(replace(scorer.solver, solver="sketch"))
        solver = scorer.solver
        learned = self.model("learned")
        share = self._share and self._room
        if share and not is_one_pass(self.config):  # it is then m that must be equal, not the summary
            self.config = overridden(self.config, {"model": {"sketch_size": learned.sketch_size}})
            share = None
        for name in dict.fromkeys(["learned", *baselines]):
            models = [self.method(name, trial) for trial in range(trials)]
            seconds = [model.info.get("train_seconds", 0.0) for model in models]
            methods[name] = method_entry([scorer(model) for model in models], seconds)
            methods[name] |= {"recipe": self._recipe(name, models[0]), "description": self._description(name)}
            methods[name] |= solver.costs(models[0])
            if share and isinstance(models[0], SketchModel):
                methods[name]["sizes"] = _sizes(models[0])
                methods[name]["add_seconds"] = scorer.seconds_to_add(models[0])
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
            "seed": self.config["seed"],
            "trials": trials,
            "hardware": {
                "accelerator": self.job.accelerator,
                "processes": self.job.workers.size,
                "threads": torch.get_num_threads(),
            },
            "warnings": [],
        }

    @property
    def _share(self) -> float | None:
        return self.config["model"].get("accumulator_size")

    @cached_property
    def _room(self) -> float:
        """Give the share of A's entries that a one-pass summary may take. An older model's can exceed its option."""
        held = self.model("learned").accumulator().size / math.prod(self.shape)
        return self._share if self._share and held <= self._share else min(math.ceil(1e4 * held) / 1e4, 1)

    def _file(self, folder: Path, name: str, trial: int) -> Path:
        rank = self.config["model"]["rank"]
        size = self.config["model"].get("sketch_size") or (None if self._share else 2 * rank)
        sizes = [f"{letter}{value}" for letter, value in {"k": rank, "m": size, "a": self._share}.items() if value]
        return folder / SKETCHES / f"{name}-{'-'.join(sizes)}-seed{self.config['seed'] + trial}.ckpt"

    def _recipe(self, name: str, method: Method) -> Config | None:
        return (self.definitions.get(name) or None) if isinstance(method, FittedBaseline) else method.info.get("recipe")

    def _description(self, name: str) -> str | None:
        """Describe a method, unless it is one of ours, unchanged."""
        if name == "learned" and is_one_pass(self.config) and "steps" in self.model(name).info.get("accumulator", {}):
            return "this run's summary: a staircase in dense learned bases"
        if name == "learned":
            method = self.config.get("search", {}).get("method")
            traits = [f"placed by {_in_short(method)}"] if isinstance(method, dict) else []
            if nonzeros := self.config["model"].get("nonzeros"):
                traits.append(f"with nonzeros {nonzeros}")
            return ", ".join(["this run's sketch", *traits]) if traits else None
        if not (keys := self.definitions.get(name)):
            return None
        if "class_path" in keys:
            return f"the algorithm {keys['class_path']}"
        if "sketch" in keys:
            return f"the sketch in {keys['sketch']}"
        return f"as {name if name in TRAINED else 'learned'}, but with {', '.join(_changes(keys))}"

    def _build(self, name: str, trial: int) -> SketchModel:
        keys = self.definitions.get(name, {})
        was_stopped = name != "learned" and self.model("learned").info.get("stopped_early", False)
        config = config_of(name, self.config, keys, was_stopped) | {"seed": self.config["seed"] + trial}
        if name == "classical" and self.earlier and not self._share:
            return classical_model(config, self.shape)  # re-evaluation: the training data may be gone
        path = self.run_dir and self._file(self.run_dir, name, trial)
        unfinished = path and path.with_suffix(".last.ckpt")
        is_new = (name, trial) != ("learned", 0) and not (unfinished and self.job.broadcast(unfinished.exists()))
        if is_new and self._share and config["model"].get("accumulator_size") == self._share:
            config = overridden(config, {"model": {"accumulator_size": self._room}})
        if is_trained(name, keys):
            if unfinished and self.job.leads and unfinished.exists() and _is_for_other_table(load(unfinished), config):
                unfinished.unlink()
            label = f"{name}{self.suffix}-trial{trial + 1}" if trial else f"{name}{self.suffix}"
            self.trained.add(label)
            checkpoints = RunCheckpoints(unfinished, None) if unfinished else None
            model = train_sketch(
                config, self.data(), self.job, instantiate=self.instantiate, label=label, checkpoints=checkpoints
            )
        else:
            parts = self.instantiate({"seed": config["seed"], "model": config["model"]})
            model = rule_model(name, parts, self.data(), self.job.workers, Path(keys["sketch"]) if keys else None)
        model.info["definition"] = keys or None
        if name not in ("learned", "classical") and not self._share:  # one pass then compares S and R alone
            model.sketches = replace(model.sketches, V=self.model("learned", trial).sketches.V)
        if path and unfinished and self.job.leads:
            model.save(path)
            unfinished.unlink(missing_ok=True)
        return model


def _lacks_right(model: SketchModel, config: Config) -> bool:
    """Tell whether the config asks for R, and the model was built without it. Another objective never learns R."""
    has_left_only = model.info.get("model", {}).get("sides") == "left" and not model.info.get("objective")
    return has_left_only and config["model"].get("sides", "both") == "both"


def _is_for_other_table(unfinished: SketchModel, config: Config) -> bool:
    """Tell whether a baseline was begun with other sketches to learn than it has now."""
    begun = unfinished.info.get("recipe", {}).get("model", {})
    return any(begun.get(key) != config["model"].get(key) for key in ("sides", "accumulator_size"))


def _sizes(model: SketchModel) -> dict[str, int | None]:
    V, W = model.sketches.V, model.sketches.W
    return {"sketch_size": model.sketch_size, "core_size": V.shape[0], "core_columns": W.shape[0] if W else None}


def _changes(keys: Config, prefix: str = "") -> list[str]:
    changes = []
    for key, value in keys.items():
        is_section = isinstance(value, dict) and "class_path" not in value
        changes += _changes(value, f"{key}.") if is_section else [f"{prefix}{key} {_in_short(value)}"]
    return changes


def _in_short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_in_short, value))}]"
    return value.get("class_path", "") if isinstance(value, dict) else json.dumps(value).strip('"')
