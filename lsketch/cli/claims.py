"""One command at a time in a folder. The system ends a claim with its process, so a kill leaves no stale one."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from lsketch.errors import InputError

_descriptors: dict[Path, int] = {}


def claim(folder: Path) -> None:
    """Until `released_at_end` ends. Where folders cannot be locked, the command goes on without."""
    folder = folder.resolve()
    if sys.platform == "win32" or folder in _descriptors:
        return
    import fcntl

    try:
        _descriptors[folder] = os.open(folder, os.O_RDONLY)
        fcntl.flock(_descriptors[folder], fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"Another lsketch command is writing to {folder}. Wait, or choose another --out.") from None
    except OSError:
        return


@contextlib.contextmanager
def released_at_end() -> Iterator[None]:
    try:
        yield
    finally:
        while _descriptors:
            os.close(_descriptors.popitem()[1])
