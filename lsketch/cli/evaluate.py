"""`lsketch eval`: measure a checkpoint again, with another solver, more baselines, other sizes or new data."""

import re
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from lsketch.cli import run_dir
from lsketch.cli.config_file import find_config, read_configs
from lsketch.cli.datamodules import is_training_data, open_data, training_data
from lsketch.cli.options import Options, Parser, peek, peek_all, wants_help
from lsketch.cli.output import announce, conclude, describe_test, tracking
from lsketch.cli.run_config import Baselines, RunConfig, checked_baseline, names_and_definitions, require_known
from lsketch.cli.stored_data import check_model_shape, data_settings, stored_data, stored_solver
from lsketch.cli.trainer_options import declare_trainer, drop_unusable, job_of
from lsketch.data.base import MatrixData
from lsketch.data.kinds import KINDS
from lsketch.data.split import SPLIT_OPTIONS
from lsketch.errors import InputError, require_integer
from lsketch.evaluation.payback import compare_solvers, compares_solvers
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.experiment.comparison import MAX_TRIALS, Comparison
from lsketch.experiment.methods import other_objective
from lsketch.experiment.tracking import WandbOptions
from lsketch.model import SketchModel, load
from lsketch.progress import warn
from lsketch.training.classes import needs_config
from lsketch.training.pipeline import TRAINING_ARGUMENTS, Recipe

_ABOUT = """--checkpoint FILE [options]

Measure a checkpoint. With no further option this repeats its run's evaluation. Data other than the training data is
tested whole. Defaults come from the checkpoint: give --checkpoint with --help to see them."""

_PAPER_GRID = ["20:40", "30:60"]


def _declare(parser: Parser, kind: Any) -> None:
    parser.add_argument("--checkpoint", help="A run's best.ckpt, or a file from model.save.")
    parser.add_argument(
        "--config", help="The run's config.yaml, if it has classes of your own. A checkpoint alone imports none."
    )
    parser.add_argument(
        "--run_dir", help="Folder to write to; a new one inside it if it holds a run. By default a new one under runs/."
    )
    parser.add_argument(
        "--baselines",
        type=Baselines | None,
        help="Methods to compare; those that the run did not store are built now. Null is the run's own.",
    )
    parser.add_argument("--trials", type=int | None, help="Trials of each method. Null is the run's own number.")
    parser.add_argument(
        "--grid", nargs="*", metavar="K:M", help="Train and test at these sizes; alone, the paper's 20:40 and 30:60."
    )
    parser.add_class_arguments(Solver)
    parser.add_data_arguments(KINDS, kind, skip=SPLIT_OPTIONS)
    declare_trainer(parser, skip={"max_epochs", "callbacks", "fast_dev_run", *TRAINING_ARGUMENTS})
    parser.add_class_arguments(WandbOptions, "wandb", instantiate=False)


def run(args: Sequence[str]) -> None:
    early = peek(args, "checkpoint", "data.path", "data.kind")
    if not early["checkpoint"] and not wants_help(args):
        raise InputError("Give --checkpoint: a run's best.ckpt, or a file from model.save.")
    path = Path(early["checkpoint"] or "").expanduser()
    model = load(path) if early["checkpoint"] else None
    files = list(map(find_config, peek_all(args, "config")))
    trusted = RunConfig(read_configs(files), [], [file.parent for file in files]) if files else None
    evaluation = model.info.get("evaluation", {}) if model else {}
    settings = data_settings(stored_data(model), early["data.path"], early["data.kind"], model)
    settings |= {field.name: evaluation[field.name] for field in fields(Solver) if field.name in evaluation}
    settings["wandb.mode"] = evaluation.get("wandb_mode", "auto")
    options = Options("eval", _ABOUT, partial(_declare, kind=settings["data.kind"]), settings, args)
    assert model is not None  # or the parser has shown the help and left
    config = options.plain()
    drop_unusable(config["trainer"])
    own = _own_recipe(model, trusted)
    objective = other_objective(own)
    solver = stored_solver(config, args)
    solver.check(model.shape[0])
    solver.check_objective(objective)
    recipes = _recipes(model, own, config["grid"])
    baselines, definitions = _baselines(evaluation, trusted, config["baselines"])
    data, familiar, source = _data(model, options, trusted, is_new=bool(early["data.path"] or early["data.kind"]))
    solver.check_entries(data.examples)
    job = job_of(config["trainer"])
    folder = None
    if job.leads:
        announce(data)
        print("      testing on", "the run's test part" if familiar else "all of them: they are not the training data")
        folder = _output_folder(config["run_dir"])

    def evaluate() -> None:
        out = Path(job.broadcast(str(folder)))
        fingerprint = model.info.get("data", {}).get("fingerprint")

        def comparison_for(recipe: Recipe) -> Comparison:
            comparison = Comparison(recipe, model.seed, model.shape, job, source, fingerprint, out, path.parent)
            comparison.definitions = definitions
            comparison.report = tracker.epoch
            if recipe == own:
                comparison.models["learned", 0] = model
            if recipe != recipes[0]:
                comparison.suffix = f"-k{recipe.model['rank']}-m{recipe.model['sketch_size']}"
            return comparison

        with tracking(config, job, out, "eval") as tracker:
            names, trials = _methods(comparison_for(own), baselines, evaluation, config)
            indices = data.parts.test if familiar else list(range(len(data.collection)))
            scorer = Scorer(data.examples, indices, solver, job.workers, objective)
            comparisons = list(map(comparison_for, recipes))
            tested = describe_test(data, indices, whole=not familiar)
            grid = [each.results(names, trials, scorer, tested) for each in comparisons]
            if not job.leads:
                return
            validation, ordered = (data.validation, data.split == "ordered") if familiar else (indices, True)
            for results, comparison in zip(grid, comparisons, strict=True):
                if compares_solvers(results):
                    results["solvers"] = compare_solvers(comparison.model("learned"), scorer, validation, ordered)
            conclude(out, grid, comparisons[0], scorer, tracker)

    job.launch(evaluate)


def _data(
    model: SketchModel, options: Options, trusted: RunConfig | None, is_new: bool
) -> tuple[MatrixData, bool, Callable[[], MatrixData]]:
    """The data to test on, whether only its test part counts, and the way to that."""
    class_path = model.info.get("evaluation", {}).get("data_class")

    @cache
    def own_data() -> MatrixData:
        if trusted is None:
            raise needs_config(class_path)
        trusted.values["seed"] = model.seed  # which drew the split
        return trusted.data()

    def is_unchanged(data: MatrixData) -> bool:
        return data.fingerprint == model.info["data"]["fingerprint"]

    def own_training_data() -> MatrixData:
        if not is_unchanged(own_data()):
            raise InputError("Building a further sketch needs the training data, and the config gives other matrices.")
        return own_data()

    if class_path and not is_new:
        check_model_shape(model, own_data().examples, "own")
        if not is_unchanged(own_data()):
            warn("The config gives other matrices than the run had. Its test part may hold some that were trained on.")
        return own_data(), True, own_training_data
    if not stored_data(model) and options.plain()["data"]["path"] is None:
        raise InputError("The model was fitted from memory and names no data. Give matrices to test with --data.path.")
    data = open_data(model, options)
    if is_training_data(model, data):
        return data, True, lambda: data
    return data, False, own_training_data if class_path else cache(partial(training_data, model))


def _own_recipe(model: SketchModel, trusted: RunConfig | None) -> Recipe:
    """The checkpoint's, in which a class is a mere name unless the config has the very same entry."""
    stored = model.info.get("recipe", {"model": {}})
    known = trusted.recipe() if trusted else Recipe({})
    classes = [*known.model.values(), *known.search.values(), *known.trainer.get("callbacks", [])]
    classes += known.trainer.get("own_callbacks", [])

    def vouched(value: Any) -> Any:
        if isinstance(value, dict) and "class_path" in value:
            return next((entry for entry in classes if entry == value), value)
        if isinstance(value, dict):
            return {key: vouched(entry) for key, entry in value.items()}
        return list(map(vouched, value)) if isinstance(value, list) else value

    recipe = Recipe(**vouched(stored))
    size = recipe.model.get("sketch_size") if recipe.model.get("accumulator_size") else model.sketch_size
    return replace(recipe, model={**recipe.model, "rank": model.rank, "sketch_size": size})


def _baselines(
    evaluation: dict[str, Any], trusted: RunConfig | None, given: Baselines | None
) -> tuple[list[str], dict[str, Any]]:
    """A name that is given alone means what it meant in the run."""
    names, definitions = names_and_definitions(evaluation.get("baselines", ["classical"]), trusted=False)
    definitions |= trusted.definitions if trusted else {}
    if given is not None:
        names, more = names_and_definitions(list(map(checked_baseline, given)), trusted=True)
        definitions |= more
    require_known(names, definitions)
    return names, definitions


def _recipes(model: SketchModel, own: Recipe, grid: list[str] | None) -> list[Recipe]:
    """The checkpoint's recipe at each size of the grid, checked against its shape."""
    recipes = [own] if grid is None else []
    for entry in [] if grid is None else grid or _PAPER_GRID:
        if not (sizes := re.fullmatch(r"(\d+):(\d+)", str(entry))):
            raise InputError(f"--grid takes sizes as RANK:SKETCH_SIZE, such as 20:40, not {entry!r}.")
        resized: dict[str, Any] = {"rank": int(sizes[1]), "sketch_size": int(sizes[2])}
        if coarse_size := own.model.get("coarse_size"):
            resized["coarse_size"] = coarse_size * resized["sketch_size"] // model.sketch_size
        recipes.append(replace(own, model={**own.model, **resized}))
        recipes[-1].parts(model.seed)[0].build(model.shape)
    return recipes


def _methods(
    own: Comparison, baselines: list[str], evaluation: dict[str, Any], config: dict[str, Any]
) -> tuple[list[str], int]:
    """The baselines and trials asked for, or else those of the run that are stored beside the checkpoint."""
    trials = config["trials"]
    if config["baselines"] is None:
        baselines = [name for name in baselines if name == "classical" or own.stored(name, 0)]
    if trials is None:
        trials = evaluation.get("trials", 1)
        trials = trials if own.stored("learned", trials - 1) else 1
    return baselines, require_integer("trials", trials, 1, MAX_TRIALS)


def _output_folder(chosen: str | None) -> Path:
    if chosen is None:
        return run_dir.new_run("eval")
    folder = Path(chosen).expanduser()
    if run_dir.holds_run(folder):
        return run_dir.new_folder(folder, "eval")
    run_dir.make_folder(folder)
    run_dir.take(folder, resume=False)
    return folder
