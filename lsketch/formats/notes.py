"""Keeping a folder's notes short: a thousand files of one make would each get the same."""

import re
from collections.abc import Sequence

_COUNT = re.compile(r"(?<![\w.'])\d[\d,]*(?= [a-z])")
_PARTICULARS = re.compile(r"'[^']*'|\S+\.\w\S*|\d[\d,]*")
_MOST_ALIKE = 3


def condensed(notes: Sequence[str]) -> list[str]:
    """The notes in order, with one in place of many that differ only in names and numbers."""
    groups: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        groups.setdefault(_PARTICULARS.sub("", note), []).append(note)
    return [note for alike in groups.values() for note in (alike if len(alike) <= _MOST_ALIKE else [_summary(alike)])]


def _summary(alike: list[str]) -> str:
    counts = [int(found[0].replace(",", "")) for found in map(_COUNT.search, alike) if found]
    total = f", for {sum(counts):,} in all" if len(counts) == len(alike) else ""
    return f"{alike[0]} The like holds for {len(alike) - 1:,} more files{total}."
