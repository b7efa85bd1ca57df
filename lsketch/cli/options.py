"""Parsing a command's options from signatures and docstrings, with short errors."""

import argparse
import ast
import copy
import difflib
import json
import shutil
import sys
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal, NoReturn

import yaml
from jsonargparse import ArgumentParser

from lsketch.cli.config_file import nested
from lsketch.errors import InputError, ignoring_warnings
from lsketch.formats.kinds.base import Reader

_OTHER_TYPES = ("Does not validate", "Subtypes:", "Errors:", "Expected a", "Given value")  # which hide a class's fault
_SWITCHES = ("--resume", "--overwrite", "--print_config")
_WITHOUT_NULL = ("--config", "--run_dir", "--data.kind")  # left out instead
_SECTIONS = ("--data", "--model", "--search", "--refinement", "--trainer", "--wandb")
_NOT_DUMPED = "Unable to serialize instance"
_HELP_WIDTH = 120
_HELP_INDENT = 32


class Parser(ArgumentParser):
    data_class: type[Reader]  # what the "data." options are the arguments of
    unlisted: Collection[str] = ()  # another library's options, which would make the help too long

    def format_help(self, *args: Any) -> str:
        """List each option on a line or two, beside its meaning and its default."""
        if not self.unlisted:
            return super().format_help(*args)
        lines = [f"usage: {self.usage}", "", str(self.description), ""]
        width = max(shutil.get_terminal_size().columns, _HELP_WIDTH)
        for option in self._actions:
            is_section = f"--{option.dest}" in _SECTIONS or option.dest.endswith("help")
            if not (is_section or option.dest in self.unlisted or option.help == argparse.SUPPRESS):
                default = "" if option.default is None else f" (default: {option.default})"
                start = f"  --{option.dest}".ljust(_HELP_INDENT - 1)
                text = " ".join(f"{option.help}{default}".replace("%%", "%").split())
                lines += textwrap.wrap(f"{start} {text}", width, subsequent_indent=" " * _HELP_INDENT)
        return "\n".join([*lines, ""])

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        lines = [line.strip().removeprefix("- ") for line in message.splitlines() if line.strip()]
        lines = [line for line in lines if not line.startswith(_OTHER_TYPES)] if "class_path" in message else lines
        is_mixed = "subclass" in message and "lightning.pytorch" in sys.modules
        fix = "Import from pytorch_lightning: lightning.pytorch cannot be mixed with it." if is_mixed else "See --help."
        raise InputError(f"{' '.join(lines)[:400].rstrip('.')}. {fix}") from ex

    def add_data_arguments(self, kinds: Mapping[str, type[Reader]], kind: Any, skip: Collection[str] = ()) -> None:
        """The options of the one among `kinds` that is called `kind`."""
        if not isinstance(kind, str) or kind not in kinds:
            raise InputError(f"data.kind is {kind!r}; use one of: {', '.join(kinds)}.")
        self.add_argument(
            "--data.kind",
            type=Literal[tuple(kinds)],
            default=kind,
            help="The kind of dataset. Each has options of its own: add this option to --help to see them.",
        )
        self.data_class = kinds[kind]
        self.add_class_arguments(self.data_class, "data", skip=set(skip), instantiate=False)


class CommandOptions:
    """`settings` (dotted keys, from a config or a checkpoint) overridden by the command line `args`."""

    def __init__(
        self, command: str, about: str, declare: Callable[[Parser], None], settings: dict[str, Any], args: Sequence[str]
    ) -> None:
        name = f"lsketch {command}"
        usage, _, description = about.partition("\n")
        self.parser = Parser(prog=name, usage=f"{name} {usage}", description=description.strip(), allow_abbrev=False)
        declare(self.parser)
        self.values = self.parse(settings, args)

    def parse(self, settings: dict[str, Any], args: Sequence[str]) -> dict[str, Any]:
        """Check the settings and the flags, and give every option as a plain value."""
        parser = self.parser
        known = [flag[2:] for action in parser._actions for flag in action.option_strings if flag.startswith("--")]
        sections = {key.partition(".")[0] for key in known if "." in key and not key.endswith(".help")}
        options = set(known) - sections
        settings = {key: value for key, value in settings.items() if not (key in sections and value is None)}

        def exists(key: str) -> bool:
            """What lies within an option, as a class's arguments do, is left to the parser."""
            return any(f"{key}.".startswith(f"{option}.") for option in options)

        for key in settings:
            if not exists(key):
                raise _unknown(f"The config key {key}", key, options)
        for flag in (arg.partition("=")[0] for arg in args if arg.startswith("--") and len(arg) > 2):
            if flag[2:] not in known and not exists(flag[2:]):
                raise _unknown(f"The option {flag}", flag[2:], options)
        flags = [arg for arg in args if arg != "--print_config"]  # jsonargparse would take it for its own
        parsed = parser.parse_args(flags, namespace=parser.parse_object(nested(settings)) if settings else None)
        with ignoring_warnings(module="jsonargparse"):
            return _without_objects(yaml.safe_load(parser.dump(parsed, skip_unset=False)))

    def plain(self) -> dict[str, Any]:
        return copy.deepcopy(self.values)

    def data(self, **fixed: Any) -> Any:
        """The DataModule or the reader that the "data." options describe."""
        options = self.plain()["data"]
        del options["kind"]
        return self.parser.data_class(**options, **fixed)


def _without_objects(value: Any) -> Any:
    """Leave a default that is an object, such as a torch.device, to its class. A dump has an apology in its place."""
    if isinstance(value, dict):
        return {key: _without_objects(entry) for key, entry in value.items() if not str(entry).startswith(_NOT_DUMPED)}
    return list(map(_without_objects, value)) if isinstance(value, list) else value


def _unknown(what: str, key: str, known: Collection[str]) -> InputError:
    alike = [name for name in sorted(known) if name.rpartition(".")[2] == key]
    alike += difflib.get_close_matches(key, known, 1)
    hint = f"Did you mean {alike[0]}?" if alike else "--help lists those that do."
    scope = " for this data.kind" if key.startswith("data.") else ""
    return InputError(f"{what} does not exist{scope}. {hint}")


def peek(args: Sequence[str], *flags: str) -> dict[str, Any]:
    """The values of the few flags that decide which other options exist; None for those that are absent."""
    return {flag: [None, *peek_all(args, flag)][-1] for flag in flags}


def peek_all(args: Sequence[str], flag: str) -> list[str]:
    """Give each value of a flag, in which an empty text stands for none."""
    values = []
    for arg, after in pairwise([*args, "--"]):
        name, equals, value = arg.partition("=")
        if name == f"--{flag}":
            values.append(value if equals or after.startswith("-") else after)
    return values


def separate(args: Sequence[str]) -> tuple[list[str], list[str]]:
    """The positional arguments, and the options with their values. The checkpoint decides which options exist."""
    positionals: list[str] = []
    flags: list[str] = []
    for before, arg in pairwise(["", *args]):
        is_value = before.startswith("--") and "=" not in before and before not in ("--help", *_SWITCHES)
        (flags if is_value or arg.startswith("-") else positionals).append(arg)
    return positionals, flags


def wants_help(args: Sequence[str]) -> bool:
    return "-h" in args or "--help" in args


def from_python(args: Sequence[str]) -> list[str]:
    """Flags as a W&B sweep sends them: `--key=None` as null, `--switch=True` as the switch, and `--section={...}`."""
    return [flag for arg in args for flag in _translate(arg)]


def _translate(arg: str) -> Iterator[str]:
    key, _, value = arg.partition("=")
    if key in _SWITCHES and value.lower() in ("true", "false", "none"):
        yield from [key] * (value.lower() == "true")
    elif key.startswith("--") and value == "None":
        yield from [f"{key}=null"] * (key not in _WITHOUT_NULL)
    elif key in _SECTIONS and isinstance(section := _literal(value), dict):
        for name, entry in section.items():
            yield from _translate(f"{key}.{name}={json.dumps(entry) if isinstance(entry, list | dict) else entry}")
    else:
        yield arg


def _literal(text: str) -> Any:
    for parse in (ast.literal_eval, json.loads):
        try:
            return parse(text)
        except (ValueError, SyntaxError, RecursionError):
            continue
    return None
