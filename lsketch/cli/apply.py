"""`lsketch apply`: factorise or cluster every matrix of an input."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from lsketch.cli.input_files import check_out_is_apart, input_files
from lsketch.cli.messages import announce, warn
from lsketch.cli.options import Options, Parser, peek, separate, wants_help
from lsketch.cli.reconstruction import Reconstruction, declare_outputs
from lsketch.cli.shortfalls import Shortfalls
from lsketch.cli.solutions import INDEX, solution_folder, summary, write_solution
from lsketch.cli.stored_data import check_model_shape, stored_data, stored_solver, whole_input_settings
from lsketch.data.cache import read_whole
from lsketch.data.examples import Examples
from lsketch.data.split import default_training_part
from lsketch.errors import InputError
from lsketch.evaluation.drift import drift_warning
from lsketch.evaluation.results import as_csv
from lsketch.evaluation.scoring import Solver
from lsketch.files import write_atomically
from lsketch.formats.collection import Collection
from lsketch.formats.filling import Filler
from lsketch.formats.kinds.base import Decoder, Reader
from lsketch.formats.kinds.choice import READERS
from lsketch.model import SketchModel, load
from lsketch.operators.convert import as_matrix
from lsketch.progress import progress_bar
from lsketch.solvers.checked import check_accuracy
from lsketch.solvers.choice import refuse_with_accuracy

_ABOUT = """CHECKPOINT INPUT --out DIR [options]

Factorise or cluster every matrix of INPUT, read with the checkpoint's preprocessing. Each gets an .npz file in DIR with
U, s and Vt, or labels and centers, in the input's own scale; index.csv lists them. Defaults come from the
checkpoint."""


def _declare(parser: Parser, kind: Any) -> None:
    parser.add_argument("checkpoint", nargs="?", help="A run's best.ckpt, or a file from model.save.")
    parser.add_argument("input", nargs="?", help="A file or folder of any kind that can be trained on.")
    declare_outputs(parser)
    parser.add_argument(
        "--accuracy",
        type=float | None,
        help="Check each result, and spend passes until its relative excess is about this at most, such as 0.01. "
        "Null takes the fixed passes.",
    )
    parser.add_class_arguments(Solver)
    parser.add_data_arguments(READERS, kind, skip={"path"})


def _solving(model: SketchModel, solver: Solver, accuracy: float | None) -> Callable[[Any], tuple[Any, ...]]:
    if accuracy is None:
        return partial(solver, model)
    if solver.task == "kmeans":
        raise InputError("--accuracy is that of a low-rank approximation, and does not go with --task kmeans.")
    refuse_with_accuracy(solver.passes, solver.guard)
    return partial(model.svd, accuracy=check_accuracy(accuracy), solver=solver.solver)


def _read(model: SketchModel, reader: Reader) -> Examples:
    """The whole input with the checkpoint's preprocessing, checked against the model."""
    stored = stored_data(model)
    if stored.get("kind") == reader.kind:
        reader.fitted = dict(stored["fitted"])
    else:  # a model that was fitted on a DataModule's matrices then meets the same vocabulary again
        reader.fitting_part = default_training_part  # type: ignore[method-assign]
    filler = Filler(reader.fill)
    examples = Examples(filler.presented(read_whole(reader) if isinstance(reader, Decoder) else reader.read()))
    examples.collection.notes += filler.notes()
    check_model_shape(model, examples, reader.kind)
    return examples


def _solve_all(collection: Collection, solve: Callable[[Any], tuple[Any, ...]], task: str, folder: Path) -> None:
    index: list[list[Any]] = [["index", "name", "file"]]
    with progress_bar("Solving", len(collection), "matrix", show=True) as bar, Shortfalls() as shortfalls:
        for at, name in enumerate(collection.names):
            with shortfalls.of(name):
                parts = solve(as_matrix(collection[at]))
            index.append([at, name, write_solution(folder, at, name, task, parts)])
            bar.update()
    write_atomically(folder / INDEX, as_csv(index))


def run(args: Sequence[str]) -> None:
    positionals, flags = separate(args)
    checkpoint, source, *_ = [*positionals, "", ""]
    early = peek(args, "out", "data.kind", "accuracy")
    if not (source and early["out"]) and not wants_help(args):
        raise InputError("Give a checkpoint, an input and a folder: lsketch apply CHECKPOINT INPUT --out DIR")
    model = load(Path(checkpoint).expanduser()) if checkpoint else None
    settings = whole_input_settings(model, source, early["data.kind"])
    evaluation = model.info.get("evaluation", {}) if model else {}
    if early["accuracy"] in (None, "null"):  # an accuracy takes the place of how the run was evaluated
        settings |= {field.name: evaluation[field.name] for field in fields(Solver) if field.name in evaluation}
    options = Options("apply", _ABOUT, partial(_declare, kind=settings["data.kind"]), settings, positionals + flags)
    assert model is not None  # or the parser has shown the help and left
    config = options.plain()
    solver = stored_solver(config, args)
    solver.check(model.shape[0])
    solve = _solving(model, solver, config["accuracy"])

    reader = options.data(path=source)
    inputs = [*input_files(reader), Path(checkpoint).expanduser()]
    out = solution_folder(config["out"])
    out.check_replacing(config["overwrite"], inputs)
    check_out_is_apart(reader, out.path, is_read_again=config["reconstruct"] is not None)
    reconstruction = Reconstruction.if_asked(config, reader, inputs, out)
    examples = _read(model, reader)
    announce(examples)
    collection = examples.collection
    if reconstruction:
        reconstruction.check_first(collection[0])

    with out.replacing() as folder:
        _solve_all(collection, solve, solver.task, folder)
        if reconstruction:
            reconstruction.write_solutions(folder, collection[0])
    print(summary(out.path, solver.task, len(collection)))
    if config["accuracy"] is not None:
        return
    if drift := drift_warning(model, examples, list(range(len(collection))), solver.name(model)):
        warn(drift)
