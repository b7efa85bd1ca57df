"""`lsketch train`: learn a sketch, compare it with the baselines, and write a run directory."""

import atexit
import contextlib
import shlex
import tempfile
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torch.distributed
import yaml

from lsketch.cli import run_dir
from lsketch.cli.config_file import find_config, flatten, packaged_names, read_config, read_configs
from lsketch.cli.options import peek, peek_all, wants_help
from lsketch.cli.output import announce, conclude, describe_test, tracking
from lsketch.cli.run_config import RunConfig, require_known, without_imports
from lsketch.cli.run_dir import BEST, CONFIG, LAST
from lsketch.cli.trainer_options import job_of
from lsketch.data.base import MatrixData
from lsketch.errors import InputError, require_integer
from lsketch.evaluation.payback import compare_solvers, compares_solvers
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.experiment.comparison import MAX_TRIALS, SKETCHES, Comparison
from lsketch.experiment.methods import check_methods, other_objective
from lsketch.files import remove_partials, write_atomically
from lsketch.training.job import Job
from lsketch.training.pipeline import TRAINING_ARGUMENTS, Recipe, train_sketch
from lsketch.training.saving import RunCheckpoints

# A resumed run must agree with the stored one in these; devices, logging and evaluation may change.
_FIXED_ON_RESUME = (
    *("seed", "data.", "model.", "search.", "refinement.", "optimizer", "lr_scheduler", "baseline "),
    *(f"trainer.{name}" for name in ("max_epochs", *TRAINING_ARGUMENTS)),
)
# A later release may ask about what an earlier one guessed. The checkpoint still refuses other matrices.
_ONCE_GUESSED = ("data.header", "data.index_column", "data.comments")


@atexit.register
def _leave_process_group() -> None:
    """Lightning does this only for NCCL. Gloo's threads can abort a rank that exits, and that ends the whole run."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def run(args: Sequence[str]) -> None:
    early = peek(args, "run_dir", "resume", "print_config", "data.kind", "data.class_path")
    files = list(map(find_config, peek_all(args, "config")))
    settings = read_configs(files)
    name = files[0].stem if files else None
    resume = early["resume"] is not None or settings.get("resume") is True
    chosen = early["run_dir"] or settings.get("run_dir")
    folder = Path(str(chosen)).expanduser() if chosen else run_dir.latest_run(name) if resume else None
    stored = read_config(folder / CONFIG) if resume and folder and (folder / CONFIG).is_file() else None
    is_described = files or stored is not None or early["data.kind"] or early["data.class_path"]
    if not (is_described or wants_help(args) or early["print_config"] is not None):
        raise InputError(f"Give --config: a YAML file, or one of {', '.join(packaged_names())}.")

    flags = [arg for arg in args if arg != "--print_config"]  # jsonargparse would take it for its own
    if stored is not None and not files:
        settings = without_imports(stored, flags)
    elif stored is not None and "data.split" in stored and "data.class_path" not in settings:
        settings = {"data.split": stored["data.split"]} | settings  # the default may have been another then
    run = RunConfig(settings, flags, [file.parent for file in files])
    config = run.values
    require_known(run.baselines, run.definitions)
    if early["print_config"] is not None:
        print(_as_yaml(config), end="")
        return
    recipe = run.recipe()
    solver = Solver(**{field.name: config[field.name] for field in fields(Solver)})
    require_integer("The number of epochs", recipe.epochs, 1)
    learner = recipe.parts(config["seed"])[0]
    solver.check_objective(other_objective(recipe))
    require_integer("trials", config["trials"], 1, MAX_TRIALS)
    job = job_of(config["trainer"])
    is_trial_run = bool(config["trainer"]["fast_dev_run"])
    if is_trial_run and resume:
        raise InputError("trainer.fast_dev_run keeps nothing and resumes nothing. Drop it, or --resume.")
    if job.leads and folder and not is_trial_run:
        run_dir.take(folder, resume)

    # Everything that can be wrong with the input shows here, before a folder is made or a process is started.
    data = run.data()
    if run.kind:
        config["data"]["path"] = data.options()["path"]
    if stored is not None:
        _check_same_run(stored, flatten(config, "the options"), folder)
    _check_test_part(data, is_own=run.kind is None)
    learner.build(data.shape)
    solver.check(data.shape[0])
    solver.check_entries(data.examples)
    check_methods(run.baselines, run.definitions, recipe, data.shape, job)
    with contextlib.ExitStack() as stack:
        if job.leads:
            announce(data)
            if is_trial_run:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                print("This is a fast_dev_run: it tries each stage, and keeps nothing.")
            else:
                folder = folder or run_dir.new_run(name or data.kind)
                _begin(folder, config, resume and stored is not None)
        try:
            job.launch(lambda: _train(run, recipe, solver, data, job, Path(job.broadcast(str(folder)))))
        except BaseException as stop:
            if job.leads and not is_trial_run:
                stop.add_note(f"To go on, run the command again with: --run_dir {shlex.quote(str(folder))} --resume")
            raise


def _as_yaml(config: dict[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _begin(folder: Path, config: dict[str, Any], resume: bool) -> None:
    run_dir.make_folder(folder)
    run_dir.take(folder, resume)  # another run may have come while the data was read
    remove_partials(folder)
    remove_partials(folder / SKETCHES)
    write_atomically(folder / CONFIG, _as_yaml(config))
    print(f"Run directory: {folder}")


def _check_test_part(data: MatrixData, is_own: bool) -> None:
    if not data.parts.test:
        fix = "Give the DataModule a test_dataloader, or a MemoryData its test_fraction."
        cause = "The data has no test part" if is_own else "data.test_fraction is 0"
        raise InputError(f"{cause}, which leaves no matrix to report an error on. {fix if is_own else 'Raise it.'}")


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


def _train(run: RunConfig, recipe: Recipe, solver: Solver, data: MatrixData, job: Job, folder: Path) -> None:
    """The part that every process runs."""
    config = run.values
    seed = config["seed"]
    few = int(config["trainer"]["fast_dev_run"]) or None
    evaluation = {**vars(solver), "baselines": config["baselines"], "trials": config["trials"]}
    evaluation |= {"data_class": config["data"].get("class_path"), "wandb_mode": config["wandb"]["mode"]}
    with tracking(config, job, folder, "train") as tracker:
        comparison = Comparison(
            recipe,
            seed,
            data.shape,
            job,
            lambda: data,
            data.fingerprint,
            folder,
            report=tracker.epoch,
            definitions=run.definitions,
        )
        learned = comparison.models["learned", 0] = train_sketch(
            recipe,
            seed,
            data,
            job,
            checkpoints=RunCheckpoints(folder / LAST, folder / BEST),
            report=partial(tracker.epoch, "learned"),
            info={"evaluation": evaluation},
        )
        scorer = Scorer(data.examples, data.parts.test[:few], solver, job.workers, other_objective(recipe))
        results = comparison.results(run.baselines, config["trials"], scorer, describe_test(data, scorer.indices))
        if job.leads:
            if compares_solvers(results):
                results["solvers"] = compare_solvers(learned, scorer, data.validation, data.split == "ordered")
            conclude(None if few else folder, [results], comparison, scorer, tracker)
            if not few:
                print(f"Checkpoint: {folder / BEST}")
                tracker.keep(folder / BEST)
