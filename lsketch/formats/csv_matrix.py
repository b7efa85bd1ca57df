"""A matrix in a CSV file: telling its numbers from the header and the columns that label them, or asking."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.errors import InputError
from lsketch.formats.cells import MISSING, CsvOptions, Row, is_number, parse_numbers, read_rows
from lsketch.formats.failures import quoted
from lsketch.formats.labelled import Labelled, axis_names
from lsketch.pca.labels import as_tuple

_DIMS = ("row", "column")
_TOTALS = ("total", "totals", "sum", "grand total")
_INDEX_NAME = re.compile(r"|id|idx|index|row|row_?id|no\.?|nr\.?|unnamed: 0", re.IGNORECASE)
# Cells that stand where a number should: missing values, spreadsheet errors, and amounts such as $5, 5% or (5).
_NOT_A_LABEL = re.compile(r"|n/?a|null|none|#(n/a|.*[!?])|[-?]+|[-$€£(\s]*[\d.,\s]+[-$€£%)\s]*", re.IGNORECASE)
_CORNER_NAME = re.compile(r"(sample|name|label|wave_?(length|number)|freq(uency)?|band|nm)s?([_ ].*)?", re.IGNORECASE)
_AXIS_NAME = re.compile(r"(t|time(stamp)?|date|year|wave_?(length|number)|freq(uency)?)([_ (].*)?", re.IGNORECASE)
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|idx|identifier)|id[\W_].*|(sample|subject|patient)id|unnamed: 0)|.*[a-z]I[Dd]"
)
_CLASS_NAME = re.compile(
    r"(.*[\W_])?(class|label|target|group|cluster|batch|category|species)|sample|subject|patient", re.I
)
_KEY_NAME = re.compile(r"(.*[\W_])?(no\.?|nr\.?|num(ber)?|#|code|key|index|year|date|time(stamp)?)|.*(id|name)", re.I)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}")
_SAMPLED_ROWS = 8
_TELLING_ROWS = 50


@dataclass(eq=False, kw_only=True)
class CsvReader(CsvOptions):
    """Reads one file at a time.

    Attributes:
        gaps: whether wholly empty rows and outer columns are missing values. Empty and NA cells then are too.
        for_samples: whether the rows are samples, which may have gaps, and which any column of words or ids labels.
        needs_labels: whether `label_columns` must all be there. New data often lacks the classes that were fitted.
    """

    gaps: bool = False
    for_samples: bool = False
    needs_labels: bool = True

    def read(self, path: Path, notes: list[str]) -> Labelled:
        """In float64. `notes` gets what was left out."""
        if self.decimal not in (None, ".", ","):
            raise InputError(f"data.decimal is {self.decimal!r}; use '.' or ','.")
        lines, delimiter = read_rows(path, self, notes, self.gaps, self.for_samples)
        names, rows = self._below_headings(path, lines)
        width = len(rows[0].cells)
        titles = [*[""] * width, *(names or ())][-width:]  # a header may lack its corner
        labelling = self._labelling(path, names, titles, rows)
        if len(labelling) == width:
            raise InputError(f"{path} has no column of numbers beside its labels. Check it and data.label_columns.")
        labels = {at: _column(rows, at) for at in labelling}
        if any(cells[-1].casefold().rstrip(":") in _TOTALS for cells in labels.values()):
            raise InputError(f"{path}, line {rows[-1].number}: this is a row of totals. Remove or rename it.")
        unused = len(lines) - len(rows) - bool(self.for_samples and names)
        left_out = [f"{unused:,} line(s) of titles and column names"] * (unused > 0)
        if labelling:
            left_out.append(f"the rows' labels in {', '.join(_called(at, titles) for at in labelling)}")
        if left_out:
            notes.append(f"Left out of {path.name}: {', and '.join(left_out)}.")
        numbers = [row.without(labelling) for row in rows]
        numbers = [row.with_nan() for row in numbers] if self.gaps or self.for_samples else numbers
        values = parse_numbers(path, numbers, delimiter, self.decimal)
        return Labelled.of(path, values, _DIMS, _coordinates(titles if names else None, labels))

    def _below_headings(self, path: Path, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
        """The names of the columns, and the rows of data, which have one length."""
        room = max(len(row.cells) + row.blanks for row in rows[len(rows) // 2 :])
        width = room if self.gaps else max(len(row.cells) for row in rows[len(rows) // 2 :])
        is_data = (row.joined and not is_heading(row.cells, width) for row in rows)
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
        if rows and (names is None or counts_from_zero(first) or is_a_scale(rows)):
            words = word_columns(rows[1:]).keys() - {0}
            is_header = partial(has_numeric_header, path, rows, words, width, bool(self.index_column))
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
        present = [column for column in given if self.needs_labels or isinstance(column, int) or column in titles]
        found = {_number_of(path, column, titles) for column in present}
        words = word_columns(rows)
        guessed = range(self.index_column is not None, len(titles) if self.for_samples else 0)
        naming = {at for at in words if _ID_NAME.fullmatch(titles[at]) or _CORNER_NAME.fullmatch(titles[at])}
        found |= {at for at in words if at in guessed and (at in naming or are_words(_column(rows, at)))}
        if self.for_samples and (given or self.label_columns is None):
            heads = list(zip(*(row.cells for row in rows[:_TELLING_ROWS]), strict=True))
            unsettled = [at for at in guessed if at not in found and (not given or _ID_NAME.fullmatch(titles[at]))]
            found |= {at for at in unsettled if is_an_id(path, titles[at], heads[at], at == 0)}
        if left := [at for at in words if at not in found and (at or self.index_column is False)]:
            listed = ", ".join(f"{_called(at, titles)} (such as {quoted(words[at])})" for at in left[:5])
            raise InputError(
                f"{path} has words, not numbers, in {listed}{', ...' * (len(left) > 5)}. To leave columns out, name "
                f'them in data.label_columns, as "[{titles[left[0]] or left[0]}]".'
            )
        if 0 not in found and (has_index(path, names, rows) if self.index_column is None else self.index_column):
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
        name: ("row", as_coordinate(cells, title), {"long_name": title} if title else {})
        for name, title, cells in zip(["row", *names[3:]], called, labels.values(), strict=False)
    }
    if titles:
        coordinates["column"] = as_coordinate([title for at, title in enumerate(titles) if at not in labels])
    return coordinates


def _is_label(cell: str) -> bool:
    return not is_number(cell) and (_DATE.fullmatch(cell) is not None or _NOT_A_LABEL.fullmatch(cell) is None)


def is_heading(cells: list[str], width: int) -> bool:
    """Whether a row above the numbers is a title or a header in words. A label and then only numbers is data."""
    if not any(map(is_number, cells)):
        return any(map(_is_label, cells))
    return len(cells) != width and _is_label(cells[0]) and any(map(_is_label, cells[1:]))


def has_numeric_header(path: Path, rows: list[Row], words: Collection[int], width: int, is_indexed: bool) -> bool:
    """Whether the first row, which has numbers in it, names the columns. Those at `words` are no evidence."""
    above_words = [cell for at, cell in enumerate(rows[0].cells) if at in words]
    rows = [row.without(words) for row in rows]
    width -= len(words)
    first = rows[0].cells
    second = rows[1].cells if rows[1:] else []
    # Under a corner that is left out, empty or called "id", rising whole numbers are column names.
    if len(first) == width - 1 and counts_from_zero(first):
        return True
    if _INDEX_NAME.fullmatch(first[0]) and (_rising(first[1:]) or (not first[0] and _is_ordered(_values(first[1:])))):
        labels = [row.cells[0] for row in rows[1:]]
        shuffled = len(set(_whole_numbers(labels))) == len(labels)
        return bool(first[0]) or counts_from_zero(first[1:]) or _could_be_index(labels) or shuffled
    skip = 1 if _is_label(first[0]) else 0
    named = bool(skip and _CORNER_NAME.fullmatch(first[0]) and second and not _CORNER_NAME.fullmatch(second[0]))
    over_numbers = [_is_label(cell) and is_number(below) for cell, below in zip(first, second, strict=False)]
    if len(first) == width and any(over_numbers[1:]) and (named or _INDEX_NAME.fullmatch(first[0])):
        return True
    named |= any(over_numbers[is_indexed:]) or any(map(_CLASS_NAME.fullmatch, above_words))
    if len(first) == width and (named or _may_be_numbering(first[skip:], second[skip:]) or is_a_scale(rows)):
        raise InputError(
            f"{path}, line {rows[0].number}: {quoted(', '.join(first))} could be column names or data. "
            "Set data.header to true or false."
        )
    return False


def has_index(path: Path, names: list[str] | None, rows: list[Row]) -> bool:
    """Whether the first column names the rows."""
    width = len(rows[0].cells)
    if width == 1:
        return False
    first, second = map(list, zip(*(row.cells[:2] for row in rows), strict=True))
    if are_words(first):
        return True
    marked = names is not None and (len(names) < width or _INDEX_NAME.fullmatch(names[0]) is not None)
    measured = names is not None and bool(names[0]) and not all(_is_label(cell) or cell.isdecimal() for cell in first)
    if marked and names is not None and not measured and (len(names) == width or _could_be_index(first)):
        return True
    timed = names is not None and _AXIS_NAME.fullmatch(names[0]) and _is_ordered(_values(first))
    if marked or timed or _may_be_numbering(first, second) or _is_an_axis(_values(first), _values(second)):
        raise InputError(
            f"{path}: the first column ({quoted(', '.join(first[:20]))}) could be labels of the rows, or data. "
            "Set data.index_column to true or false."
        )
    return False


def are_words(cells: Sequence[str]) -> bool:
    return any(map(_is_label, cells)) and all(_is_label(cell) or MISSING.fullmatch(cell) for cell in cells)


def word_columns(rows: list[Row]) -> dict[int, str]:
    """Those that hold more words than numbers, each with one of its words."""
    sample = [row.cells for row in rows[:: max(len(rows) // _SAMPLED_ROWS, 1)]]
    found = {}
    for at, cells in enumerate(zip_longest(*sample, fillvalue="")):
        words = list(filter(_is_label, cells))
        if len(words) > sum(is_number(cell) and cell != "nan" for cell in cells):
            found[at] = words[0]
    return found


def is_an_id(path: Path, title: str, cells: Sequence[str], is_first: bool) -> bool:
    """Whether a column of numbers names the rows. If it only seems to, the user is asked; of the first, elsewhere."""
    known = [cell.removesuffix(".0") for cell in cells if not MISSING.fullmatch(cell)]
    are_whole = bool(known) and all(cell.lstrip("-").isdecimal() for cell in known)
    if are_whole and _ID_NAME.fullmatch(title):
        return True
    is_key = _CLASS_NAME.fullmatch(title) or (_KEY_NAME.fullmatch(title) and len({*known}) == len(known))
    counts = are_whole and len(known) >= 6 and {*np.diff(_values(known))} in ({1}, {-1})
    is_axis = not is_first and (counts or (_AXIS_NAME.fullmatch(title) and _is_ordered(_values(known))))
    if (are_whole and is_key) or is_axis:
        raise InputError(
            f"{path}: the column {quoted(title or ', '.join(known))} could be labels or data. To leave it out, give "
            'its name or its number from 0 to data.label_columns; to decompose it, give "[]".'
        )
    return False


def as_coordinate(cells: list[str], title: str = "") -> np.ndarray:
    """Numbers if they are a scale, such as wavelengths. Ids and all else stay text."""
    values = _values(cells)
    is_id = _ID_NAME.fullmatch(title) or any(re.match(r"0\d", cell) for cell in cells)
    if is_id or len(values) < 2 or not (_is_ordered(values) or len(values) == 2):
        return np.array(cells, object)
    return values.astype(int) if _whole_numbers(cells) else values


def _whole_numbers(cells: list[str]) -> list[int]:
    """The cells' values if all are plain digits, else nothing."""
    return [int(cell) for cell in cells] if all(cell.isdecimal() and len(cell) < 19 for cell in cells) else []


def counts_from_zero(cells: list[str]) -> bool:
    return len(cells) >= 2 and _whole_numbers(cells) == list(range(len(cells)))


def _rising(cells: list[str]) -> bool:
    values = _whole_numbers(cells)
    return bool(values) and bool((np.diff(values) > 0).all())


def _could_be_index(cells: list[str]) -> bool:
    return all(map(_is_label, cells)) or _rising(cells)


def _may_be_numbering(cells: list[str], neighbours: list[str]) -> bool:
    """Whether an outer row or column counts from 0, or rises like years or wavelengths while the next does not."""
    if counts_from_zero(cells):
        return True
    values = _whole_numbers(cells)
    if len(values) < 3 or not _rising(cells) or _rising(neighbours):
        return False
    fractions = not all(cell.lstrip("-").isdecimal() for cell in neighbours)
    return fractions or len(values) >= 6 or len(set(np.diff(values))) == 1


def _values(cells: list[str]) -> np.ndarray:
    """The cells' values with either decimal mark, if all are plain numbers of moderate size; else nothing."""
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return np.array([])
    return values if (np.abs(values) < 1e15).all() else np.array([])


def _is_ordered(values: np.ndarray) -> bool:
    return len(values) >= 3 and bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _is_even(values: np.ndarray) -> bool:
    return _is_ordered(values) and np.ptp(steps := np.diff(values)) <= 0.02 * abs(steps[0])


def _is_an_axis(values: np.ndarray, neighbours: np.ndarray) -> bool:
    """Whether an outer row or column is evenly spaced, or long and in order, and unlike the next one."""
    even = len(values) >= 4 and _is_even(values)
    if len(neighbours) != len(values) or not (even or (len(values) >= 8 and _is_ordered(values))):
        return False
    if np.abs(values - neighbours).mean() < 0.3 * np.ptp(values):  # as in a kernel or a smooth field
        return False
    return even != _is_even(neighbours) or not _is_ordered(neighbours)


def is_a_scale(rows: list[Row]) -> bool:
    """Whether the first row is like wavelengths or years: an axis, or in order and far above all that follows."""
    skip = 1 if _is_label(rows[0].cells[0]) else 0
    values = _values(rows[0].cells[skip:])
    rest = [_values(row.cells[skip:]) for row in rows[1:20]]
    two_years = skip and len(values) == 2 and _rising(rows[0].cells[1:])
    if not (rest and all(map(len, rest)) and (two_years or _is_ordered(values))):
        return False
    apart = np.abs(values).min() > 5 * max(np.abs(row).max() for row in rest)
    telling = bool(skip) or _is_even(values) or max(len(values), len(rest)) >= 6
    return _is_an_axis(values, rest[0]) or (apart and telling)
