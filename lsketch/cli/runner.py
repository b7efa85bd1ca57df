"""What the commands that read an input share: its options, those of a checkpoint, and where the results may go."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

from lsketch.cli.options import CommandOptions, Parser, peek, separate, wants_help
from lsketch.cli.result_folder import ResultFolder
from lsketch.cli.write_back import WriteBack
from lsketch.data.examples import Examples
from lsketch.data.split import SPLIT_OPTIONS
from lsketch.errors import InputError
from lsketch.evaluation.scoring import Solver
from lsketch.formats.joining import Join
from lsketch.formats.kinds.base import Block, Reader
from lsketch.formats.kinds.choice import READERS, kinds_that_read
from lsketch.formats.migration import migrated
from lsketch.formats.rule import SampleArrangement
from lsketch.model import SketchModel
from lsketch.progress import warn

_OPERANDS = {
    "CHECKPOINT": "A run's best.ckpt, the folder of lsketch pca, or a file from model.save or PCA.save.",
    "INPUT": "A file or folder of any kind that can be trained on.",
}


class Runner:
    """A command calls `parse`, then `begin`, and then goes through `blocks`. `about` starts with its usage line.

    Attributes:
        operands, early: what decides which further options exist; empty or None where only help is asked for.
        join: has the labels of what `blocks` has given.
    """

    config: dict[str, Any]
    reader: Reader
    inputs: list[Path]
    write_back: WriteBack

    def __init__(self, command: str, about: str, args: Sequence[str]) -> None:
        self._command = command
        self._about = about
        usage = about.partition(" [options]")[0]
        positionals, self.flags = separate(_with_values(args))
        self._args = positionals + self.flags
        self._names = [word for word in usage.split() if word in _OPERANDS]
        self.operands = dict(zip(self._names, [*positionals, "", ""], strict=False))
        self.early = peek(args, "out", "data.kind", "accuracy")
        self.source = self.operands["INPUT"]
        self.join = Join()
        if not (self.source and self.early["out"]) and not wants_help(args):
            raise InputError(f"Give an input and a folder: lsketch {command} {usage}")

    def parse(self, declare: Callable[[Parser], None], settings: dict[str, Any]) -> dict[str, Any]:
        """The options, of which `declare` adds the command's own, and `settings` are the defaults."""

        def declare_all(parser: Parser) -> None:
            for name in self._names:
                parser.add_argument(name.lower(), nargs="?", help=_OPERANDS[name])
            parser.add_argument("--out", help="Folder for the results.")
            WriteBack.declare(parser)
            parser.add_argument("--overwrite", action="store_true", help="Replace old results once the new are whole.")
            declare(parser)
            parser.add_data_arguments(READERS, settings["data.kind"], skip={"path"})

        options = CommandOptions(self._command, self._about, declare_all, settings, self._args)
        self.config = options.plain()
        self.reader = options.data(path=self.source)
        given = {flag.partition("=")[0] for flag in self.flags}
        self.reader.inherited = {name for name in self.config["data"] if f"--data.{name}" not in given}
        paths = self.reader.files()
        self.inputs = [part for path in paths for part in (path, *sorted(path.glob("**/*"))) if part.is_file()]
        return self.config

    def begin(self, out: ResultFolder, *further_inputs: Path, may_replace: bool | None = None) -> None:
        """Refuse results that would replace anything. A command that has seen to `out` itself says `may_replace`."""
        inputs = [*self.inputs, *further_inputs]
        if may_replace is None:
            may_replace = self.config["overwrite"]
            out.check_replacing(may_replace, inputs)
        self.write_back = WriteBack(self.config, self.reader, inputs, out, bool(may_replace))
        if ".npz" in self.reader.suffixes and Path(self.source).expanduser().resolve() == out.path.resolve():
            cause = f"--out {out.path} is the folder of the input"
            if self.write_back.paths and self._command == "stream":
                raise InputError(f"{cause}, so the results would be read as part of it. Choose another --out.")
            warn(f"{cause}, so a later run will read the results as part of it. Move them, or choose another --out.")
        print(f"Data: {self.source}, as data.kind {self.reader.kind}")

    def blocks(self, notes: list[str], samples: SampleArrangement | None = None) -> Iterator[Block]:
        """Read the input once, as matrices or as `samples`. The first matrix settles whether it can be written back."""
        blocks = self.reader.blocks(notes, samples)
        count = 0
        for count, block in enumerate(self.join.watch(blocks) if samples or self.write_back.paths else blocks, 1):
            if samples and self.reader.idle:
                raise InputError(f"data.{self.reader.idle[0]} has no effect on {self.source}. Leave it out.")
            if count == 1 and self.write_back.paths and not samples:
                self.write_back.check(self.join.parts[0], is_sparse=hasattr(block.values[0], "nnz"))
            yield block
        if not count:
            raise InputError(f"There are no matrices in {self.source}.")


def _with_values(args: Sequence[str]) -> list[str]:
    """--standardize alone means true."""
    following = zip_longest(args, args[1:], fillvalue="")
    return [f"{a}=true" if a == "--standardize" and b.lower() not in ("true", "false") else a for a, b in following]


def stored_data(model: SketchModel | None) -> dict[str, Any]:
    """What the checkpoint says of its data files; nothing for a model from `lsketch.fit`."""
    stored = model.info.get("data", {}) if model else {}
    return stored if stored.get("kind") in (*READERS, "spiked", "zipf") else {}


def stored_options(stored: dict[str, Any], path: str | None = None) -> dict[str, Any]:
    """Give those that read the training data again. For another `path`, what they resolved is open again."""
    options = stored["options"]
    options = migrated(stored["kind"], options, path or options.get("path"), is_pca="sample_axis" in stored)
    return options | dict.fromkeys(stored.get("resolved", []) if path else [])


def stored_solver(config: dict[str, Any], args: Sequence[str]) -> Solver:
    """The solver that the options name. One pass overrides a two-level solver that only the checkpoint asks for."""
    solver = Solver(**{field.name: config[field.name] for field in fields(Solver)})
    return replace(solver, solver=None) if solver.passes == 1 and not peek(args, "solver")["solver"] else solver


def data_settings(stored: dict[str, Any], path: str | None, kind: str | None, model: Any = None) -> dict[str, Any]:
    """The "data." settings for `path`: those `stored` with a model or PCA, unless the input is of another kind."""
    if not kind:
        suitable = kinds_that_read(Path(path).expanduser(), getattr(model, "shape", None)) if path else []
        kind = suitable[0] if suitable and stored.get("kind") not in suitable else stored.get("kind", "matrices")
    options = stored_options(stored, path) if stored.get("kind") == kind else {}
    options = {**options, "fill": model and model.fill}
    return {"data.kind": kind, **{f"data.{key}": value for key, value in options.items() if key not in SPLIT_OPTIONS}}


def whole_input_settings(stored: dict[str, Any], path: str, kind: str | None, model: Any = None) -> dict[str, Any]:
    """`data_settings` for a command that takes every matrix of the input that it is given."""
    settings = data_settings(stored, path, kind, model)
    settings.pop("data.path", None)
    if known := READERS.get(settings["data.kind"]):
        settings |= {f"data.{key}": value for key, value in known.selects_all.items()}
    return settings


def check_model_shape(model: SketchModel, examples: Examples, kind: str) -> None:
    if examples.shape != model.shape:
        n, d = model.shape
        scalable = kind == "video" and n % 3 == 0
        fix = f"Scale its frames with --data.width {n // 3} --data.height {d}, or train" if scalable else "Train"
        raise InputError(
            f"The matrices of {examples.collection.source} have shape {examples.shape}, but the sketch was learned for "
            f"shape {model.shape}. {fix} a sketch for this shape."
        )
