"""`lsketch stream`: factorise or cluster every matrix of an input as it is read, with no checkpoint."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, Literal

from lsketch.cli.input_files import check_out_is_apart, fingerprint, input_files
from lsketch.cli.messages import warn
from lsketch.cli.options import Options, Parser, peek, separate, wants_help
from lsketch.cli.reconstruction import Reconstruction, declare_outputs
from lsketch.cli.result_folder import ResultFolder
from lsketch.cli.shortfalls import Shortfalls
from lsketch.cli.solutions import INDEX, Approximations, solution_folder, summary
from lsketch.cli.stored_data import whole_input_settings
from lsketch.cli.stream_run import StreamRun
from lsketch.errors import InputError, WriteError
from lsketch.evaluation.scoring import kmeans_cost
from lsketch.formats.kinds.base import Reader
from lsketch.formats.kinds.choice import READERS
from lsketch.operators.convert import as_matrix
from lsketch.operators.matrix import Matrix, unit_scale
from lsketch.progress import progress_bar
from lsketch.stream import DEFAULT_ACCURACY, DEFAULT_RANK, Stream

_DECISIVE = ("rank", "accuracy", "tolerance", "task", "clusters", "seed")  # with the data's options, for the results
_ABOUT = """INPUT --rank K --out DIR [options]

Factorise or cluster every matrix of INPUT as it is read, learning from each. Each gets an .npz file in DIR with U, s
and Vt, or labels and centers, and a line in index.csv with its error and passes."""


def _declare(parser: Parser, kind: Any) -> None:
    parser.add_argument("input", nargs="?", help="A file or folder of any kind that can be trained on.")
    declare_outputs(parser)
    parser.add_argument("--resume", action="store_true", help="Go on with the interrupted run in that folder.")
    parser.add_argument("--rank", type=int, default=DEFAULT_RANK, help="k, the rank of the approximations.")
    parser.add_argument("--accuracy", type=float, default=DEFAULT_ACCURACY, help="The relative excess to aim for.")
    parser.add_argument("--tolerance", type=float | None, help="Use the least rank up to k with at most this error.")
    parser.add_argument("--task", type=Literal["lra", "kmeans"], default="lra", help="Low rank, or k-means.")
    parser.add_argument("--clusters", type=int | None, help="Number of clusters for k-means. Null uses the rank.")
    parser.add_argument("--seed", type=int, default=0, help="Seeds every random choice.")
    parser.add_data_arguments(READERS, kind, skip={"path"})


def run(args: Sequence[str]) -> None:
    positionals, flags = separate(args)
    source = next(iter(positionals), "")
    early = peek(args, "out", "data.kind")
    if not (source and early["out"]) and not wants_help(args):
        raise InputError("Give an input and a folder: lsketch stream INPUT --rank 20 --out DIR")
    out = None if wants_help(args) else solution_folder(early["out"])
    found = StreamRun.found_in(out) if out and "--resume" in flags else None
    settings = _settings(source, early["data.kind"], found, "--overwrite" in flags)
    options = Options("stream", _ABOUT, partial(_declare, kind=settings["data.kind"]), settings, positionals + flags)
    assert out is not None  # or the parser has shown the help and left
    config = options.plain()
    _check_task(config)
    stream = Stream(rank=config["rank"], accuracy=config["accuracy"], seed=config["seed"])
    reader = options.data(path=source)
    inputs = input_files(reader)
    check_out_is_apart(reader, out.path, is_read_again=config["reconstruct"] is not None)
    work = _choose_run(out, found, config, inputs)
    reconstruction = _reconstruction(work, config, reader, inputs)

    print(f"Data: {source}, as data.kind {reader.kind}")
    try:
        first = _solve_all(work, stream, reader, reconstruction, config)
        if reconstruction:
            if not work.is_finished:
                reconstruction.when_whole = partial(work.note, may_replace=True)  # after a kill, it is the run's own
            reconstruction.write_solutions(work.folder, first)
    except BaseException as stop:
        if work.is_open:
            stop.add_note(_what_is_kept(work, can_resume=not isinstance(stop, InputError)))
        raise
    work.finish()
    print(summary(out.path, config["task"], len(Approximations(out.path))))


def _settings(source: str, kind: str | None, found: StreamRun | None, overwrite: bool) -> dict[str, Any]:
    """The defaults: those of the run that is resumed, unless it may be replaced instead."""
    if found is None or (found.is_finished and overwrite):
        return whole_input_settings(None, source, kind)
    stored = found.record["options"]
    if kind not in (None, stored["data.kind"]):
        raise InputError(str(found.difference({"data.kind": kind}, found.record["data"])))
    return {**stored, "reconstruct": (found.plan or {}).get("reconstruct")}


def _check_task(config: dict[str, Any]) -> None:
    if config["task"] == "kmeans" and config["tolerance"] is not None:
        raise InputError("--tolerance chooses a rank, and so does not go with --task kmeans. Drop one of them.")
    if config["task"] == "lra" and config["clusters"] is not None:
        raise InputError("--clusters needs --task kmeans. Add that, or drop it.")


def _choose_run(out: ResultFolder, found: StreamRun | None, config: dict[str, Any], inputs: list[Path]) -> StreamRun:
    decisive = {key: config[key] for key in _DECISIVE} | {f"data.{key}": value for key, value in config["data"].items()}
    data = fingerprint(inputs)
    if found:
        difference = found.difference(decisive, data)
        if difference is None:
            return found
        if not (found.is_finished and config["overwrite"]):
            raise InputError(difference)
    elif config["resume"] and out.earlier() and not config["overwrite"]:
        raise InputError(
            f"{out.path} holds results, but no run that can be resumed. Add --overwrite to replace them, or choose "
            "another --out."
        )
    can_resume = not config["overwrite"] and (left := StreamRun.found_in(out)) and not left.is_finished
    out.check_replacing(config["overwrite"], inputs, "--resume to go on or " if can_resume else "")
    return StreamRun.new(out, decisive, data)


def _reconstruction(
    work: StreamRun, config: dict[str, Any], reader: Reader, inputs: list[Path]
) -> Reconstruction | None:
    """Also puts it into the run's plan."""
    given = config["reconstruct"]
    path = None if given is None else os.path.abspath(os.path.expanduser(given))
    may_replace = config["overwrite"]
    if work.plan is not None:
        may_replace |= work.plan.get("reconstruct") == path and work.plan.get("may_replace", False)
        work.plan = {"reconstruct": path, "may_replace": may_replace}
    if path is None:
        return None
    reconstruction = Reconstruction(given, reader, inputs, work.out, may_replace or work.is_finished)
    if os.path.lexists(path) and not may_replace:
        warn(f"The run is finished and {given} exists, so it is left as it is. --overwrite writes it again.")
        return None
    return reconstruction


def _solve_all(
    work: StreamRun, stream: Stream, reader: Reader, reconstruction: Reconstruction | None, config: dict[str, Any]
) -> Any:
    """Solve what the run has not solved yet, and return the input's first matrix."""
    notes: list[str] = []
    try:
        with closing(reader.each(notes)) as matrices:
            first = next(matrices, None)
            if first is None:
                raise InputError(f"There are no matrices in {reader.path}.")
            if reconstruction:
                reconstruction.check_first(first[1])
            if not work.is_finished:
                _go_on(work, work.saved_stream() or stream, chain([first], matrices), config)
            return first[1]
    finally:
        for note in notes:
            warn(note)


def _go_on(work: StreamRun, stream: Stream, matrices: Iterator[tuple[str, Any]], config: dict[str, Any]) -> None:
    done = stream.count
    if done:
        print(f"Resuming after {done:,} matrices.")
        work.open(done)
    try:
        with progress_bar("Solving", None, "matrix", show=True, initial=done) as bar, Shortfalls() as shortfalls:
            for name, raw in islice(matrices, done, None):
                matrix = as_matrix(raw, f"Matrix {name}")
                with shortfalls.of(name):
                    *parts, error = _solve(stream, matrix, config)
                if not work.is_open:  # not before the input has proved readable
                    work.open(0)
                work.add(stream, name, config["task"], parts, error)
                bar.set_postfix_str(f"{matrix.shape[0]}×{matrix.shape[1]}, error {error:.3g}", refresh=False)
                bar.update()
    finally:
        with suppress(WriteError):  # an older state serves too
            work.save(stream)


def _what_is_kept(work: StreamRun, can_resume: bool) -> str:
    earlier = f"The earlier results in {work.out.path} are untouched. " if work.folder != work.out.path else ""
    how = " Add --resume to go on." if can_resume else ""
    return f"{earlier}What this run finished is kept, and {work.folder / INDEX} lists it.{how}"


def _solve(stream: Stream, A: Matrix, config: dict[str, Any]) -> tuple[Any, ...]:
    """The result, and last ‖A − X‖_F / ‖A‖_F. For k-means, X has each row's centre in its place."""
    if config["task"] == "lra":
        return stream.svd(A, return_error=True, tolerance=config["tolerance"])
    labels, centers = stream.kmeans(A, config["clusters"])
    A = A.scaled(unit_scale(A.peak()))
    energy = A.double().squared_norm()
    return labels, centers, math.sqrt(kmeans_cost(A, labels, len(centers)) / energy) if energy else 0.0
