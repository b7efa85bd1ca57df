"""`lsketch stream`: factorise or cluster every matrix of an input as it is read, with no checkpoint."""

import math
import os
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, Literal

from lsketch.cli.options import Parser
from lsketch.cli.result_folder import ResultFolder
from lsketch.cli.runner import Runner, whole_input_settings
from lsketch.cli.solutions import INDEX, Approximations, Shortfalls, solution_folder, summary
from lsketch.cli.stream_run import StreamRun, fingerprint
from lsketch.cli.write_back import OPTIONS
from lsketch.errors import InputError, WriteError
from lsketch.evaluation.scoring import kmeans_cost
from lsketch.formats.migration import migrated_settings
from lsketch.operators.convert import as_matrix
from lsketch.operators.matrix import Matrix, unit_scale
from lsketch.progress import progress_bar, warn
from lsketch.stream import DEFAULT_ACCURACY, DEFAULT_RANK, Stream

_DECISIVE = ("rank", "accuracy", "tolerance", "task", "clusters", "seed")  # with the data's options, for the results
_ABOUT = """INPUT --out DIR [options]

Factorise or cluster every matrix of INPUT as it is read, learning from each. Each gets an .npz file in DIR with U, s
and Vt, or labels and centers, and a line in index.csv with its error and passes."""


def _declare(parser: Parser) -> None:
    parser.add_argument("--resume", action="store_true", help="Go on with the interrupted run in that folder.")
    parser.add_argument("--rank", type=int, default=DEFAULT_RANK, help="k, the rank of the approximations.")
    parser.add_argument("--accuracy", type=float, default=DEFAULT_ACCURACY, help="The relative excess to aim for.")
    parser.add_argument("--tolerance", type=float | None, help="Use the least rank up to k with at most this error.")
    parser.add_argument("--task", type=Literal["lra", "kmeans"], default="lra", help="Low rank, or k-means.")
    parser.add_argument("--clusters", type=int | None, help="Number of clusters for k-means. Null uses the rank.")
    parser.add_argument("--seed", type=int, default=0, help="Seeds every random choice.")


def run(args: Sequence[str]) -> None:
    runner = Runner("stream", _ABOUT, args)
    out = solution_folder(runner.early["out"]) if runner.early["out"] else None
    found = StreamRun.found_in(out) if out and "--resume" in runner.flags else None
    settings = _settings(runner.source, runner.early["data.kind"], found, "--overwrite" in runner.flags)
    config = runner.parse(_declare, settings)
    assert out is not None  # or the parser has shown the help and left
    _check_task(config)
    stream = Stream(rank=config["rank"], accuracy=config["accuracy"], seed=config["seed"])
    work = _choose_run(out, found, config, runner.inputs)
    _begin(runner, work)
    try:
        _solve_all(work, stream, runner)
        if runner.write_back.paths:
            runner.write_back.write_solutions(work.folder, runner.join.labelled())
    except BaseException as stop:
        if work.is_open:
            stop.add_note(_what_is_kept(work, can_resume=not isinstance(stop, InputError)))
        raise
    work.finish()
    print(summary(out.path, config["task"], len(Approximations(out.path))))


def _settings(source: str, kind: str | None, found: StreamRun | None, overwrite: bool) -> dict[str, Any]:
    """The defaults: those of the run that is resumed, unless it may be replaced instead."""
    if found is None or (found.is_finished and overwrite):
        return whole_input_settings({}, source, kind)
    stored = found.record["options"] = migrated_settings(found.record["options"], source)
    if kind not in (None, stored["data.kind"]):
        raise InputError(str(found.difference({"data.kind": kind}, found.record["data"])))
    return stored | {option: (found.plan or {}).get(option) for option in OPTIONS}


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


def _begin(runner: Runner, work: StreamRun) -> None:
    """The files to write back go into the run's plan. After a kill, those that it has written are its own."""
    config = runner.config
    paths = {option: config[option] and os.path.abspath(os.path.expanduser(config[option])) for option in OPTIONS}
    may_replace = config["overwrite"]
    if work.plan is not None:
        is_as_planned = all(work.plan.get(option) == path for option, path in paths.items())
        may_replace |= is_as_planned and work.plan.get("may_replace", False)
        work.plan = {**paths, "may_replace": may_replace}
    runner.begin(work.out, may_replace=may_replace or work.is_finished)
    if not work.is_finished:
        runner.write_back.when_whole = partial(work.note, may_replace=True)
    for option, path in list(runner.write_back.paths.items()):
        if os.path.lexists(path) and not may_replace:
            warn(f"The run is finished and {path} exists, so it is left as it is. --overwrite writes it again.")
            del runner.write_back.paths[option]


def _solve_all(work: StreamRun, stream: Stream, runner: Runner) -> None:
    """What the run has not solved yet. A finished run's input is read only for its labels."""
    notes: list[str] = []
    try:
        with closing(runner.reader.each(notes, runner.blocks(notes))) as matrices:
            if not work.is_finished:
                first = next(matrices)
                if len(runner.reader.files()) == 1:  # a folder's later files may yet be read in another way
                    work.record["options"] |= {f"data.{name}": value for name, value in runner.reader.resolved.items()}
                _go_on(work, work.saved_stream() or stream, chain([first], matrices), runner.config)
            elif runner.write_back.paths:
                deque(matrices, maxlen=0)
    finally:
        warn(*notes)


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
