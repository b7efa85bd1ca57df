"""Writing files so that a crash or a full disk leaves the previous version whole."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from lsketch.errors import WriteError


@contextlib.contextmanager
def atomic_writer(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a hidden file beside `path` that replaces it once the block ends without an error."""
    target = Path(path)
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as stream:
            yield stream
            stream.flush()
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
