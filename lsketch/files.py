"""Writing files so that a crash or a full disk leaves the previous version whole."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from lsketch.errors import WriteError


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """The name for a hidden file beside `path` that replaces it once the block ends without an error."""
    target = Path(path)
    partial = _partial(target, uuid.uuid4().hex[:8])
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with open(partial, "r+b") as stream:
            os.fsync(stream.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise WriteError(
            f"Could not write {target}: {error.strerror or error}. Any earlier version of it is untouched. "
            "Free some space or choose a folder you can write to, then run again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def atomic_writer(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """`atomic_path`, opened."""
    with atomic_path(path) as partial, open(partial, "wb") as stream:
        yield stream


def _partial(target: Path, mark: str) -> Path:
    return target.with_name(f".{target.name[:100]}.{mark}.partial")


def remove_partials(target: Path) -> None:
    """Delete what a process that was killed had written of `target`."""
    for partial in target.parent.glob(".*.partial"):
        if partial == _partial(target, partial.stem.rpartition(".")[2]):
            partial.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` with `content` (text as UTF-8), or leave it as it was."""
    with atomic_writer(path) as stream:
        stream.write(content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content)


def append_line(path: Path, line: str) -> None:
    """Add a line to a file, whole or not at all."""
    try:
        with open(path, "ab", buffering=0) as stream:
            size, content = stream.tell(), line.encode("utf-8", "backslashreplace")
            if stream.write(content) != len(content):
                stream.truncate(size)
                raise OSError("the disk is full")
    except OSError as error:
        raise WriteError(f"Could not add to {path}: {error.strerror or error}. Free some space.") from error
