"""A matrix in a CSV file: its numbers, labelled by the header and the columns that name its rows."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lsketch.errors import InputError
from lsketch.formats import csv_labels
from lsketch.formats.cells import Row, parse_numbers, read_rows
from lsketch.formats.failures import quoted
from lsketch.formats.labelled import Labelled, axis_names
from lsketch.pca.labels import as_tuple

_DIMS = ("row", "column")
_TOTALS = ("total", "totals", "sum", "grand total")


@dataclass(frozen=True)
class CsvReader:
    """What an option leaves as None is detected or, where the file is ambiguous, asked for.

    Attributes:
        gaps: whether wholly empty rows and outer columns are missing values. Empty and NA cells then are too.
        for_samples: whether the rows are samples, which may have gaps, and which any column of words or ids labels.
    """

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    index_column: bool | None = None
    label_columns: Any = None
    encoding: str | None = None
    comments: bool | None = None
    gaps: bool = False
    for_samples: bool = False

    def read(self, path: Path, notes: list[str]) -> Labelled:
        """In float64. `notes` gets what was left out."""
        delimiter = "\t" if self.delimiter in ("tab", r"\t") else self.delimiter
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise InputError(f"data.delimiter is {delimiter!r}; give one character, or 'tab'.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"data.decimal is {self.decimal!r}; use '.' or ','.")
        lines, delimiter = read_rows(path, delimiter, self.encoding, self.comments, notes, self.gaps)
        names, rows = self._below_headings(path, lines)
        width = len(rows[0].cells)
        titles = [*[""] * width, *(names or ())][-width:]  # a header may lack its corner
        labelling = self._labelling(path, names, titles, rows)
        if len(labelling) == width:
            raise InputError(f"{path} has no column of numbers beside its labels. Check it and data.label_columns.")
        labels = {at: _column(rows, at) for at in labelling}
        if any(cells[-1].casefold().rstrip(":") in _TOTALS for cells in labels.values()):
            raise InputError(f"{path}, line {rows[-1].number}: this is a row of totals. Remove or rename it.")
        left_out = [f"{len(lines) - len(rows):,} line(s) of titles and column names"] * (len(lines) > len(rows))
        if labelling:
            left_out.append(f"{', '.join(_called(at, titles) for at in labelling)}, for naming the rows")
        if left_out:
            notes.append(f"Left out of {path.name}: {' and '.join(left_out)}.")
        numbers = [row.without(labelling) for row in rows]
        numbers = [row.with_nan() for row in numbers] if self.gaps or self.for_samples else numbers
        values = parse_numbers(path, numbers, delimiter, self.decimal)
        return Labelled.of(path, values, _DIMS, _coordinates(titles if names else None, labels))

    def _below_headings(self, path: Path, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
        """The names of the columns, and the rows of data, which have one length."""
        room = max(len(row.cells) + row.blanks for row in rows[len(rows) // 2 :])
        width = room if self.gaps else max(len(row.cells) for row in rows[len(rows) // 2 :])
        is_data = (row.joined and not csv_labels.is_heading(row.cells, width) for row in rows)
        start = next((at for at, found in enumerate(is_data) if found), len(rows))
        while start and not rows[start - 1].joined:  # empty rows below the headings are data
            start -= 1
        above, rows = rows[:start], rows[start:]
        if self.for_samples:  # the last columns may have gaps, or nothing but a name
            width = max([width, *(length for row in rows if (length := len(row.cells)) <= room)])
        longest = room if self.for_samples else width
        fitting = (row for row in reversed(above) if width - 1 <= len(row.cells) <= longest and row.cells[1:])
        names = next((row.padded(width if self.gaps else 0).cells[:width] for row in fitting), None)
        # A title can pass for names in words, so the numbers that pandas calls its columns are looked for under those.
        first = [cell for cell in rows[0].cells if cell] if rows else []
        if rows and (names is None or csv_labels.counts_from_zero(first) or csv_labels.is_a_scale(rows)):
            words = csv_labels.word_columns(rows[1:]).keys() - {0}
            is_header = partial(csv_labels.has_numeric_header, path, rows, words, width, bool(self.index_column))
            if is_header() if self.header is None else self.header:
                names = rows.pop(0).cells
        if not rows:
            raise InputError(f"{path} has no rows of numbers. Check the file, data.delimiter and data.header.")
        rows = [row.padded(width) for row in rows] if self.gaps or self.for_samples else rows
        for row in rows:
            if len(row.cells) != width:
                fix = "data.fill" if len(row.padded(width).cells) == width else "data.delimiter or data.header"
                raise InputError(
                    f"{path}, line {row.number}: {len(row.cells)} value(s) where other rows have {width}. Fill in or "
                    f"remove that row, or set {fix}."
                )
        return names, rows

    def _labelling(self, path: Path, names: list[str] | None, titles: list[str], rows: list[Row]) -> list[int]:
        """The columns that are no data. Checkpoints rely on a matrix's, so only those of samples are guessed."""
        given = () if self.label_columns is None else as_tuple(self.label_columns)
        found = {_number_of(path, column, titles) for column in given}
        words = csv_labels.word_columns(rows)
        guessed = range(self.index_column is not None, len(titles) if self.for_samples else 0)
        found |= {at for at in words if at in guessed and csv_labels.are_words(_column(rows, at))}
        if self.label_columns is None:
            found |= {at for at in guessed if csv_labels.is_an_id(path, titles[at], partial(_column, rows, at))}
        if left := [at for at in words if at not in found and (at or self.index_column is False)]:
            listed = ", ".join(f"{_called(at, titles)} (such as {quoted(words[at])})" for at in left[:5])
            raise InputError(
                f"{path} has words, not numbers, in {listed}{', ...' * (len(left) > 5)}. To leave columns out, name "
                f'them in data.label_columns, as "[{titles[left[0]] or left[0]}]".'
            )
        if 0 not in found and (
            csv_labels.has_index(path, names, rows) if self.index_column is None else self.index_column
        ):
            found.add(0)
        return sorted(found)


def _column(rows: list[Row], at: int) -> list[str]:
    return [row.cells[at] for row in rows]


def _called(at: int, titles: list[str]) -> str:
    return f"column {at + 1} {quoted(titles[at])}" if titles[at] else f"column {at + 1}"


def _number_of(path: Path, column: Any, titles: list[str]) -> int:
    if str(column) in titles:
        return titles.index(str(column))
    if isinstance(column, int) and -len(titles) <= column < len(titles):
        return column % len(titles)
    raise InputError(
        f"data.label_columns has {column!r}, but {path} has the columns {quoted(', '.join(titles))}. Give their names, "
        f"or numbers from 0 to {len(titles) - 1}."
    )


def _coordinates(titles: list[str] | None, labels: dict[int, list[str]]) -> dict[str, Any]:
    """The first column of labels is that of the rows' own axis."""
    called = [titles[at] if titles else "" for at in labels]
    names = axis_names(["data", *_DIMS, *(re.sub(r"\W", "_", title) or "label" for title in called[1:])])
    coordinates: dict[str, Any] = {
        name: ("row", csv_labels.as_coordinate(cells, title), {"long_name": title} if title else {})
        for name, title, cells in zip(["row", *names[3:]], called, labels.values(), strict=False)
    }
    if titles:
        coordinates["column"] = csv_labels.as_coordinate([title for at, title in enumerate(titles) if at not in labels])
    return coordinates
