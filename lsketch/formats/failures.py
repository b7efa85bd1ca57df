"""Turning whatever a parsing library raises into an error that names the file."""

import contextlib
import importlib
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lsketch.errors import InputError, LsketchError


@contextlib.contextmanager
def reading(path: Path, what: str, fix: str = "If it is damaged or cut off, copy or save it again.") -> Iterator[None]:
    """Report any failure in the block as "cannot read `path` as `what`"."""
    try:
        yield
    except LsketchError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: permission denied. Give your user read access to it.") from error
    except Exception as error:  # On damaged bytes the libraries raise anything from KeyError to struct.error.
        cause = textwrap.shorten(str(getattr(error, "strerror", None) or error), 160) or type(error).__name__
        raise InputError(f"Cannot read {path} as {what}: {cause.rstrip('.')}. {fix}") from error


def quoted(text: str) -> str:
    """A piece of a file, short and escaped, for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")


def require_positive(**options: int | None) -> None:
    """Refuse a `data.<option>` that is set and below 1."""
    for name, value in options.items():
        if value is not None and value < 1:
            raise InputError(f"data.{name} is {value}; it must be at least 1.")


def optional(package: str, path: Path) -> Any:
    """Import the package that `path` needs, and that lsketch does not install by itself."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(f"Reading {path} needs the package {package}. Run: pip install {package}") from error
