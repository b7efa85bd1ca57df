"""Warnings and errors about one matrix of many: each names its matrix, and a thousand alike make two lines."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Self

from lsketch.errors import InputError, LsketchWarning

_MOST_NAMED = 5
_NUMBER = re.compile(r"\d[\d.,e+-]*")


class Shortfalls:
    """Shows the first warning of each kind at once, and on leaving says which other matrices had one like it."""

    def __init__(self) -> None:
        self._names: dict[str, list[str]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for first, *others in self._names.values():
            if others:
                named = ", ".join(others[:_MOST_NAMED]) + (", …" if len(others) > _MOST_NAMED else "")
                message = f"The warning about {first} holds for {len(others):,} more matrices: {named}"
                warnings.warn(message, LsketchWarning, stacklevel=1)

    @contextlib.contextmanager
    def of(self, name: str) -> Iterator[None]:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", LsketchWarning)
                yield
        except InputError as failure:
            raise InputError(_naming(str(failure), name)) from failure
        for warning in caught:
            names = self._names.setdefault(_NUMBER.sub("", str(warning.message)), [])
            names.append(name)
            if len(names) == 1:
                warnings.warn(_naming(str(warning.message), name), warning.category, stacklevel=1)


def _naming(message: str, name: str) -> str:
    return message.replace("The matrix", f"Matrix {name}", 1)
