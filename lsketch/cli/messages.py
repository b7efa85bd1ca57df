"""What every command says about its input."""

import sys
from typing import Protocol

from lsketch.formats.collection import Collection


class _Checked(Protocol):
    """A DataModule, or its `Examples`."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def collection(self) -> Collection: ...


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def announce(data: _Checked) -> None:
    n, d = data.shape
    print(f"Data: {data.collection.source}\n      {len(data.collection)} matrices of {n}×{d}")
    for note in data.collection.notes:
        warn(note)
