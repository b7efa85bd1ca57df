"""Solving many matrices, for `apply` and `stream`: an .npz file for each, index.csv, and warnings that name them."""

import contextlib
import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from lsketch.cli.result_folder import ResultFolder
from lsketch.errors import InputError, LsketchWarning
from lsketch.files import atomic_writer
from lsketch.formats.failures import reading

KEYS = {"lra": ("U", "s", "Vt"), "kmeans": ("labels", "centers")}
INDEX = "index.csv"
_RESULTS = re.compile(r"\d{5,}-.*\.npz|index\.csv|\.stream\.json|\.resume\.(json|ckpt)")
_MOST_NAMED = 5


def solution_folder(given: str) -> ResultFolder:
    return ResultFolder(given, _RESULTS, INDEX, ".unfinished")


def write_solution(folder: Path, at: int, name: str, task: str, parts: Sequence[Any]) -> str:
    """Returns the file's name."""
    file = folder / f"{at:05d}-{re.sub(r'[^A-Za-z0-9._-]+', '_', name)[:80]}.npz"
    with atomic_writer(file, tidy=False) as stream:
        np.savez(stream, **dict(zip(KEYS[task], parts, strict=True)))
    return file.name


def summary(folder: Path, task: str, count: int) -> str:
    return f"Wrote {', '.join(KEYS[task])} for {count} matrices to {folder}; {folder / INDEX} lists them."


def index_rows(folder: Path) -> list[list[str]]:
    """The header comes first."""
    with open(folder / INDEX, encoding="utf-8", newline="") as stream:
        return list(csv.reader(stream))


class Approximations:
    """The matrices that a folder's solutions stand for. After k-means, each row's centre is in its place."""

    def __init__(self, folder: Path) -> None:
        self._files = [folder / row[2] for row in index_rows(folder)[1:]]

    def __len__(self) -> int:
        return len(self._files)

    def __iter__(self) -> Iterator[np.ndarray]:
        for parts in map(_load, self._files):
            yield (parts["U"] * parts["s"]) @ parts["Vt"] if "U" in parts else parts["centers"][parts["labels"]]

    def dtype(self) -> np.dtype:
        return np.result_type(*{part.dtype for file in self._files for part in _load(file, "Vt", "centers").values()})


def _load(file: Path, *keys: str) -> dict[str, np.ndarray]:
    with reading(file, "a result", "Solve again, with --overwrite."), np.load(file) as archive:
        return {key: archive[key] for key in archive if key in keys or not keys}


class Shortfalls:
    """Shows the first warning of each class at once, and on leaving says which other matrices had one like it."""

    def __init__(self) -> None:
        self._names: dict[type[Warning], list[str]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for first, *others in self._names.values():
            if others:
                named = ", ".join(others[:_MOST_NAMED]) + (", …" if len(others) > _MOST_NAMED else "")
                message = f"The like of the warning about {first} holds for {len(others):,} more matrices: {named}"
                warnings.warn(message, LsketchWarning, stacklevel=1)

    @contextlib.contextmanager
    def of(self, name: str) -> Iterator[None]:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", LsketchWarning)
                yield
        except InputError as failure:
            raise InputError(f"Matrix {name}: {failure}") from failure
        for warning in caught:
            names = self._names.setdefault(warning.category, [])
            names.append(name)
            if len(names) == 1:
                warnings.warn(f"Matrix {name}: {warning.message}", warning.category, stacklevel=1)
