"""Writing files so that a crash or a full disk leaves the previous version whole."""

import contextlib
import glob
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

from lsketch.errors import WriteError

PRIVATE_FILE = 0o600
PRIVATE_FOLDER = 0o700


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str], mode: int = 0o666, *, tidy: bool = True) -> Iterator[Path]:
    """Give an empty hidden file that replaces `path`, or the file that it links to, if the block ends without an error.

    Args:
        path: if it exists, it keeps its permissions, and the hidden file is private until it is whole.
        mode: the permissions of a new file, before the umask.
        tidy: remove what killed writers of `path` left. That lists the folder, so a writer of many files does it once.
    """
    target = Path(os.path.realpath(path))
    stem = f".{target.name[:100]}"
    partial = target.with_name(f"{stem}.{uuid.uuid4().hex[:8]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if tidy:
            remove_partials(target.parent, glob.escape(stem))
        with _claimed(partial):
            partial.touch(PRIVATE_FILE if _is_occupied(path) else mode, exist_ok=False)
            yield partial
            with open(partial, "r+b") as stream:
                copy_permissions(target, partial)
                os.fsync(stream.fileno())
            os.replace(partial, target)
    except OSError as error:
        raise WriteError(
            f"Could not write {path}: {error.strerror or error}. Any earlier version of it is untouched. "
            "Free some space or choose a folder you can write to, then run again."
        ) from error


@contextlib.contextmanager
def atomic_writer(path: str | os.PathLike[str], mode: int = 0o666, *, tidy: bool = True) -> Iterator[BinaryIO]:
    """Open the file of `atomic_path`."""
    with atomic_path(path, mode, tidy=tidy) as partial, open(partial, "wb") as stream:
        yield stream


def _is_occupied(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file is there, and refuse what a rename would destroy, such as a device or a pipe."""
    with contextlib.suppress(FileNotFoundError):
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise OSError("it is not a regular file")
        return True
    return False


@contextlib.contextmanager
def _claimed(partial: Path) -> Iterator[None]:
    """Hold a partial file's lock, which ends with the process, and then delete the file if it is still there.

    The lock is a file of its own, because HDF5 locks the files that it writes.
    """
    lock = FileLock(partial.with_suffix(".lock"), timeout=0)
    try:
        lock.acquire()
    except (OSError, NotImplementedError):
        if partial.exists():  # another's. A new one is written even where the file system has no locks.
            raise
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
        lock.release()
        with contextlib.suppress(OSError):
            os.unlink(lock.lock_file)


def remove_partials(folder: Path, stem: str = ".*") -> None:
    """Delete the partial files whose writers were killed, of those that start with the pattern `stem`."""
    for partial in folder.glob(f"{stem}.{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError, NotImplementedError), _claimed(partial):  # a live writer's lock refuses
            pass


def copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the owner, group, mode and access list of `old`, if that exists. Nobody gains access by it."""
    with contextlib.suppress(FileNotFoundError, PermissionError):  # FAT has no permissions
        status = old.stat()
        if hasattr(os, "chown"):
            for owner in (-1, status.st_uid):  # only root can give a file away
                with contextlib.suppress(OSError):
                    os.chown(new, owner, status.st_gid)
        if new.stat().st_gid == status.st_gid:
            shutil.copystat(old, new)
            os.utime(new)
        else:
            new.chmod(status.st_mode & 0o707)


def make_folder(folder: Path, mode: int = 0o777) -> bool:
    """Create the folder if it is not there, and tell whether it is new."""
    try:
        folder.mkdir(mode, parents=True)
    except OSError as error:
        if folder.is_dir():
            return False
        raise WriteError(f"Could not create the folder {folder}: {error.strerror}. Choose another one.") from error
    return True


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
