"""Finding the files that `data.path` stands for."""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from lsketch.data.readers.failures import reading
from lsketch.errors import InputError, MissingFileError


def existing_path(given: str) -> Path:
    """`data.path` as a file or folder that is there."""
    path = Path(os.path.expanduser(given))
    with reading(path, "a file or folder", "Check data.path."):
        if not given or not path.exists():
            raise MissingFileError(f"data.path is '{given}', which does not exist. Check its spelling and folder.")
        if not (path.is_file() or path.is_dir()):
            raise InputError(f"{path} is a pipe or a device, which cannot be read twice. Save it to a file first.")
        if path.is_file() and path.stat().st_size == 0:
            raise InputError(f"{path} is empty. Copy or save it again.")
    return path


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort key that puts frame2 before frame10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def list_files(path: Path, suffixes: Collection[str]) -> list[Path]:
    """The file `path` itself, or the visible files directly in that folder with one of `suffixes`, in natural order."""
    if not path.is_dir():
        return [path]
    with reading(path, "a folder", "Check data.path."):
        # Names starting with "~" are the lock files of office programs.
        named = [f for f in path.iterdir() if f.suffix.lower() in suffixes and not f.name.startswith((".", "~"))]
        for file in named:
            if not file.exists():
                raise MissingFileError(f"{file} is a link to a file that does not exist. Repair or remove it.")
        files = [file for file in named if file.is_file()]
    if not files:
        raise InputError(
            f"There are no {', '.join(sorted(suffixes))} files in {path}. Set data.path to the folder that holds them; "
            "subfolders are not searched."
        )
    return sorted(files, key=lambda file: (natural_key(file.stem), file.suffix))


def short_names(files: Sequence[Path]) -> list[str]:
    """A unique name for each file of one folder: its stem, unless stems repeat."""
    stems = [file.stem for file in files]
    return stems if len(set(stems)) == len(stems) else [file.name for file in files]
