"""The files that a reader's matrices come from."""

import hashlib
from pathlib import Path

from lsketch.cli.messages import warn
from lsketch.errors import InputError
from lsketch.formats.failures import reading
from lsketch.formats.folders import existing_path
from lsketch.formats.kinds.base import Decoder, Reader

_MOST_HASHED_BYTES = 1 << 30


def input_files(reader: Reader) -> list[Path]:
    if isinstance(reader, Decoder):
        found = list(reader.decoding().files)
        return [part for file in found for part in (_files_among(file, "**/*") if file.is_dir() else [file])]
    path = existing_path(str(reader.path)) if reader.suffixes else None
    if path is None:  # generated
        return []
    return _files_among(path, "[!.]*") if path.is_dir() else [path]


def check_out_is_apart(reader: Reader, out: Path, is_read_again: bool) -> None:
    """Results in the input's own folder would count among its matrices."""
    if ".npz" not in reader.suffixes or Path(str(reader.path)).expanduser().resolve() != out.resolve():
        return
    cause = f"--out {out} is the folder of the input"
    if is_read_again:
        raise InputError(f"{cause}, so --reconstruct would read the results as part of it. Choose another --out.")
    warn(f"{cause}, so a later run will read the results as part of it. Move them, or choose another --out.")


def _files_among(folder: Path, pattern: str) -> list[Path]:
    return sorted(filter(Path.is_file, folder.glob(pattern)))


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
