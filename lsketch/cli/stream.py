"""`lsketch stream`: factorise or cluster every matrix of an input as it is read, with no checkpoint."""

import math
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any, Literal

from lsketch.cli import run_dir
from lsketch.cli.messages import warn
from lsketch.cli.options import Options, Parser, peek, separate, wants_help
from lsketch.cli.shortfalls import Shortfalls
from lsketch.cli.solutions import SolutionFolder
from lsketch.cli.stored_data import whole_input_settings
from lsketch.errors import InputError
from lsketch.evaluation.results import as_csv
from lsketch.evaluation.scoring import kmeans_cost
from lsketch.files import append_line, write_atomically
from lsketch.formats.kinds.base import Reader
from lsketch.formats.kinds.choice import READERS
from lsketch.matrices.convert import as_matrix
from lsketch.matrices.matrix import Matrix, unit_scale
from lsketch.progress import progress_bar
from lsketch.stream import DEFAULT_ACCURACY, DEFAULT_RANK, Stream

_ABOUT = """INPUT --rank K --out DIR [options]

Factorise or cluster every matrix of INPUT as it is read, learning from each. Each gets an .npz file in DIR with U, s
and Vt, or labels and centers, and a line in index.csv with its error and passes."""


def _declare(parser: Parser, kind: Any) -> None:
    parser.add_argument("input", nargs="?", help="A file or folder of any kind that can be trained on.")
    parser.add_argument("--out", help="Folder for the results.")
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results in that folder.")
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
    settings = whole_input_settings(None, source, early["data.kind"])
    options = Options("stream", _ABOUT, partial(_declare, kind=settings["data.kind"]), settings, positionals + flags)
    config = options.plain()
    if config["task"] == "kmeans" and config["tolerance"] is not None:
        raise InputError("--tolerance chooses a rank, and so does not go with --task kmeans. Drop one of them.")
    if config["task"] == "lra" and config["clusters"] is not None:
        raise InputError("--clusters needs --task kmeans. Add that, or drop it.")
    stream = Stream(rank=config["rank"], accuracy=config["accuracy"], seed=config["seed"])
    out = SolutionFolder(config["out"], config["overwrite"])
    reader = options.data(path=source)
    notes: list[str] = []
    print(f"Data: {source}, as data.kind {reader.kind}")
    try:
        _solve_all(stream, reader, notes, out, config)
    except BaseException as stop:
        if stream.count:
            stop.add_note(f"The finished results are kept, and {out.index} lists them.")
        raise
    finally:
        for note in notes:
            warn(note)
    print(out.summary(config["task"], stream.count))


def _solve_all(stream: Stream, reader: Reader, notes: list[str], out: SolutionFolder, config: dict[str, Any]) -> None:
    with (
        progress_bar("Solving", None, "matrix", show=True) as bar,
        closing(reader.each(notes)) as matrices,
        Shortfalls() as shortfalls,
    ):
        for at, (name, raw) in enumerate(matrices):
            matrix = as_matrix(raw, f"Matrix {name}")
            with shortfalls.of(name):
                *parts, error = _solve(stream, matrix, config)
            if at == 0:  # not before the input has proved readable
                run_dir.make_folder(out.path)
                write_atomically(out.index, as_csv([["index", "name", "file", "error", "passes"]]))
                out.remove_earlier()
            file = out.write(at, name, config["task"], parts)
            append_line(out.index, as_csv([[at, name, file, error, stream.passes]]))
            bar.set_postfix_str(f"{matrix.shape[0]}×{matrix.shape[1]}, error {error:.3g}", refresh=False)
            bar.update()


def _solve(stream: Stream, A: Matrix, config: dict[str, Any]) -> tuple[Any, ...]:
    """The result, and last ‖A − X‖_F / ‖A‖_F. For k-means, X has each row's centre in its place."""
    if config["task"] == "lra":
        return stream.svd(A, return_error=True, tolerance=config["tolerance"])
    labels, centers = stream.kmeans(A, config["clusters"])
    A = A.scaled(unit_scale(A.peak()))
    energy = float(A.row_energies(exact=True).sum())
    return labels, centers, math.sqrt(kmeans_cost(A, labels, len(centers)) / energy) if energy else 0.0
