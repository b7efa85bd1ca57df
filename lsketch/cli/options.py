"""Parsing a command's options with LightningCLI, from signatures and docstrings, with short errors."""

import argparse
import difflib
from collections.abc import Callable, Collection, Sequence
from itertools import pairwise
from typing import Any, Literal, NoReturn

import yaml
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from lsketch.data.base import MatrixData
from lsketch.data.kinds import KINDS
from lsketch.errors import InputError
from lsketch.training.learner import ValueLearner

Parser = LightningArgumentParser
_SWITCHES = ("-h", "--help", "--overwrite")


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        lines = [line.strip().removeprefix("- ") for line in message.splitlines() if line.strip()]
        raise InputError(f"{' '.join(lines)[:400].rstrip('.')}. See --help.") from ex


class Options(LightningCLI):
    """`settings` (dotted keys, from a config or a checkpoint) overridden by the command line `args`.

    A run trains several sketches, each with a Trainer of its own, so this only parses: it builds no Trainer.
    """

    def __init__(
        self, command: str, about: str, declare: Callable[[Parser], None], settings: dict[str, Any], args: Sequence[str]
    ) -> None:
        self._command, self._about, self._declare, self._settings = command, about, declare, settings
        super().__init__(
            ValueLearner,
            MatrixData,
            save_config_callback=None,
            args=list(args),
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def setup_parser(self, add_subcommands: bool, main_kwargs: Any, subparser_kwargs: Any) -> None:
        name = f"lsketch {self._command}"
        self.parser = _Parser(prog=name, usage=f"{name} {self._about.splitlines()[0]}", allow_abbrev=False)
        self.parser.description = self._about.partition("\n")[2].strip()
        self._declare(self.parser)

    def parse_arguments(self, parser: Parser, args: Any) -> None:
        known = [flag[2:] for action in parser._actions for flag in action.option_strings if flag.startswith("--")]
        sections = {key.partition(".")[0] for key in known if "." in key}
        settings = {key: value for key, value in self._settings.items() if not (key in sections and value is None)}
        for key in settings:
            if key not in known or key in sections:
                raise _unknown(f"The config key {key}", key, set(known) - sections)
        for flag in (arg.partition("=")[0] for arg in args if arg.startswith("--") and len(arg) > 2):
            if flag[2:] not in known and not flag.startswith("--trainer.callbacks"):
                raise _unknown(f"The option {flag}", flag[2:], set(known) - sections)
        self.config = parser.parse_args(args, namespace=parser.parse_object(settings) if settings else None)
        self.config["seed_everything"] = False  # every generator is explicit

    def instantiate_classes(self) -> None:
        self.config.pop("seed_everything")

    def section(self, name: str) -> dict[str, Any]:
        """One group of options as plain values."""
        return self.plain()[name]

    def plain(self) -> dict[str, Any]:
        return yaml.safe_load(self.parser.dump(self.config, skip_unset=False))

    def data(self, **fixed: Any) -> MatrixData:
        options = self.section("data")
        return KINDS[options.pop("kind")](**options, **fixed)


def _unknown(what: str, key: str, known: Collection[str]) -> InputError:
    alike = [name for name in sorted(known) if name.rpartition(".")[2] == key] or difflib.get_close_matches(
        key, known, 1
    )
    hint = f"Did you mean {alike[0]}?" if alike else "--help lists those that do."
    scope = " for this data.kind" if key.startswith("data.") else ""
    return InputError(f"{what} does not exist{scope}. {hint}")


def peek(args: Sequence[str], *flags: str) -> dict[str, Any]:
    """The values of the few flags that decide which other options exist; None for those that are absent."""
    early = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for flag in flags:
        early.add_argument(f"--{flag}", nargs="?", const="", dest=flag)
    return vars(early.parse_known_args(args)[0])


def separate(args: Sequence[str]) -> tuple[list[str], list[str]]:
    """The positional arguments, and the options with their values. The checkpoint decides which options exist."""
    positionals: list[str] = []
    flags: list[str] = []
    for before, arg in pairwise(["", *args]):
        is_value = before.startswith("--") and "=" not in before and before not in _SWITCHES
        (flags if is_value or arg.startswith("-") else positionals).append(arg)
    return positionals, flags


def wants_help(args: Sequence[str]) -> bool:
    return "-h" in args or "--help" in args


def declare_data(parser: Parser, kind: Any, skip: Collection[str] = ()) -> None:
    """The options of one kind of dataset."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"data.kind is {kind!r}; use one of: {', '.join(KINDS)}.")
    parser.add_argument(
        "--data.kind",
        type=Literal[tuple(KINDS)],
        default=kind,
        help="The kind of dataset. Each has options of its own: add this option to --help to see them.",
    )
    parser.add_class_arguments(KINDS[kind], "data", skip=set(skip), instantiate=False)
