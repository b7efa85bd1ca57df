"""Splitting delimited text into cells, and reading the numbers in them as people spell them."""

import csv
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsketch.errors import InputError
from lsketch.formats.failures import MAX_SIDE, check_shape, quoted, reading
from lsketch.formats.text import after_comment_sign, is_blank, is_filler, read_lines_once

_DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference; " " is any run of white space
_SPACES = " \xa0\u202f\u2009'\u2019"  # what separates thousands besides the point and the comma
_JOINT = "\x1f"
_OPENING_QUOTE = re.compile(r'(^|[,;|\t] *)"')
_WORD = re.compile(r"(?!nan$|inf$)[^\W\d].*", re.IGNORECASE)
_MOST_CELL_LINES = 100
MISSING = re.compile(r"|#?n/?a|null|none|<na>", re.IGNORECASE)


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+|\d+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{digits}|nan|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("\u2212", "-", "," + _SPACES),
    ",": str.maketrans("\u2212,", "-.", "." + _SPACES),
}
# Rows that need no check of each cell: float() takes them as they are, or refuses them.
_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}{_JOINT}]*") for mark in _NUMBER}


@dataclass(eq=False, kw_only=True)
class CsvOptions:
    """What is left as None is detected or, where the file is ambiguous, asked for.

    Args:
        delimiter: The character between the cells of a CSV file: "tab" for a tab, " " for any white space. Null
            detects it.
        decimal: The decimal mark of a CSV file, "." or ",". Null detects it.
        header: Whether a CSV file's first row of numbers names the columns. Null detects it.
        index_column: Whether a CSV file's first column names the rows. Null detects it.
        label_columns: Further columns of a CSV file that are no data, by name or by number from 0.
        encoding: The encoding of text files, such as cp1252. Null detects it.
        comments: Whether a CSV file's lines that start with #, % or // are comments. Null detects it.
    """

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    index_column: bool | None = None
    label_columns: list[int | str] | int | str | None = None
    encoding: str | None = None
    comments: bool | None = None


class Row(NamedTuple):
    """A line's number and cells. The cells are one string, which takes a fraction of a list's memory.

    `blanks` counts the empty cells that were cut from its end.
    """

    number: int
    joined: str
    blanks: int = 0

    @property
    def cells(self) -> list[str]:
        return self.joined.split(_JOINT)

    def without(self, columns: Collection[int]) -> "Row":
        kept = (cell for at, cell in enumerate(self.cells) if at not in columns)
        return Row(self.number, _JOINT.join(kept)) if columns else self

    def padded(self, width: int) -> "Row":
        return Row(self.number, self.joined + _JOINT * min(self.blanks, width - 1 - self.joined.count(_JOINT)))

    def with_nan(self) -> "Row":
        """With "nan" in its empty and NA cells."""
        return Row(self.number, _JOINT.join("nan" if MISSING.fullmatch(cell) else cell for cell in self.cells))


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def read_rows(
    path: Path, options: CsvOptions, notes: list[str], gaps: bool, for_samples: bool
) -> tuple[list[Row], str]:
    """The rows that are not comments, and the delimiter. Empty rows, and empty columns at the left, need `gaps`."""
    delimiter = "\t" if options.delimiter in ("tab", r"\t") else options.delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"data.delimiter is {delimiter!r}; give one character, or 'tab'.")
    lines: list[tuple[int, str]] = []
    skipped: list[tuple[int, str]] = []
    for number, line in enumerate(read_lines_once(path, options.encoding, notes, most=MAX_SIDE + MAX_SIDE // 100), 1):
        start, before = lines[-1] if lines else (0, "")
        if before.count('"') % 2 and _OPENING_QUOTE.search(before) and number - start < _MOST_CELL_LINES:
            lines[-1] = start, f"{before.rstrip()} {line}"
        elif line.strip(" \n"):
            (skipped if is_filler(line, options.comments) else lines).append((number, line))
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0][1], re.IGNORECASE)):  # Excel's own
        delimiter = delimiter or hint[1]
        lines = lines[1:]
    if not lines:
        raise InputError(f"{path} has no rows of numbers, only blank lines or comments. Check it and data.comments.")
    with reading(path, "CSV", "Check its quotes and data.delimiter."):
        sample = [line[:2000] for _, line in lines[-20:]]
        chosen = delimiter or max(_DELIMITERS, key=lambda candidate: _fit(sample, candidate))
        if not delimiter and chosen == " " and _has_spaces_only_in_labels(sample[-len(sample) // 2 :]):
            if for_samples:
                chosen = "\t"
            else:  # checkpoints rely on a matrix's shape
                notes.append(f"Split {path.name} at spaces too. If its labels hold spaces, set data.delimiter to tab.")
        check_shape(path, (len(lines), len(lines[-1][1].split()) if chosen == " " else lines[-1][1].count(chosen) + 1))
        if options.comments is None:
            lines = sorted(lines + _rows_among(path, skipped, lines[-1][1], chosen, notes))
        empty = [(number, line) for number, line in skipped if is_blank(line) and chosen in line.rstrip("\n")]
        rows = [Row(number, _JOINT.join(_split(line, chosen))) for number, line in sorted(lines + empty * gaps)]
    margin = 0 if gaps else min(len(row.joined) - len(row.joined.lstrip(_JOINT)) for row in rows)
    unused = margin + min(len(row.joined) - len(row.joined.rstrip(_JOINT)) for row in rows[len(rows) // 2 :])
    if (empty or unused) and not gaps:
        notes.append(
            f"Skipped {len(empty):,} row(s) and {unused:,} outer column(s) of empty cells in {path.name}. In a matrix, "
            "data.fill makes them missing values."
        )
    cut = ((row, row.joined.rstrip(_JOINT)) for row in rows)
    return [Row(row.number, kept[margin:], len(row.joined) - len(kept)) for row, kept in cut], chosen


def _rows_among(
    path: Path, skipped: list[tuple[int, str]], last: str, delimiter: str, notes: list[str]
) -> list[tuple[int, str]]:
    """The lines that start like comments and yet are rows, such as "% fat,1,2" among rows that have labels."""
    typical = _split(last, delimiter)
    rows = []
    doubtful = []
    for number, line in skipped:
        cells, bare = (_split(text[: 4 * len(last) + 999], delimiter) for text in (line, after_comment_sign(line)))
        fits = [
            part for part in (cells, bare) if len(part) == len(typical) and any(map(is_number, part[len(part) > 1 :]))
        ]
        if cells in fits and not is_number(typical[0]) and all(is_number(c) or MISSING.fullmatch(c) for c in cells[1:]):
            rows.append((number, line))
        elif any(2 * sum(map(is_number, part)) >= len(part) for part in fits):
            doubtful.append(number)
    if rows:
        notes.append(
            f"Read {len(rows):,} line(s) of {path.name} that start like comments as rows, the first at line "
            f"{rows[0][0]}. If they are comments, set data.comments to true."
        )
    if doubtful:
        notes.append(
            f"Skipped {len(doubtful):,} comment line(s) of {path.name} that look like rows, the first at line "
            f"{doubtful[0]}. If they are rows, set data.comments to false."
        )
    return rows


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _fit(lines: list[str], delimiter: str) -> tuple[bool, int]:
    """Whether a delimiter leaves any numbers, and how many more of them than other cells."""
    are_numbers = [is_number(cell) for line in lines for cell in _split(line, delimiter) if cell]
    return any(are_numbers), 2 * sum(are_numbers) - len(are_numbers)


def _has_spaces_only_in_labels(lines: list[str]) -> bool:
    """Whether tabs alone leave numbers, and words such as "sample 12"."""
    cells = [cell for line in lines for cell in _split(line, "\t")]
    others = [cell for cell in cells if cell and not is_number(cell)]
    are_labels = all(any(map(_WORD.fullmatch, cell.split())) or " " not in cell for cell in others)
    return are_labels and any(" " in cell for cell in others) and any(map(is_number, cells))


def parse_numbers(path: Path, rows: list[Row], delimiter: str, decimal: str | None) -> np.ndarray:
    """The float64 matrix of `rows`, with the one decimal mark that makes sense of all of them."""
    if decimal is not None:
        return _parse(path, rows, decimal)
    # Files separated by commas or spaces come from programs that write 1.234 for a fraction.
    commas = any("," in row.joined for row in rows)
    marks = ".," if commas or delimiter not in ", " else "."
    readings = []
    failures = []
    for mark in marks:
        try:
            readings.append(_parse(path, rows, mark))
        except InputError as error:
            failures.append(error)
    if not readings:
        fits = [sum(bool(_NUMBER[mark].fullmatch(cell)) for row in rows[:50] for cell in row.cells) for mark in marks]
        raise failures[fits.index(max(fits))]
    differ = np.argwhere((readings[0] != readings[-1]) & ~np.isnan(readings[0]))
    if len(differ):
        i, j = differ[0]
        raise InputError(
            f"{path}, line {rows[i].number}: {quoted(rows[i].cells[j])} could be {readings[0][i, j]:g} or "
            f"{readings[-1][i, j]:g}. Set data.decimal to '.' or ','."
        )
    return readings[0]


def _parse(path: Path, rows: list[Row], decimal: str) -> np.ndarray:
    matrix = np.empty((len(rows), len(rows[0].cells)))
    for values, row in zip(matrix, rows, strict=True):
        try:
            if not (_PLAIN[decimal].fullmatch(row.joined) or all(map(_NUMBER[decimal].fullmatch, row.cells))):
                raise ValueError(row.number)
            values[:] = row.joined.translate(_TO_PYTHON[decimal]).split(_JOINT)
        except ValueError:
            cell = next(cell for cell in row.cells if not _NUMBER[decimal].fullmatch(cell))
            cause = f"{quoted(cell)} is not a number with the decimal mark '{decimal}'" if cell else "a cell is empty"
            if MISSING.fullmatch(cell):
                count = sum(bool(MISSING.fullmatch(each)) for other in rows for each in other.cells)
                cause += f" ({count:,} in all are missing; data.fill fills them)"
            raise InputError(
                f"{path}, line {row.number}: {cause}. Correct it, or set data.delimiter, data.decimal, data.header, "
                "data.index_column or data.label_columns."
            ) from None
    return matrix
