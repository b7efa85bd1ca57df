"""The folders that commands write to. No run overwrites another, and results stay until the new ones are whole.

A lock ends with its process, so a kill leaves no stale one.
"""

import contextlib
import itertools
import json
import os
import re
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from lsketch.errors import InputError
from lsketch.files import PRIVATE_FOLDER, atomic_path, copy_permissions, make_folder, write_atomically

_MANIFEST = ".whole.json"  # in the stage: the names of its results, once they are all there
_locks: dict[Path, BaseFileLock] = {}
RUNS = Path("runs")
CONFIG = "config.yaml"
BEST = "best.ckpt"
LAST = "last.ckpt"
RESULTS = "results.json"
REPORT = "report.html"


def lock_folder(folder: Path, option: str) -> None:
    """Take the folder that `option` named, if it exists, until the block of `released_at_end` ends."""
    refusal = f"Another lsketch command is writing to {folder}. Wait for it, or choose another {option}."
    if folder.is_dir():
        _acquire(folder.resolve() / ".lock", refusal)


@contextlib.contextmanager
def locked_file(path: Path, option: str) -> Iterator[None]:
    """Lock a hidden file beside `path`, because `path` appears only when it is whole."""
    marker = path.parent.resolve() / f".{path.name[:100]}.lock"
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
        for marker in list(_locks):
            _release(marker)


def _acquire(marker: Path, refusal: str) -> None:
    lock = _locks.get(marker) or FileLock(marker, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(refusal) from None
    except OSError:  # the file system has no locks, or cannot be written to, which the write itself reports
        return
    _locks[marker] = lock


def _release(marker: Path) -> None:
    if lock := _locks.pop(marker, None):
        with contextlib.suppress(OSError):
            marker.unlink()
        lock.release(force=True)


class ResultFolder:
    """New results are written to `stage`, and `publish` puts them in the place of the earlier ones.

    Args:
        results: matches the names of the command's files. Other files are left alone.
        last: the file that is there only beside a whole set of results.
        stage: the name of a folder in it, which commands with other results must not share.
    """

    def __init__(self, given: str, results: re.Pattern[str], last: str, stage: str) -> None:
        self.path = Path(given).expanduser()
        self.stage = self.path / stage
        self._results = results
        self._last = last
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, and --out needs a folder. Choose another name.")
        self._was_there = self.path.exists()
        if self._was_there:
            lock_folder(self.path, "--out")
            self._move_whole_stage()  # a run was killed while it published

    def make(self) -> bool:
        """Whether the folder is new. Call it before writing anything."""
        is_new = make_folder(self.path)
        lock_folder(self.path, "--out")
        if not self._was_there and self.earlier():
            raise InputError(f"Another lsketch command has just written to {self.path}. Choose another --out.")
        return is_new

    def earlier(self) -> list[Path]:
        """Hidden files alone are no results."""
        found = self.results_in(self.path)
        return [] if all(path.name.startswith(".") for path in found) else found

    def results_in(self, folder: Path) -> list[Path]:
        return [path for path in folder.glob("*") if self._results.fullmatch(path.name)]

    def uses(self, file: Path) -> bool:
        """Whether the folder itself, its stage or one of its results could have this path."""
        place = file.parent.resolve() / file.name
        folder = self.path.resolve()
        is_result = place.parent == folder and self._results.fullmatch(place.name) is not None
        return is_result or folder.is_relative_to(place) or place.is_relative_to(folder / self.stage.name)

    def check_replacing(self, overwrite: bool, inputs: Sequence[Path], advice: str = "") -> None:
        if own := [file for file in inputs if self.uses(file) or self.uses(file.resolve())]:
            raise InputError(f"The results in {self.path} would replace the input {own[0]}. Choose another --out.")
        if self.earlier() and not overwrite:
            raise InputError(
                f"{self.path} already holds results. Add {advice}--overwrite to replace them, or choose another --out."
            )

    def clear_stage(self) -> None:
        shutil.rmtree(self.stage, ignore_errors=True)

    @contextlib.contextmanager
    def replacing(self) -> Iterator[Path]:
        """An empty stage, which is published if the block ends without an error, and deleted otherwise."""
        is_new = self.make()
        self.clear_stage()
        try:
            make_folder(self.stage, PRIVATE_FOLDER)
            yield self.stage
            self.publish()
        except BaseException:
            if not (self.stage / _MANIFEST).exists():
                self.clear_stage()
            if is_new:
                _release(self.path.resolve() / ".lock")
                with contextlib.suppress(OSError):  # it is not empty
                    self.path.rmdir()
            raise

    def publish(self) -> None:
        names = [path.name for path in self.results_in(self.stage)]
        for name in names:
            copy_permissions(self.path / name, self.stage / name)
        write_atomically(self.stage / _MANIFEST, json.dumps(names))
        try:
            self._move_whole_stage()
        except BaseException:  # such as Ctrl-C, which must not leave a mixture
            self._move_whole_stage()
            raise

    def _move_whole_stage(self) -> None:
        """It can be broken off anywhere, and repeated."""
        manifest = self.stage / _MANIFEST
        if not manifest.exists():
            return
        names = set(json.loads(manifest.read_bytes()))
        if (self.stage / self._last).exists() and (self.path / self._last).is_file():
            (self.path / self._last).resolve().unlink()
        for stale in self.results_in(self.path):
            if stale.name not in names:
                stale.unlink()
        for new in sorted(self.results_in(self.stage), key=lambda path: path.name == self._last):
            _move(new, self.path / new.name)
        self.clear_stage()


def _move(new: Path, target: Path) -> None:
    if not target.is_symlink():
        os.replace(new, target)
        return
    with atomic_path(target, new.stat().st_mode) as partial:  # the link may lead to another disk
        shutil.copyfile(new, partial)
    new.unlink()


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (CONFIG, BEST, LAST, RESULTS, REPORT))


def take(folder: Path, resume: bool) -> None:
    """Lock the folder if it exists, and refuse one that holds a run which is not to be resumed."""
    lock_folder(folder, "--run_dir")
    if holds_run(folder) and not resume:
        raise InputError(f"{folder} already holds a run. Add --resume to go on with it, or choose another --run_dir.")


def new_folder(parent: Path, name: str) -> Path:
    """Create parent/name, or parent/name-2 and so on. Two runs that start together get different folders."""
    for number in itertools.count(1):
        folder = parent / (name if number == 1 else f"{name}-{number}")
        if make_folder(folder):
            break
    return folder


def new_run(name: str) -> Path:
    return new_folder(RUNS, f"{name}-{time.strftime('%Y%m%d-%H%M%S')}")


def latest_run(name: str | None) -> Path:
    """The training run under runs/ that started last, of those made from the config `name` if one is given."""
    configs: Iterable[Path] = RUNS.glob(f"*/{CONFIG}")
    configs = [path for path in configs if name is None or path.parent.name.startswith(f"{name}-")]
    if not configs:
        raise InputError(f"There is no run to resume under {RUNS}/. Name its folder with --run_dir, or drop --resume.")
    return max(configs, key=lambda path: path.stat().st_mtime).parent
