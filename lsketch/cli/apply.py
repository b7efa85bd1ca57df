"""`lsketch apply`: factorise or cluster every matrix of an input."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from lsketch import checkpoint
from lsketch.cli.options import Parser, peek
from lsketch.cli.runner import Runner, check_model_shape, stored_data, stored_solver, whole_input_settings
from lsketch.cli.solutions import INDEX, Shortfalls, solution_folder, summary, write_solution
from lsketch.data.cache import spooled
from lsketch.data.examples import Examples
from lsketch.data.split import default_training_part
from lsketch.errors import InputError
from lsketch.evaluation.results import as_csv
from lsketch.evaluation.scoring import Solver
from lsketch.files import write_atomically
from lsketch.formats.collection import Collection, Filler
from lsketch.model import SketchModel, load
from lsketch.operators.convert import as_matrix
from lsketch.progress import progress_bar, warn
from lsketch.solvers.checked import check_accuracy
from lsketch.solvers.choice import refuse_with_accuracy

Solve = Callable[[Any], tuple[Any, ...]]

_ABOUT = """CHECKPOINT INPUT --out DIR [options]
Factorise or cluster every matrix of INPUT, read with the checkpoint's preprocessing. Each gets an .npz file in DIR with
U, s and Vt, or labels and centers, in the input's own scale; index.csv lists them. With the results of lsketch pca, DIR
gets the scores of INPUT's samples on those modes. Defaults, and the options that exist, come from the checkpoint."""


def _declare(parser: Parser) -> None:
    parser.add_argument(
        "--accuracy",
        type=float | None,
        help="Check each result, and spend passes until its relative excess is about this at most, such as 0.01. "
        "Null takes two passes, and more only where a few probes call for them; or exactly the passes, solver "
        "or guard that you name.",
    )
    parser.add_class_arguments(Solver)


def _solving(model: SketchModel, solver: Solver, accuracy: float | None, names_passes: bool) -> Solve:
    """The two passes that a checkpoint stores ask for nothing, so the model then checks its results."""
    if accuracy is None:
        if names_passes or solver != Solver(solver.task, clusters=solver.clusters):
            return partial(solver, model)
        return model.svd if solver.task == "lra" else partial(model.kmeans, n_clusters=solver.clusters)
    if solver.task == "kmeans":
        raise InputError("--accuracy is that of a low-rank approximation, and does not go with --task kmeans.")
    refuse_with_accuracy(solver.passes, solver.guard)
    return partial(model.svd, accuracy=check_accuracy(accuracy), solver=solver.solver)


def _read(model: SketchModel, runner: Runner) -> Collection:
    """The whole input, with the checkpoint's preprocessing."""
    reader = runner.reader
    reader.has_fixed_shape = True
    stored = stored_data(model)
    if stored.get("kind") == reader.kind:
        reader.fitted = dict(stored["fitted"])
    else:  # a model that was fitted on a DataModule's matrices then meets the same vocabulary again
        reader.fitting_part = default_training_part  # type: ignore[method-assign]
    names: list[str] = []
    notes: list[str] = []

    def stacks() -> Iterator[Any]:
        for block in runner.blocks(notes):
            names.extend(map(block.name, block.indices))
            yield reader.as_matrices(block.values)

    found = spooled(stacks())
    return Collection(list(chain(*found)) if isinstance(found, list) else found, names, runner.source, notes=notes)


def _solve_all(collection: Collection, solve: Solve, task: str, folder: Path) -> None:
    index: list[list[Any]] = [["index", "name", "file"]]
    with progress_bar("Solving", len(collection), "matrix", show=True) as bar, Shortfalls() as shortfalls:
        for at, name in enumerate(collection.names):
            with shortfalls.of(name):
                parts = solve(as_matrix(collection[at]))
            index.append([at, name, write_solution(folder, at, name, task, parts)])
            bar.update()
    write_atomically(folder / INDEX, as_csv(index))


def run(args: Sequence[str]) -> None:
    runner = Runner("apply", _ABOUT, args)
    path = checkpoint.of_results(runner.operands["CHECKPOINT"]) if runner.operands["CHECKPOINT"] else None
    if path and "pca" in (content := checkpoint.read(path))["lsketch"]:
        from lsketch.cli.pca import project  # scikit-learn takes a second to import

        project(runner, content, path)
        return
    model = load(path) if path else None
    settings = whole_input_settings(stored_data(model), runner.source, runner.early["data.kind"], model)
    evaluation = model.info.get("evaluation", {}) if model else {}
    if runner.early["accuracy"] in (None, "null"):  # an accuracy takes the place of how the run was evaluated
        settings |= {field.name: evaluation[field.name] for field in fields(Solver) if field.name in evaluation}
    config = runner.parse(_declare, settings)
    assert model is not None  # or the parser has shown the help and left
    solver = stored_solver(config, args)
    solver.check(model.shape[0])
    solve = _solving(model, solver, config["accuracy"], names_passes=peek(args, "passes")["passes"] is not None)
    out = solution_folder(config["out"])
    runner.begin(out, Path(str(path)))

    unfilled = _read(model, runner)
    filler = Filler(runner.reader.fill)
    examples = Examples(collection := filler.presented(unfilled))
    check_model_shape(model, examples, runner.reader.kind)
    print(f"      {len(collection)} matrices of {'×'.join(map(str, model.shape))}")
    warn(*collection.notes + filler.notes())
    with out.replacing() as folder:
        _solve_all(collection, solve, solver.task, folder)
        if runner.write_back.paths:
            runner.write_back.write_solutions(folder, runner.join.labelled(), unfilled.matrices)
    print(summary(out.path, solver.task, len(collection)))
    if 2 * model.failed_checks > len(collection):
        warn(
            f"{model.failed_checks:,} of {len(collection):,} matrices took more than two passes. Their results are "
            "good, but on this data the model no longer saves time. Try lsketch stream, or train on data more like it."
        )
