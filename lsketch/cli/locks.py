"""File locks, for one command at a time on each output. They end with the process, so a kill leaves no stale one."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from lsketch.errors import InputError

_descriptors: dict[Path, int] = {}


def lock_folder(folder: Path, option: str) -> None:
    """The folder, which `option` named, is this command's until the block of `released_at_end` ends."""
    refusal = f"Another lsketch command is writing to {folder}. Wait for it, or choose another {option}."
    _acquire(folder.resolve() / ".lock", refusal)


def remove_if_empty(folder: Path) -> None:
    """A folder that this command has locked, and is done with."""
    _release(folder.resolve() / ".lock")
    with contextlib.suppress(OSError):
        folder.rmdir()


@contextlib.contextmanager
def locked_file(path: Path, option: str) -> Iterator[None]:
    """The lock is on a hidden file beside it, because `path` appears only when it is whole."""
    marker = path.parent.resolve() / f".{path.name[:100]}.lock"
    with contextlib.suppress(OSError):  # writing the file itself reports the cause
        marker.parent.mkdir(parents=True, exist_ok=True)
    _acquire(marker, f"Another lsketch command is writing {path}. Choose another --{option}.")
    try:
        yield
    finally:
        _release(marker)


@contextlib.contextmanager
def released_at_end() -> Iterator[None]:
    try:
        yield
    finally:
        for marker in list(_descriptors):
            _release(marker)


def _acquire(marker: Path, refusal: str) -> None:
    """Where the system has no locks, the command goes on without."""
    if sys.platform == "win32":
        return
    import fcntl

    while marker not in _descriptors:
        try:
            _descriptors[marker] = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)  # NFS locks only a writable file
            fcntl.flock(_descriptors[marker], fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(_descriptors.pop(marker))
            raise InputError(refusal) from None
        except OSError:
            return
        if not _is_at(marker, _descriptors[marker]):  # its last holder has just removed it
            os.close(_descriptors.pop(marker))


def _is_at(marker: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(marker.stat(), os.fstat(descriptor))
    except OSError:
        return False


def _release(marker: Path) -> None:
    if marker in _descriptors:
        with contextlib.suppress(OSError):
            marker.unlink()
        os.close(_descriptors.pop(marker))
