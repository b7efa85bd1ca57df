"""The files that a reader's matrices come from."""

import hashlib
from pathlib import Path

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
