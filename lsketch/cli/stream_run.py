"""What `lsketch stream` keeps beside its results, so that --resume can go on."""

import hashlib
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from lsketch.cli.result_folder import ResultFolder
from lsketch.cli.solutions import INDEX, index_rows, write_solution
from lsketch.errors import InputError
from lsketch.evaluation.results import as_csv
from lsketch.files import PRIVATE_FOLDER, append_line, make_folder, remove_partials, write_atomically
from lsketch.formats.failures import reading
from lsketch.stream import Stream

_RECORD = ".stream.json"  # the options and the data's fingerprint
_PLAN = ".resume.json"  # what is to be reconstructed. It is there for as long as the run is unfinished.
_STATE = ".resume.ckpt"
_HEADER = ["index", "name", "file", "error", "passes"]
_START_AGAIN = "start again with --overwrite in place of --resume"
_LEAST_SECONDS_BETWEEN_SAVES = 2.0
_MOST_SHARE_OF_SAVING = 0.02
_MOST_HASHED_BYTES = 1 << 30


def fingerprint(files: list[Path]) -> str:
    """Of the names and contents. Where reading those would take long, of the names, sizes and times of change."""
    digest = hashlib.sha256()
    is_large = sum(file.stat().st_size for file in files) > _MOST_HASHED_BYTES
    for file in files:
        with reading(file, "a file"), open(file, "rb") as stream:
            status = file.stat()
            content = status.st_mtime_ns if is_large else hashlib.file_digest(stream, "sha256").hexdigest()
        digest.update(ascii((file.name, status.st_size, content)).encode())
    return digest.hexdigest()


class StreamRun:
    """A run writes straight into --out, or into its stage if it is to replace earlier results.

    The saved stream may be behind index.csv. The matrices in between are solved again, with the same results.
    """

    def __init__(self, out: ResultFolder, folder: Path, record: dict[str, Any], plan: dict[str, Any] | None) -> None:
        self.out = out
        self.folder = folder
        self.record = record
        self.plan = plan
        self.is_new = False
        self.is_open = False
        self._listed = 0
        self._next_save = time.monotonic() + _LEAST_SECONDS_BETWEEN_SAVES

    @classmethod
    def new(cls, out: ResultFolder, options: dict[str, Any], data: str) -> Self:
        run = cls(out, out.stage if out.earlier() else out.path, {"options": options, "data": data}, {})
        run.is_new = True
        return run

    @classmethod
    def found_in(cls, out: ResultFolder) -> Self | None:
        for folder in (out.stage, out.path):
            if (folder / _RECORD).exists():
                with reading(folder / _RECORD, "a run's record", f"Restore it, or {_START_AGAIN}."):
                    stored = json.loads((folder / _RECORD).read_bytes())
                    record = {"options": dict(stored["options"]), "data": stored["data"]}
                    plan = dict(json.loads((folder / _PLAN).read_bytes())) if (folder / _PLAN).exists() else None
                return cls(out, folder, record, plan)
        return None

    @property
    def is_finished(self) -> bool:
        return self.plan is None

    def difference(self, options: dict[str, Any], data: str) -> str | None:
        """Why this is another run than the one with these options and data."""
        stored = self.record["options"]
        changed = [
            f"--{key} was {json.dumps(stored[key])} and is now {json.dumps(value)}"
            for key, value in options.items()
            if stored.get(key, value) != value
        ]
        if changed:
            return f"The run in {self.folder} has other options: {', '.join(changed)}. Undo that, or {_START_AGAIN}."
        if data != self.record["data"]:
            return f"The data is not that of the run in {self.folder}. Give the same files, or {_START_AGAIN}."
        return None

    def saved_stream(self) -> Stream | None:
        if self.is_new or not (self.folder / _STATE).exists():
            return None
        stream = Stream.load(self.folder / _STATE)
        rows = self._rows(stream.count)
        if len(rows) < stream.count or not all(len(row) > 2 and (self.folder / row[2]).exists() for row in rows):
            raise InputError(f"Some finished results are gone from {self.folder}. Restore them, or {_START_AGAIN}.")
        return stream

    def _rows(self, count: int) -> list[list[str]]:
        return index_rows(self.folder)[1 : 1 + count] if count and (self.folder / INDEX).exists() else []

    def open(self, count: int) -> None:
        """Make the folder ready for the matrix after the first `count`."""
        self.out.make()
        if not count:
            self.out.clear_stage()
            (self.folder / _STATE).unlink(missing_ok=True)
        make_folder(self.folder, PRIVATE_FOLDER)  # if it is the stage
        remove_partials(self.folder)
        self.note()
        write_atomically(self.folder / _RECORD, json.dumps(self.record, indent=2) + "\n")
        write_atomically(self.folder / INDEX, as_csv([_HEADER, *self._rows(count)]))
        self._listed = count
        self.is_open = True

    def note(self, **plan: Any) -> None:
        self.plan = {**(self.plan or {}), **plan}
        write_atomically(self.folder / _PLAN, json.dumps(self.plan) + "\n")

    def add(self, stream: Stream, name: str, task: str, parts: Sequence[Any], error: float) -> None:
        file = write_solution(self.folder, self._listed, name, task, parts)
        append_line(self.folder / INDEX, as_csv([[self._listed, name, file, error, stream.passes]]))
        self._listed += 1
        if time.monotonic() >= self._next_save:
            self.save(stream)

    def save(self, stream: Stream) -> None:
        if not self.is_open or stream.count != self._listed:
            return
        start = time.monotonic()
        stream.save(self.folder / _STATE)
        took = time.monotonic() - start
        self._next_save = start + max(_LEAST_SECONDS_BETWEEN_SAVES, took / _MOST_SHARE_OF_SAVING)

    def finish(self) -> None:
        for name in (_PLAN, _STATE):
            (self.folder / name).unlink(missing_ok=True)
        self.plan = None
        if self.folder == self.out.stage:
            self.out.publish()
