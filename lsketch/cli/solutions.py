"""The folder that `apply` and `stream` write: an .npz file for each matrix, and index.csv."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.errors import InputError
from lsketch.files import atomic_writer

KEYS = {"lra": ("U", "s", "Vt"), "kmeans": ("labels", "centers")}
_RESULT = re.compile(r"\d{5,}-.*\.npz")


class SolutionFolder:
    """Opening one changes nothing, and refuses a folder with earlier results unless they may be replaced."""

    def __init__(self, given: str, overwrite: bool) -> None:
        self.path = Path(given).expanduser()
        self.index = self.path / "index.csv"
        self._earlier = {path for path in self.path.glob("*") if path == self.index or _RESULT.fullmatch(path.name)}
        if self._earlier and not overwrite:
            raise InputError(
                f"{self.path} already holds results. Add --overwrite to replace them, or choose another --out."
            )

    def write(self, at: int, name: str, task: str, parts: Sequence[Any]) -> str:
        """Write one matrix's result, and return the file's name."""
        file = self.path / f"{at:05d}-{re.sub(r'[^A-Za-z0-9._-]+', '_', name)[:80]}.npz"
        with atomic_writer(file) as stream:
            np.savez(stream, **dict(zip(KEYS[task], parts, strict=True)))
        self._earlier.discard(file)
        return file.name

    def remove_earlier(self) -> None:
        """Delete the earlier results that have not been written over."""
        for stale in self._earlier - {self.index}:
            stale.unlink()
        self._earlier.clear()

    def summary(self, task: str, count: int) -> str:
        return f"Wrote {', '.join(KEYS[task])} for {count} matrices to {self.path}; {self.index} lists them."
