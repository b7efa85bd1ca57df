"""`lsketch eval`: measure a checkpoint again, with another solver, more baselines, other sizes or new data."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from lsketch.cli import result_folder
from lsketch.cli.config_file import find_config, read_configs
from lsketch.cli.options import CommandOptions, Parser, peek, peek_all, wants_help
from lsketch.cli.output import announce, conclude, describe_test, logging_to
from lsketch.cli.run_config import (
    Baselines,
    RunConfig,
    classes_in,
    declare_trainer,
    definitions_of,
    drop_unusable,
    needs_config,
    parsed_size,
)
from lsketch.cli.runner import check_model_shape, data_settings, stored_data, stored_options, stored_solver
from lsketch.data.base import MatrixData
from lsketch.data.kinds import KINDS
from lsketch.data.split import SPLIT_OPTIONS
from lsketch.errors import InputError, require_integer
from lsketch.evaluation.payback import compare_solvers, compares_solvers
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.experiment.comparison import MAX_TRIALS, Comparison
from lsketch.experiment.methods import classical_model, is_algorithm, other_objective
from lsketch.experiment.tracking import WandbOptions
from lsketch.model import SketchModel, load
from lsketch.progress import warn
from lsketch.training.job import Job
from lsketch.training.pipeline import METHOD_TRAINER_KEYS, Config, overridden, recipe_of

_ABOUT = """--checkpoint FILE [options]

Measure a checkpoint. With no further option this repeats its run's evaluation. Data other than the training data is
tested whole. Defaults come from the checkpoint: give --checkpoint with --help to see them."""

_PAPER_GRID = ["20:40", "30:60"]


def _declare(parser: Parser, kind: Any) -> None:
    parser.add_argument("--checkpoint", help="A run's best.ckpt, or a file from model.save.")
    parser.add_argument("--config", help="The run's config.yaml, if it has classes of your own.")
    parser.add_argument("--run_dir", help="Folder to write to, or a run to write into. By default one under runs/.")
    parser.add_argument("--baselines", type=Baselines | None, help="Methods to compare. Null is the run's own.")
    parser.add_argument("--trials", type=int | None, help="Trials of each method. Null is the run's own number.")
    parser.add_argument("--grid", nargs="*", help="Train and test at these sizes K:M; alone, at 20:40 and 30:60.")
    parser.add_class_arguments(Solver)
    parser.add_data_arguments(KINDS, kind, skip=SPLIT_OPTIONS)
    declare_trainer(parser, skip={"fast_dev_run", *METHOD_TRAINER_KEYS})
    parser.add_class_arguments(WandbOptions, "wandb", instantiate=False)


def run(args: Sequence[str]) -> None:
    early = peek(args, "checkpoint", "data.path", "data.kind")
    if not early["checkpoint"] and not wants_help(args):
        raise InputError("Give --checkpoint: a run's best.ckpt, or a file from model.save.")
    path = Path(early["checkpoint"] or "").expanduser()
    model = load(path) if early["checkpoint"] else None
    files = list(map(find_config, peek_all(args, "config")))
    given = RunConfig(read_configs(files), [], [file.parent for file in files])
    evaluation = model.info.get("evaluation", {}) if model else {}
    settings = data_settings(stored_data(model), early["data.path"], early["data.kind"], model)
    settings |= {field.name: evaluation[field.name] for field in fields(Solver) if field.name in evaluation}
    settings["wandb.mode"] = evaluation.get("wandb_mode", "auto")
    options = CommandOptions("eval", _ABOUT, partial(_declare, kind=settings["data.kind"]), settings, args)
    assert model is not None  # or the parser has shown the help and left
    flags = options.values
    drop_unusable(flags["trainer"])
    asked = list(map(given.checked_baseline, flags["baselines"] or []))
    given.trusted += classes_in([flags, asked])
    config = overridden(_stored_config(model), flags)
    objective = other_objective(given.instantiate({"model": config["model"]}))
    solver = stored_solver(config, args)
    solver.check(model.shape[0])
    solver.check_objective(objective)
    sized = [config] if flags["grid"] is None else [_resized(config, model, at) for at in flags["grid"] or _PAPER_GRID]
    stored = definitions_of(evaluation.get("baselines", ["classical"]), {})
    known = stored | {name: keys for name, keys in definitions_of(given.values["baselines"], {}).items() if keys}
    definitions = known | definitions_of(asked, known)
    data, familiar, source = _data(model, options, given, is_new=bool(early["data.path"] or early["data.kind"]))
    solver.check_entries(data.examples)
    job = Job(config["trainer"], model.shape)
    if job.leads:
        announce(data, job)
        print("      testing on", "the run's test part" if familiar else "all of them: they are not the training data")
    chosen = _output_folder(flags["run_dir"]) if job.leads else None

    with job.running(), logging_to(given, flags, job, out := Path(job.broadcast(str(chosen))), "eval") as tracker:
        fingerprint = model.info.get("data", {}).get("fingerprint")
        own = Comparison(
            config, model.shape, job, source, fingerprint, out, path.parent, definitions, given.instantiate
        )
        names = list(definitions_of(asked, known))
        if flags["baselines"] is None:
            names = [name for name in stored if name == "classical" or own.stored(name, 0)]
            algorithms = [name for name, keys in stored.items() if is_algorithm(name, keys)]
            can_fit = familiar and solver.task == "lra"
            names += [name for name in algorithms if can_fit and definitions[name] in ({}, *given.trusted)]
            if job.leads and (missing := [name for name in algorithms if name not in names]):
                warn(f"Left out {', '.join(missing)}: an algorithm needs the run's data, and its class needs --config.")
        trials = evaluation.get("trials", 1) if flags["trials"] is None else flags["trials"]
        if flags["trials"] is None and not own.stored("learned", trials - 1):
            trials = 1
        require_integer("trials", trials, 1, MAX_TRIALS)
        comparisons = [
            replace(
                own,
                config=each,
                suffix="" if each == sized[0] else f"-k{each['model']['rank']}-m{each['model']['sketch_size']}",
                models={("learned", 0): model} if each == config else {},
            )
            for each in sized
        ]
        indices = data.parts.test if familiar else list(range(len(data.collection)))
        scorer = Scorer(data.examples, indices, solver, job.workers, objective)
        tested = describe_test(data, indices, whole=not familiar)
        grid = [each.results(names, trials, scorer, tested) for each in comparisons]
        if job.leads:
            validation, ordered = (data.validation, data.split == "ordered") if familiar else (indices, True)
            for results, comparison in zip(grid, comparisons, strict=True):
                if compares_solvers(results):
                    results["solvers"] = compare_solvers(comparison.model("learned"), scorer, validation, ordered)
            conclude(out, grid, comparisons[0], scorer, tracker)


def _data(
    model: SketchModel, options: CommandOptions, given: RunConfig, is_new: bool
) -> tuple[MatrixData, bool, Callable[[], MatrixData]]:
    """Give the data to test on, whether only its test part counts, and a function that opens the training data."""
    class_path = model.info.get("evaluation", {}).get("data_class")

    @cache
    def own_data() -> MatrixData:
        if not options.values["config"]:
            raise needs_config(class_path)
        return given.matrices(model.seed)

    def is_unchanged() -> bool:
        return own_data().fingerprint == model.info["data"]["fingerprint"]

    def own_training_data() -> MatrixData:
        if not is_unchanged():
            raise InputError("Building a further sketch needs the training data, and the config gives other matrices.")
        return own_data()

    if class_path and not is_new:
        check_model_shape(model, own_data().examples, "own")
        if not is_unchanged():
            warn("The config gives other matrices than the run had. Its test part may hold some that were trained on.")
        return own_data(), True, own_training_data
    if not stored_data(model) and options.values["data"]["path"] is None:
        raise InputError("The model was fitted from memory and names no data. Give matrices to test with --data.path.")
    data = _open_data(model, options)
    if _is_training_data(model, data):
        return data, True, lambda: data
    return data, False, own_training_data if class_path else cache(partial(_training_data, model))


def _open_data(model: SketchModel, options: CommandOptions) -> MatrixData:
    """The data that the options name, with the stored split and preprocessing, read and checked against the model."""
    stored = stored_data(model)
    same_kind = stored.get("kind") == options.plain()["data"]["kind"]
    data = options.data(**{key: stored["options"][key] for key in SPLIT_OPTIONS if same_kind})
    data.has_fixed_shape = True
    if same_kind:
        data.fitted = dict(stored["fitted"])
        data.inherited = {name for name, value in stored_options(stored).items() if getattr(data, name) == value}
    check_model_shape(model, data.examples, data.kind)
    return data


def _training_data(model: SketchModel) -> MatrixData:
    """The very data that the model was trained on, or an error that says why it is out of reach."""
    stored = stored_data(model)
    need = "Building a further sketch needs the checkpoint's training data"
    if not stored:
        raise InputError(f"{need}, and it was fitted from memory. Run `lsketch train` on the data instead.")
    data = KINDS[stored["kind"]](**stored_options(stored))
    data.fitted = dict(stored["fitted"])
    try:
        if not _is_training_data(model, data):
            raise InputError(f"{stored['source']} has changed since.")
    except InputError as error:
        raise InputError(f"{need}: {error}") from error
    return data


def _is_training_data(model: SketchModel, data: MatrixData) -> bool:
    stored = stored_data(model)
    # The bundled clip may decode a little differently on another machine, so its options vouch for it.
    defaults = {field.name: field.default for field in fields(data)}  # of options that the checkpoint predates
    if data.kind != stored.get("kind"):
        return False
    is_bundled = data.path is None and data.options() == defaults | stored_options(stored)
    return is_bundled or data.fingerprint == stored["fingerprint"]


def _stored_config(model: SketchModel) -> Config:
    """Give the keys that the checkpoint was trained with. A class among them is a mere name."""
    stored = overridden({}, model.info.get("recipe", {}))
    if "epochs" in stored:  # the layout of formats 1 to 3
        trainer = stored["trainer"]
        trainer["max_epochs"] = stored["epochs"]
        trainer["callbacks"] = [*(trainer.get("callbacks") or []), *trainer.get("own_callbacks", [])]
        stored |= {name: stored["model"].pop(name, None) for name in ("optimizer", "lr_scheduler")}
    stored["model"]["rank"] = model.rank
    if not stored["model"].get("accumulator_size"):
        stored["model"]["sketch_size"] = model.sketch_size
    return recipe_of(stored) | {"seed": model.seed}


def _resized(config: Config, model: SketchModel, sizes: str) -> Config:
    """Give the config at one size of the grid, checked against the model's shape."""
    rank, size = parsed_size(sizes)
    resized = overridden(config, {"model": {"rank": rank, "sketch_size": size}})
    if coarse_size := config["model"].get("coarse_size"):
        resized["model"]["coarse_size"] = coarse_size * size // model.sketch_size
    classical_model(resized, model.shape)
    return resized


def _output_folder(chosen: str | None) -> Path:
    if chosen is None:
        return result_folder.new_run("eval")
    folder = Path(chosen).expanduser()
    if result_folder.holds_run(folder):
        return result_folder.new_folder(folder, "eval")
    result_folder.make_folder(folder)
    result_folder.take(folder, resume=False)
    return folder
