"""What a reader tells the user about a file, and one note in place of many of a kind."""

from collections.abc import Iterable
from typing import Self

_MOST_ALIKE = 3


class Note(str):
    """A message that each file of a folder may give. `topic` is the same for all, and `amount` is what it counts."""

    topic: str
    amount: int | None

    def __new__(cls, text: str, topic: str = "", amount: int | None = None) -> Self:
        note = super().__new__(cls, text)
        note.topic = topic or text
        note.amount = amount
        return note


def condensed(notes: Iterable[str]) -> list[str]:
    """List the notes in order, with one in place of many that have one topic."""
    topics: dict[str, list[Note]] = {}
    for text in dict.fromkeys(notes):
        note = text if isinstance(text, Note) else Note(text)
        topics.setdefault(note.topic, []).append(note)
    return [str(note) for alike in topics.values() for note in (alike if len(alike) <= _MOST_ALIKE else [_sum(alike)])]


def _sum(alike: list[Note]) -> str:
    amount = sum(note.amount or 0 for note in alike)
    total = f", for {amount:,} in all" if amount else ""
    return f"{alike[0]} The like holds for {len(alike) - 1:,} more files{total}."
