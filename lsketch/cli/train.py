"""`lsketch train`: learn a sketch, compare it with the baselines, and write a run directory."""

import contextlib
import shlex
import tempfile
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from lsketch.cli import result_folder
from lsketch.cli.config_file import find_config, flatten, packaged_names, read_config, read_configs
from lsketch.cli.options import peek, peek_all, wants_help
from lsketch.cli.output import announce, conclude, describe_test, logging_to
from lsketch.cli.result_folder import BEST, CONFIG, LAST
from lsketch.cli.run_config import RunConfig, definitions_of, without_imports
from lsketch.data.base import MatrixData
from lsketch.errors import InputError, require_integer
from lsketch.evaluation.payback import compare_solvers, compares_solvers
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.experiment.comparison import MAX_TRIALS, SKETCHES, Comparison
from lsketch.experiment.methods import check_method, other_objective
from lsketch.experiment.tracking import log_checkpoint
from lsketch.files import remove_partials, write_atomically
from lsketch.formats.migration import migrated_settings
from lsketch.training.hosting import RunCheckpoints
from lsketch.training.job import Job
from lsketch.training.pipeline import METHOD_KEYS, METHOD_TRAINER_KEYS, Config, train_sketch

# A resumed run must agree with the stored one in these; devices, callbacks, logging and evaluation may change.
_FIXED_ON_RESUME = (
    *("seed", "data.", "baseline ", *METHOD_KEYS),
    *(f"trainer.{name}" for name in METHOD_TRAINER_KEYS if name != "callbacks"),
)
# A later release may ask about what an earlier one guessed. The checkpoint still refuses other matrices.
_ONCE_GUESSED = ("data.header", "data.index_column", "data.comments")
# A resumed run keeps what it has settled for these, unless the user sets them.
_SETTLED = (
    *("data.split", "data.variable", "data.stack_axis", "data.band_axis", "data.align", "data.gdal_scale"),
    *("data.bad_bands", "data.header", "data.index_column", "data.label_columns", "data.numeric_labels"),
    *("data.encoding", "data.literal"),
)


def run(args: Sequence[str]) -> None:
    files = list(map(find_config, peek_all(args, "config")))
    settings = read_configs(files)
    if any(key.partition(".")[0] in ("datasets", "sizes") for key in settings):
        raise InputError("The config has datasets or sizes, so it describes a grid. Run it with `lsketch grid`.")
    train(settings, files, args)


def train(settings: dict[str, Any], files: Sequence[Path], args: Sequence[str], dataset: str | None = None) -> None:
    """Make the run that the `settings` of these config files and the command line describe. A grid names its data."""
    early = peek(args, "run_dir", "resume", "print_config", "data.kind", "data.class_path")
    name = files[0].stem if files else None
    resume = early["resume"] is not None or settings.get("resume") is True
    chosen = early["run_dir"] or settings.get("run_dir")
    folder = Path(str(chosen)).expanduser() if chosen else result_folder.latest_run(name) if resume else None
    stored = read_config(folder / CONFIG) if resume and folder and (folder / CONFIG).is_file() else None
    stored = stored and migrated_settings(stored, stored.get("data.path"))
    is_described = files or stored is not None or early["data.kind"] or early["data.class_path"]
    if not (is_described or wants_help(args) or early["print_config"] is not None):
        raise InputError(f"Give --config: a YAML file, or one of {', '.join(packaged_names())}.")
    if stored is not None and not files:
        settings = without_imports(stored, args)
    elif stored is not None and "data.class_path" not in settings:
        settings |= {key: stored[key] for key in _SETTLED if key in stored and settings.get(key) is None}
    options = RunConfig(settings, args, [file.parent for file in files])
    config = options.values
    baselines = definitions_of(config["baselines"], {})
    if early["print_config"] is not None:
        print(_as_yaml(config), end="")
        return

    # Everything that can be wrong with the input shows here, before a folder is made or a process is started.
    is_trial_run = bool(config["trainer"]["fast_dev_run"])
    if is_trial_run and resume:
        raise InputError("trainer.fast_dev_run keeps nothing and resumes nothing. Drop it, or --resume.")
    require_integer("The number of epochs", config["trainer"]["max_epochs"], 1)
    require_integer("trials", config["trials"], 1, MAX_TRIALS)
    check_method("learned", config, {}, options.instantiate)
    data = options.matrices(config["seed"])
    if options.kind:
        config["data"]["path"] = data.options()["path"]
    if stored is not None:
        _check_same_run(stored, flatten(config, "the options"), folder)
    scorer = _checked_scorer(options, data)
    config["data"] |= data.resolved if options.kind else {}
    for method, keys in {"learned": {}, **baselines}.items():
        check_method(method, config, keys, options.instantiate, data, is_resumed=stored is not None)
    job = Job(config["trainer"], data.shape)

    with contextlib.ExitStack() as stack:
        if job.leads:
            announce(data, job)
            if is_trial_run:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                print("This is a fast_dev_run: it tries each stage, and keeps nothing.")
            else:
                folder = folder or result_folder.new_run(name or data.kind)
                _begin(folder, config, resume and stored is not None)
        try:
            with job.running():
                shared = Path(job.broadcast(str(folder)))
                _train(options, data, scorer.on(scorer.indices, job.workers), job, shared, dataset)
        except BaseException as stop:
            if job.leads and not is_trial_run:
                stop.add_note(f"To go on, run the command again with: --run_dir {shlex.quote(str(folder))} --resume")
            raise


def _train(options: RunConfig, data: MatrixData, scorer: Scorer, job: Job, folder: Path, dataset: str | None) -> None:
    """Train and score every method. Each process runs this."""
    config = options.values
    is_kept = not config["trainer"]["fast_dev_run"]
    baselines = definitions_of(config["baselines"], {})
    evaluation = {**vars(scorer.solver), "baselines": config["baselines"], "trials": config["trials"]}
    evaluation |= {"data_class": config["data"].get("class_path"), "wandb_mode": config["wandb"]["mode"]}
    with logging_to(options, config, job, folder, "train") as tracker:
        checkpoints = RunCheckpoints(folder / LAST, folder / BEST)
        info = {"evaluation": evaluation}
        learned = train_sketch(config, data, job, instantiate=options.instantiate, checkpoints=checkpoints, info=info)
        comparison = Comparison(config, data.shape, job, lambda: data, data.fingerprint, folder)
        comparison.definitions = baselines
        comparison.instantiate = options.instantiate
        comparison.models["learned", 0] = learned
        comparison.trained.add("learned")
        tested = describe_test(data, scorer.indices) | {"name": dataset}
        results = comparison.results(list(baselines), config["trials"], scorer, tested)
        if job.leads:
            if compares_solvers(results):
                results["solvers"] = compare_solvers(learned, scorer, data.validation, data.split == "ordered")
            conclude(folder if is_kept else None, [results], comparison, scorer, tracker)
            if is_kept:
                print(f"Checkpoint: {folder / BEST}")
            if tracker and config["wandb"]["log_model"]:
                log_checkpoint(tracker, folder / BEST)


def _as_yaml(config: Config) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _begin(folder: Path, config: Config, resume: bool) -> None:
    result_folder.make_folder(folder)
    result_folder.take(folder, resume)
    remove_partials(folder)
    remove_partials(folder / SKETCHES)
    write_atomically(folder / CONFIG, _as_yaml(config))
    print(f"Run directory: {folder}")


def _checked_scorer(options: RunConfig, data: MatrixData) -> Scorer:
    config = options.values
    if not data.parts.test:
        cause = "data.test_fraction is 0" if options.kind else "The data has no test part"
        fix = "Raise it" if options.kind else "Give the DataModule a test_dataloader, or a MemoryData its test_fraction"
        raise InputError(f"{cause}, which leaves no matrix to report an error on. {fix}.")
    objective = other_objective(options.instantiate({"model": config["model"]}))
    solver = Solver(**{field.name: config[field.name] for field in fields(Solver)})
    solver.check_objective(objective)
    solver.check(data.shape[0])
    solver.check_entries(data.examples)
    tested = data.parts.test[: int(config["trainer"]["fast_dev_run"]) or None]
    return Scorer(data.examples, tested, solver, objective=objective)


def _check_same_run(stored: dict[str, Any], given: dict[str, Any], folder: Path | None) -> None:
    """Baselines may come and go, but one name keeps its meaning."""
    before, now = (
        {entry if isinstance(entry, str) else entry["name"]: entry for entry in keys.get("baselines") or []}
        for keys in (stored, given)
    )
    stored = stored | {f"baseline {name}": before[name] for name in before.keys() & now.keys()}
    given = given | {f"baseline {name}": entry for name, entry in now.items()}
    added = {key: None for key in given if key.endswith(".class_path") and key not in stored}
    changed = [key for key, value in (added | stored).items() if given.get(key) != value]
    changed = [key for key in changed if key.startswith(_FIXED_ON_RESUME)]
    changed = [key for key in changed if not (key in _ONCE_GUESSED and stored[key] is None)]
    if changed:
        changes = "; ".join(f"{key} was {stored.get(key)} and is now {given.get(key)}" for key in changed[:3])
        raise InputError(
            f"The run in {folder} cannot resume with other settings: {changes}. "
            f"Resume with only `--run_dir {folder} --resume`, or start a new run."
        )
