"""Decoded data on disk: entries that later runs memory-map, and spools that end with their process.

An entry is the matrices one after another, then a JSON index, then a trailer with the index's length and a CRC-32 of
everything before it. The index comes last because the number of frames is only known once they are all decoded.
"""

import atexit
import contextlib
import hashlib
import itertools
import json
import os
import re
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from filelock import FileLock

from lsketch.data.split import SPLIT_OPTIONS
from lsketch.errors import InputError, LsketchError, WriteError
from lsketch.files import PRIVATE_FILE, PRIVATE_FOLDER, atomic_writer, remove_partials
from lsketch.formats.collection import Collection
from lsketch.formats.failures import condensed, reading
from lsketch.formats.folders import OTHER_NAMES, READ_IN_PARTS, suffix_of
from lsketch.formats.kinds.base import Decoder

_VERSION = 5  # part of every key. Raise it when the layout changes, or a reader gives other matrices or notes.
_TRAILER = np.dtype([("length", "<u8"), ("checksum", "<u4")])
_ALIGNMENT = 64  # a cache line; also keeps matrices of different dtypes aligned
_DEFAULT_GIGABYTES = 10
_KEPT_SECONDS = 30 * 24 * 3600  # after an entry's last use
_KEY = "[0-9a-f]" * 32
_OWN_FILE = re.compile(rf"\.?{_KEY}\.(matrices|lock).*")


_Entry = tuple[list[np.ndarray], dict[str, Any]]
_Decode = Callable[[list[str]], Iterable[tuple[str, Any]]]
_COPIED_ENTRIES = 1 << 22


class _SparseFound(Exception):
    """Stops the filling of the cache, which holds dense matrices only."""


def cache_folder() -> Path:
    """$LSKETCH_CACHE, else $XDG_CACHE_HOME/lsketch, else ~/.cache/lsketch."""
    if folder := os.environ.get("LSKETCH_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lsketch"


def private_cache_folder() -> Path:
    """Create the cache folder, or close an existing one to other users. One that holds other files too stays open."""
    folder = cache_folder()
    with contextlib.suppress(OSError):  # writing to it reports the cause
        folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
        own = {file: bool(_OWN_FILE.fullmatch(file.name)) for file in folder.iterdir()}
        for file in filter(own.get, own):
            with contextlib.suppress(OSError):  # another user's, or just removed
                file.chmod(PRIVATE_FILE)
        if all(own.values()) or not os.environ.get("LSKETCH_CACHE"):
            folder.chmod(PRIVATE_FOLDER)
    return folder


def _most_bytes() -> float:
    given = os.environ.get("LSKETCH_CACHE_GB") or _DEFAULT_GIGABYTES
    with contextlib.suppress(ValueError):
        if float(given) >= 0:
            return float(given) * 1e9
    raise InputError(f"LSKETCH_CACHE_GB is {given!r}. Set it to a number of gigabytes, such as {_DEFAULT_GIGABYTES}.")


def _evict(folder: Path, room: float, in_use: Path | None = None) -> None:
    """Keep the entries last used that fit in `room` bytes. A process that has mapped another can go on reading it."""
    remove_partials(folder, f".{_KEY}.matrices")
    statuses = {}
    for entry in folder.glob(f"{_KEY}.matrices"):
        with contextlib.suppress(OSError):
            statuses[entry] = entry.stat()
    for entry, status in sorted(statuses.items(), key=lambda item: (item[0] != in_use, -item[1].st_mtime)):
        if entry == in_use or (status.st_size <= room and time.time() - status.st_mtime < _KEPT_SECONDS):
            room -= status.st_size
            continue
        lock = entry.with_suffix(".lock")
        with contextlib.suppress(OSError, NotImplementedError), FileLock(lock, timeout=0):  # or it is being opened
            entry.unlink()
            lock.unlink(missing_ok=True)


def read_whole(decoder: Decoder) -> Collection:
    """All of a decoder's matrices, from the cache where they need it. One sparse matrix there makes all sparse."""
    path, source = decoder.location()
    skipped: list[str] = []
    decoder.listed(skipped)

    def decode(notes: list[str]) -> Iterator[tuple[str, Any]]:
        return decoder.named(decoder.blocks(notes))

    if decoder.kind == "matrices" and path.is_file() and suffix_of(path) not in READ_IN_PARTS | OTHER_NAMES:
        found = _in_memory(decode, source, lambda matrix: matrix)  # it is loaded or mapped whole
    else:
        try:
            settings = {**_settings(decoder), "skipped": skipped}
            found = cached(
                decoder.files(), settings, decode, source=source, channels=decoder.channels, resolved=decoder.resolved
            )
        except _SparseFound:
            found = _in_memory(decode, source, _as_csr)
    found.notes.sort(key=skipped.__contains__)  # what was read comes first
    decoder.record_shape(found.shape)
    return found


def _settings(decoder: Decoder) -> dict[str, Any]:
    names = [field.name for field in fields(decoder) if field.name not in ("path", "fill", *SPLIT_OPTIONS)]
    others = {"kind": decoder.kind, "gaps": decoder.fill is not None}
    return {name: getattr(decoder, name) for name in names} | others | decoder.settings()


def _in_memory(decode: _Decode, source: str, convert: Callable[[Any], Any]) -> Collection:
    notes: list[str] = []
    named = [(name, convert(matrix)) for name, matrix in decode(notes)]
    return Collection([matrix for _, matrix in named], [name for name, _ in named], source, notes=notes)


def _as_csr(matrix: Any) -> scipy.sparse.csr_array:
    if scipy.sparse.issparse(matrix):
        return matrix
    return scipy.sparse.csr_array(matrix.astype(np.result_type(matrix.dtype, np.float32)))


def cached(
    files: Sequence[Path],
    settings: Mapping[str, Any],
    decode: _Decode,
    *,
    source: str,
    channels: int = 0,
    resolved: dict[str, Any] | None = None,
) -> Collection:
    """The dense matrices that `decode` yields, as read-only, C-contiguous, native-endian views of a cache entry.

    `decode` runs only if there is no sound entry for the names and contents of `files` and for `settings`. It gets a
    list for its notes, which are kept with the entry, and so is what it puts into `resolved`. One matrix is in memory
    at a time.
    """
    resolved = {} if resolved is None else resolved
    room = _most_bytes()
    entry = private_cache_folder() / f"{_key(files, settings)}.matrices"
    found = _load(entry)
    if found is None:
        with contextlib.ExitStack() as sole_writer:  # so that other processes wait, and do not decode too
            with contextlib.suppress(OSError, NotImplementedError):  # without a lock, the write is still atomic
                sole_writer.enter_context(FileLock(entry.with_suffix(".lock"), mode=PRIVATE_FILE))
            found = _load(entry) or _store(entry, decode, resolved)
    if found is None:
        raise WriteError(f"Could not read back the cache file {entry}. Set LSKETCH_CACHE to a folder on another disk.")
    with contextlib.suppress(OSError):  # a cache that can only be read
        os.utime(entry)
        if entry.stat().st_size > room:  # until then, the run's other processes need it
            atexit.register(_evict, entry.parent, room)
    _evict(entry.parent, room, entry)
    matrices, index = found
    resolved |= index["resolved"]
    return Collection(matrices, index["names"], source, channels, index["notes"])


def _key(files: Sequence[Path], settings: Mapping[str, Any]) -> str:
    contents = []
    for file in files:
        for part in sorted(filter(Path.is_file, file.rglob("*"))) if file.is_dir() else [file]:  # a Zarr store
            with reading(part, "a file"), open(part, "rb") as stream:
                name = part.relative_to(file.parent).as_posix()
                contents.append((name, hashlib.file_digest(stream, "sha256").hexdigest()))
    described = json.dumps([_VERSION, settings, contents], sort_keys=True, default=str)
    return hashlib.sha256(described.encode()).hexdigest()[:32]


def _store(entry: Path, decode: _Decode, resolved: dict[str, Any]) -> _Entry | None:
    index: dict[str, list[Any]] = {"names": [], "notes": [], "layout": []}
    checksum = 0
    try:
        with atomic_writer(entry, PRIVATE_FILE) as stream:
            for name, matrix in decode(index["notes"]):
                if scipy.sparse.issparse(matrix):
                    raise _SparseFound
                array = np.ascontiguousarray(matrix, matrix.dtype.newbyteorder("="))
                index["names"].append(name)
                index["layout"].append((array.shape, array.dtype.str, stream.tell()))
                for block in (array.view(np.uint8).data, bytes(-array.nbytes % _ALIGNMENT)):
                    stream.write(block)
                    checksum = zlib.crc32(block, checksum)
            encoded = json.dumps(index | {"notes": condensed(index["notes"]), "resolved": resolved}).encode()
            stream.write(encoded + np.array((len(encoded), zlib.crc32(encoded, checksum)), _TRAILER).tobytes())
    except WriteError as error:
        raise WriteError(f"{error} The environment variable LSKETCH_CACHE chooses the cache folder.") from error
    return _load(entry)


def _load(entry: Path) -> _Entry | None:
    """The entry's matrices and index, or None if it is missing or damaged."""
    try:
        body, trailer = np.split(np.memmap(entry, mode="r"), [-_TRAILER.itemsize])
        length, checksum = trailer.view(_TRAILER).item()
    except (OSError, ValueError):
        return None
    if not length or zlib.crc32(body.data) != checksum:
        return None
    index = json.loads(body[-length:].tobytes())
    return [np.ndarray(shape, dtype, body, offset) for shape, dtype, offset in index["layout"]], index


def spooled(blocks: Iterator[Any]) -> np.ndarray | list[Any]:
    """The blocks joined along their first axis, in a type that holds them all. A single one is not copied.

    Where any is sparse, the result is a list of blocks.
    """
    head = list(itertools.islice(blocks, 2))
    if not all(isinstance(block, np.ndarray) for block in head):
        return [*head, *blocks]
    if len(head) < 2:
        return head[0] if head else []
    dtype = np.result_type(*head).newbyteorder("=")
    shape = head[0].shape[1:]
    try:
        with tempfile.TemporaryFile(dir=private_cache_folder()) as stream:
            misfit = []
            for block in itertools.chain((head.pop(0) for _ in range(2)), blocks):
                if not (isinstance(block, np.ndarray) and np.can_cast(block.dtype, dtype)):
                    misfit = [block]
                    break
                stream.writelines(np.ascontiguousarray(part, dtype).view(np.uint8).data for part in _parts(block))
            stream.flush()
            written = np.memmap(stream, dtype, "r").reshape(-1, *shape)
    except LsketchError:  # of the input, though it may be an OSError too
        raise
    except OSError as error:
        fix = "Free some space, or set the environment variable LSKETCH_CACHE to a folder on another disk."
        raise WriteError(f"Could not unpack the input into {cache_folder()}: {error.strerror}. {fix}") from error
    if not misfit:
        return written
    if not isinstance(misfit[0], np.ndarray):
        return [written, *misfit, *blocks]
    wider = np.result_type(dtype, misfit[0].dtype)
    return spooled(itertools.chain((part.astype(wider) for part in _parts(written)), misfit, blocks))


def _parts(block: np.ndarray) -> Iterator[np.ndarray]:
    length = max(_COPIED_ENTRIES // block[0].size, 1)
    return (block[start : start + length] for start in range(0, len(block), length))
