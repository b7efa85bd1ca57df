"""`lsketch apply`: factorise or cluster every matrix of an input."""

import re
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.cli import run_dir
from lsketch.cli.options import Options, Parser, declare_data, peek, wants_help
from lsketch.cli.output import announce, warn
from lsketch.cli.stored_data import SPLIT_OPTIONS, data_settings, open_data
from lsketch.data.kinds import KINDS
from lsketch.errors import InputError
from lsketch.evaluation.drift import drift_warning
from lsketch.evaluation.results import as_csv
from lsketch.evaluation.scoring import Solver
from lsketch.files import atomic_writer, write_atomically
from lsketch.model import load
from lsketch.sketch.convert import as_matrix
from lsketch.training.job import progress_bar

_ABOUT = """CHECKPOINT INPUT --out DIR [options]

Factorise or cluster every matrix of INPUT, read with the checkpoint's preprocessing. Each gets an .npz file in DIR with
U, s and Vt, or labels and centers, in the input's own scale; index.csv lists them. Defaults come from the
checkpoint."""

_INDEX = "index.csv"
_RESULT = re.compile(r"\d{5,}-.*\.npz")
_SWITCHES = ("-h", "--help", "--overwrite")


def _declare(parser: Parser, kind: Any) -> None:
    parser.add_argument("checkpoint", nargs="?", help="A run's best.ckpt, or a file from model.save.")
    parser.add_argument("input", nargs="?", help="A file or folder of any kind that can be trained on.")
    parser.add_argument("--out", help="Folder for the results.")
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results in that folder.")
    parser.add_class_arguments(Solver)
    declare_data(parser, kind, skip=("path", *SPLIT_OPTIONS))


def _separate(args: Sequence[str]) -> tuple[list[str], list[str]]:
    """The positional arguments, and the options with their values. The checkpoint decides which options exist."""
    positionals: list[str] = []
    flags: list[str] = []
    for before, arg in pairwise(["", *args]):
        is_value = before.startswith("--") and "=" not in before and before not in _SWITCHES
        (flags if is_value or arg.startswith("-") else positionals).append(arg)
    return positionals, flags


def run(args: Sequence[str]) -> None:
    positionals, flags = _separate(args)
    checkpoint, source, *_ = [*positionals, "", ""]
    early = peek(args, "out", "data.kind")
    if not (source and early["out"]) and not wants_help(args):
        raise InputError("Give a checkpoint, an input and a folder: lsketch apply CHECKPOINT INPUT --out DIR")
    model = load(Path(checkpoint).expanduser()) if checkpoint else None
    settings = data_settings(model, source, early["data.kind"])
    settings.pop("data.path", None)
    if kind := KINDS.get(settings["data.kind"]):
        settings |= {f"data.{key}": value for key, value in kind.selects_all.items()}
    evaluation = model.info.get("evaluation", {}) if model else {}
    settings |= {field.name: evaluation[field.name] for field in fields(Solver) if field.name in evaluation}
    options = Options("apply", _ABOUT, partial(_declare, kind=settings["data.kind"]), settings, positionals + flags)
    assert model is not None  # or the parser has shown the help and left
    config = options.plain()
    solver = Solver(**{field.name: config[field.name] for field in fields(Solver)})
    solver.check(model.shape[0])

    out = Path(config["out"]).expanduser()
    earlier = {path for path in out.glob("*") if path.name == _INDEX or _RESULT.fullmatch(path.name)}
    if earlier and not config["overwrite"]:
        raise InputError(f"{out} already holds results. Add --overwrite to replace them, or choose another --out.")
    data = open_data(model, options, path=source)
    announce(data)
    run_dir.make_folder(out)

    collection, keys = data.collection, ("labels", "centers") if solver.task == "kmeans" else ("U", "s", "Vt")
    index: list[list[Any]] = [["index", "name", "file"]]
    with progress_bar("Solving", len(collection), "matrix", show=True) as bar:
        for at, name in enumerate(collection.names):
            solution: dict[str, Any] = dict(zip(keys, solver(model, as_matrix(collection[at])), strict=True))
            file = f"{at:05d}-{re.sub(r'[^A-Za-z0-9._-]+', '_', name)[:80]}.npz"
            with atomic_writer(out / file) as stream:
                np.savez(stream, **solution)
            index.append([at, name, file])
            bar.update()
    write_atomically(out / _INDEX, as_csv(index))
    for stale in earlier - {out / _INDEX, *(out / row[2] for row in index[1:])}:
        stale.unlink()
    print(f"Wrote {', '.join(keys)} for {len(collection)} matrices to {out}; {out / _INDEX} lists them.")
    if drift := drift_warning(model, data.examples, list(range(len(collection))), solver.name(model)):
        warn(drift)
