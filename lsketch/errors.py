"""The errors and warnings that lsketch raises on purpose. The commands print them without a traceback."""

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import Any

_INNER_MODULES = ("lsketch.", "torch._dynamo.", "pytorch_lightning.", "contextlib", "functools")


class LsketchError(Exception):
    """Base of every error whose message names a cause and its fix."""


class InputError(LsketchError, ValueError):
    """A matrix, file or option that cannot be used."""


class MissingFileError(InputError, FileNotFoundError):
    """A path that does not exist."""


class CheckpointError(InputError):
    """A file that is not a checkpoint this release can read."""


class WriteError(LsketchError, OSError):
    """A file that could not be written. What was at that path before is still there."""


class LsketchWarning(UserWarning):
    """Something the user should know that does not stop the work."""


class AccuracyWarning(LsketchWarning):
    """A result is further from the exact truncated SVD than was asked for."""


def warn_caller(message: str, category: type[Warning] = LsketchWarning) -> None:
    """Warn at the line that called lsketch."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)


def require_integer(name: str, value: object, least: int, most: int | None = None, why: str = "") -> int:
    """`value` as an int, or an error that names the option and its range. `why` explains the upper end."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    bounds = f"of at least {least}" if most is None else f"from {least} to {most}{why}"
    raise InputError(f"{name} is {value!r}; it must be an integer {bounds}.")


@contextlib.contextmanager
def ignoring_warnings(category: type[Warning] = Warning, module: str = "") -> Iterator[None]:
    """Add one filter and take just that out again. `warnings.catch_warnings` leaks filters when threads overlap."""
    entry = ("ignore", None, category, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Somebody else's `catch_warnings` may have put a copy of the list in its place.
        current: Any = warnings.filters
        for held in [filters] if current is filters else [filters, current]:
            with contextlib.suppress(ValueError):
                held.remove(entry)
