"""A matrix in a CSV file: telling its numbers from the header and the columns that label them, or asking."""

import csv
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain, filterfalse, islice, pairwise, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsketch.errors import InputError
from lsketch.formats.failures import MAX_SIDE, Note, check_shape, quoted, reading
from lsketch.formats.labelled import Labelled, axis_names
from lsketch.formats.text import Lines, find_encoding, is_filler, read_lines
from lsketch.pca.labels import as_tuple

_JOINT = "\x1f"
_SPACES = " \xa0\u202f\u2009'\u2019"  # what separates thousands besides the point and the comma
_DIGITS = r"(([1-9]\d{{0,2}}([{thousands}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?"
_SPELLING = rf"(?ai)[-+\u2212]?({_DIGITS}|nan|inf|infinity)"
_THOUSANDS = {".": "," + _SPACES, ",": "." + _SPACES}  # by decimal mark
_NUMBER = {mark: re.compile(_SPELLING.format(mark=mark, thousands=others)) for mark, others in _THOUSANDS.items()}
_MISSING = re.compile(r"(?i)|#?n/?a|null|none|<na>")
# Cells that stand where a number should: missing values, spreadsheet errors, and amounts such as $5, 5% or (5).
_NO_LABEL = re.compile(r"(?i)|n/?a|null|none|#(n/a|.*[!?])|[-?]+|[-$€£(\s]*[\d.,\s]+[-$€£%)\s]*")
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}")
_SENTENCE = re.compile(r"[A-Z]\w*( [a-z]{2,})+\.?|.* (of|for|from|in|on|by|with|the|and|is|are|was|were) .*")
_TOTAL = re.compile(r"(?i)(totals?|sum|grand total):?")
_INDEX_NAME = re.compile(r"(?i)|id|idx|index|row|row_?id|no\.?|nr\.?|unnamed: 0")
_CORNER_NAME = re.compile(r"(?i)(sample|name|label|wave_?(length|number)|freq(uency)?|band|nm)s?([_ ].*)?")
_AXIS_NAME = re.compile(r"(?i)(t|time(stamp)?|date|year|wave_?(length|number)|freq(uency)?)([_ (].*)?")
_SUBJECT = "(sample|subject|patient|row|cell|record)"
_ID_NAME = re.compile(
    rf"(?i:(.*[\W_])?id(entifier)?|idx|{_SUBJECT}[\W_]?idx?|id[\W_]{_SUBJECT}|unnamed: 0)|.*[a-z]I[Dd]"
)
_CLASS_NAME = re.compile(
    r"(?i)(.*[\W_])?(class|label|target|group|cluster|batch|category|species|idx)|sample|subject|patient|id[\W_].*"
)
_KEY_NAME = re.compile(r"(?i)(.*[\W_])?(no\.?|nr\.?|num(ber)?|#|code|key|index|year|date|time(stamp)?)|.*(id|name)")


@dataclass(eq=False, kw_only=True)
class CsvOptions:
    """Options for CSV files. One that is None is detected or, where the file is ambiguous, asked for.

    Args:
        delimiter: The character between a CSV file's cells: "tab" for a tab, " " for any white space. Null detects it.
        decimal: The decimal mark of a CSV file, "." or ",". Null detects it.
        header: Whether a CSV file's first row of numbers names the columns. Null detects it.
        index_column: Whether a CSV file's first column names the rows. Null detects it.
        label_columns: Further columns of a CSV file that are no data, by name or by number from 0.
        numeric_labels: False takes a CSV file's ids for data, and the 12 of "plot 12" between tabs.
        encoding: The encoding of text files, such as cp1252. Null detects it.
        comments: Whether a CSV file's lines that start with #, % or // are comments. Null detects it.
    """

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    index_column: bool | None = None
    label_columns: list[int | str] | int | str | None = None
    numeric_labels: bool = True
    encoding: str | None = None
    comments: bool | None = None


class _Row(NamedTuple):
    """A line's number and cells. The cells are one string, which takes a fraction of a list's memory."""

    number: int
    joined: str

    @property
    def cells(self) -> list[str]:
        return self.joined.split(_JOINT)

    @property
    def filled(self) -> int:
        """The number of cells up to the last that is not empty."""
        return self.joined.rstrip(_JOINT).count(_JOINT) + 1

    def without(self, columns: Collection[int]) -> "_Row":
        kept = (cell for at, cell in enumerate(self.cells) if at not in columns)
        return _Row(self.number, _JOINT.join(kept)) if columns else self


@dataclass(eq=False, kw_only=True)
class CsvReader(CsvOptions):
    """A reader of one file at a time. Empty and NA cells become NaN.

    Attributes:
        gaps: whether wholly empty rows and outer columns are missing values too, and are not skipped.
        needs_labels: whether `label_columns` must all be there. New data often lacks the classes that were fitted.
    """

    gaps: bool = False
    needs_labels: bool = True

    def read(self, path: Path, notes: list[str]) -> Labelled:
        """Read float64 values, with the options as they were resolved in the tag "options"."""
        return replace(self, encoding=find_encoding(path, self.encoding, notes))._resolve(path, notes)

    def _resolve(self, path: Path, notes: list[str]) -> Labelled:
        """Read the file, and settle each of the reader's options on the way."""
        with reading(path, "CSV", "Check its quotes and data.delimiter."):
            lines = list(self._rows(path, notes))
        names, rows = self._below_headings(path, lines)
        titles = [*[""] * len(rows[0].cells), *names][len(names) :]  # a header may lack its corner
        labels = {at: _column(rows, at) for at in self._labelling(path, names, titles, rows)}
        if len(labels) == len(titles):
            raise InputError(f"{path} has no column of numbers beside its labels. Check it and data.label_columns.")
        if any(_TOTAL.fullmatch(cells[-1]) for cells in labels.values()):
            raise InputError(f"{path}, line {rows[-1].number}: this is a row of totals. Remove or rename it.")
        if unused := len(lines) - len(rows) - bool(names):
            notes.append(Note(f"Left out {unused:,} line(s) of titles in {path.name}.", "titles", unused))
        if listed := ", ".join(_called(at, titles) for at in labels):
            notes.append(Note(f"Left out of {path.name}: the rows' labels in {listed}.", "labels"))
        values = self._numbers(path, [row.without(labels) for row in rows])
        options = {option.name: getattr(self, option.name) for option in fields(CsvOptions)}
        return Labelled.of(path, values, ("row", "column"), _coordinates(titles, labels), tags={"options": options})

    def _rows(self, path: Path, notes: list[str]) -> Iterator[_Row]:
        """Yield the rows that are no comments. Among labelled rows, "% fat,1,2" is a row too."""
        lines = (line for line in read_lines(path, self.encoding) if not is_filler(line, self.comments))
        tail = deque(enumerate(islice(lines, 2 * MAX_SIDE)), maxlen=20)
        if not tail:
            raise InputError(f"{path} has no rows of numbers, only blank lines or comments. See data.comments.")
        count, last = tail[-1]
        sample = [line[:2000] for _, line in tail]
        given = "\t" if self.delimiter in ("tab", r"\t") else self.delimiter
        self.delimiter = delimiter = given or _likeliest_delimiter(sample, self.numeric_labels)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"data.delimiter is {delimiter!r}; give one character, or 'tab'.")
        typical = _split(last, delimiter)
        check_shape(path, (max(count, 1), len(typical)))
        skipped = 0
        above: str | None = ""  # the comment before the first row
        numbered = enumerate(read_lines(path, self.encoding), 1)
        for number, line in numbered:
            if is_filler(line, self.comments):
                cells = _split(line[: 4 * len(last) + 999], delimiter)
                is_empty = not any(cells) and delimiter in line.strip(" \n")
                has_numbers = any(map(_is_number, cells[1:])) and not any(map(_is_label, cells[1:]))
                fits = self.comments is None and has_numbers and len(cells) == len(typical)
                if not (self.gaps if is_empty else fits and not _is_number(typical[0])):
                    skipped += is_empty or fits
                    above = None if above is None else line
                    continue
            if above and (names := self._commented_header(above, line, delimiter)):
                yield _Row(number - 1, _JOINT.join(names))
            above = None
            yield _Row(number, _JOINT.join(_split(line, delimiter, _continued(path, number, numbered))))
        if skipped:
            text = f"Skipped {skipped:,} empty or commented row(s) of {path.name} (data.fill, data.comments)."
            notes.append(Note(text, "rows", skipped))

    def _commented_header(self, comment: str, first: str, delimiter: str) -> list[str]:
        """Find the header that np.savetxt writes behind "#": a name, which is no number, for each column."""
        if self.comments is not None or self.header is not None or not self.numeric_labels:
            return []
        names, cells = _split(comment.lstrip("# "), delimiter), _split(first, delimiter)
        fits = comment.startswith("#") and len(names) == len(cells) > 1 and not any(map(_is_label, cells[1:]))
        is_sentence = delimiter == " " and _SENTENCE.fullmatch(" ".join(names))
        return names if fits and not is_sentence and all(map(_is_label, names)) else []

    def _below_headings(self, path: Path, rows: list[_Row]) -> tuple[list[str], list[_Row]]:
        """Return the names of the columns, if any, and the rows of data, which have one length."""
        if not self.gaps and (margin := min(len(row.joined) - len(row.joined.lstrip(_JOINT)) for row in rows)):
            rows = [_Row(row.number, row.joined[margin:]) for row in rows]
        room = max(len(row.cells) for row in rows[len(rows) // 2 :])
        width = room if self.gaps else max(row.filled for row in rows[len(rows) // 2 :])
        start = next((at for at, row in enumerate(rows) if not _is_heading(row, width)), len(rows))
        while start and not any(rows[start - 1].cells):  # empty rows below the headings are data
            start -= 1
        above, rows = rows[:start], rows[start:]
        width = max([width, *(row.filled for row in rows if row.filled <= room)])
        fitting = [row.cells[: max(row.filled, width * self.gaps)] for row in above if width - 1 <= row.filled <= room]
        # A title, or a row of groups or of units, names fewer columns than the header.
        headers = (cells[:width] for cells in reversed(fitting) if cells[1:])
        names = max(headers, key=lambda cells: (any(map(_ID_NAME.fullmatch, cells)), len({*cells} - {""})), default=[])
        if rows and (not names or _counts_from_zero(list(filter(None, rows[0].cells))) or _starts_with_scale(rows)):
            if self.header is None:
                self.header = _has_numeric_header(path, rows, width, self.index_column)
            names = rows[0].cells[: min(rows[0].filled, width)] if self.header else names
            rows = rows[self.header :]
        if not rows:
            raise InputError(f"{path} has no rows of numbers. Check the file, data.delimiter and data.header.")
        if odd := next((row for row in rows if not row.filled <= width <= row.joined.count(_JOINT) + 1), None):
            raise InputError(
                f"{path}, line {odd.number}: {odd.filled} value(s) where other rows have {width}. Fill in or remove "
                "that row, or set data.delimiter or data.header."
            )
        return names, [row.without(range(width, row.joined.count(_JOINT) + 1)) for row in rows]

    def _labelling(self, path: Path, names: list[str], titles: list[str], rows: list[_Row]) -> list[int]:
        """Find the columns that are no data."""
        given = () if self.label_columns is None else as_tuple(self.label_columns)
        present = [column for column in given if self.needs_labels or isinstance(column, int) or column in titles]
        found = {_number_of(path, column, titles) for column in present}
        words = _word_columns(rows)
        guessed = range(self.index_column is not None, len(titles))
        naming = {at for at in words if _ID_NAME.fullmatch(titles[at]) or _CORNER_NAME.fullmatch(titles[at])}
        found |= {at for at in words if at in guessed and (at in naming or _are_words(_column(rows, at)))}
        self.numeric_labels &= self.label_columns is None or bool(given)
        if self.numeric_labels:
            heads = list(zip(*(row.cells for row in rows[:50]), strict=True))
            unsettled = [at for at in guessed if at not in found and (not given or _ID_NAME.fullmatch(titles[at]))]
            found |= {at for at in unsettled if _is_an_id(path, titles[at], heads[at], at == 0)}
        for at in sorted(words.keys() - found - ({0} if self.index_column is not False else set())):
            raise InputError(
                f"{path} has words among the numbers of {_called(at, titles)} (such as {quoted(words[at])}). To leave "
                f'it out, name it in data.label_columns, as "[{titles[at] or at}]".'
            )
        if 0 not in found and (_has_index(path, names, rows) if self.index_column is None else self.index_column):
            found.add(0)
        self.index_column = 0 in found
        self.label_columns = [titles[at] if titles.count(titles[at]) == 1 else at for at in sorted(found - {0})]
        return sorted(found)

    def _numbers(self, path: Path, rows: list[_Row]) -> np.ndarray:
        """Parse the rows with the one decimal mark that makes sense of all of them."""
        if self.decimal not in (None, ".", ","):
            raise InputError(f"data.decimal is {self.decimal!r}; use '.' or ','.")
        # Files separated by commas or spaces come from programs that write 1.234 for a fraction.
        is_open = self.delimiter not in (",", " ") or any("," in row.joined for row in rows)
        misfits = {mark: _misfit(rows, mark) for mark in self.decimal or (".," if is_open else ".")}
        self.decimal = max(misfits, key=lambda mark: misfits[mark][0])
        if cell := misfits[self.decimal][1]:
            raise InputError(
                f"{path}, line {misfits[self.decimal][0]}: {quoted(cell)} is not a number with the decimal mark "
                f"'{self.decimal}'. Correct it, or set data.delimiter, data.decimal, data.header or data.label_columns."
            )
        if misfits.get(",") == misfits.get("."):
            for row in (row for row in rows if "." in row.joined or "," in row.joined):
                cell = next(cell for cell in row.cells if "." in cell or "," in cell)
                raise InputError(
                    f"{path}, line {row.number}: the mark in {quoted(cell)} could be for decimals or for thousands. "
                    "Set data.decimal to '.' or ','."
                )
        spelling = str.maketrans("\u2212" + self.decimal, "-.", _THOUSANDS[self.decimal])
        matrix = np.empty((len(rows), len(rows[0].cells)))
        for values, row in zip(matrix, rows, strict=True):
            cells = row.joined.translate(spelling).split(_JOINT)
            values[:] = ["nan" if _MISSING.fullmatch(cell) else cell for cell in cells]
        return matrix


def _misfit(rows: list[_Row], decimal: str) -> tuple[float, str]:
    """Find the first cell that is neither missing nor a number with this decimal mark, and its line."""
    for row in rows:
        for cell in filterfalse(_MISSING.fullmatch, filterfalse(_NUMBER[decimal].fullmatch, row.cells)):
            return row.number, cell
    return np.inf, ""


def _split(line: str, delimiter: str, later: Iterable[str] = ()) -> list[str]:
    """Split a line into cells. A quoted cell may go on in the `later` lines."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    cells = next(csv.reader(chain([line], later), delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells] or [""]


def _continued(path: Path, number: int, lines: Lines) -> Iterator[str]:
    yield from (line for _, line in lines)
    raise InputError(f"{path}, line {number}: a quote is never closed. Close or remove it.")


def _likeliest_delimiter(lines: list[str], numeric_labels: bool) -> str:
    """Choose the delimiter that leaves most numbers. Spaces do not count where they only split labels."""
    cells = {mark: [cell for line in lines for cell in _split(line, mark) if cell] for mark in "\t;|, "}
    counts = {mark: sum(map(_is_number, each)) for mark, each in cells.items()}
    fits = {mark: (count > 0, 2 * count - len(cells[mark])) for mark, count in counts.items()}
    best = max("\t;|,", key=fits.__getitem__)
    spaced = [cell for line in lines[len(lines) // 2 :] for cell in _split(line, best) if " " in cell]
    are_labels = [re.search(r"[^\W\deE]|:", cell) for cell in spaced if not _is_number(cell)]
    keeps_labels = numeric_labels and counts[best] and are_labels and all(are_labels)
    return best if keeps_labels else max(fits, key=fits.__getitem__)


def _column(rows: list[_Row], at: int) -> list[str]:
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


def _coordinates(titles: list[str], labels: dict[int, list[str]]) -> dict[str, Any]:
    """Make coordinates of the header and the labels, whose first column is that of the rows' own axis."""
    called = [titles[at] for at in labels]
    names = axis_names(["data", "row", "column", *(re.sub(r"\W", "_", title) or "label" for title in called[1:])])
    coordinates: dict[str, Any] = {
        name: ("row", _as_coordinate(cells, title), {"long_name": title} if title else {})
        for name, title, cells in zip(["row", *names[3:]], called, labels.values(), strict=False)
    }
    if any(titles):
        coordinates["column"] = _as_coordinate([title for at, title in enumerate(titles) if at not in labels])
    return coordinates


def _as_coordinate(cells: list[str], title: str = "") -> np.ndarray:
    """Give numbers for a scale, such as wavelengths. Ids and all else stay text."""
    values = _values(cells)
    is_id = _ID_NAME.fullmatch(title) or any(re.match(r"0\d", cell) for cell in cells)
    if is_id or not (_is_ordered(values) or len(values) == 2):
        return np.array(cells, object)
    return values.astype(int) if _are_whole(cells) else values


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _is_label(cell: str) -> bool:
    return not _is_number(cell) and bool(_DATE.fullmatch(cell) or not _NO_LABEL.fullmatch(cell))


def _are_words(cells: Sequence[str]) -> bool:
    return any(map(_is_label, cells)) and all(_is_label(cell) or _MISSING.fullmatch(cell) for cell in cells)


def _word_columns(rows: list[_Row]) -> dict[int, str]:
    """Find the columns that hold more words than numbers, each with one of its words."""
    sample = [row.cells for row in rows[:: max(len(rows) // 8, 1)]]
    return {
        at: next(filter(_is_label, cells))
        for at, cells in enumerate(zip_longest(*sample, fillvalue=""))
        if sum(map(_is_label, cells)) > sum(_is_number(cell) and cell != "nan" for cell in cells)
    }


def _is_heading(row: _Row, width: int) -> bool:
    """Tell whether a row above the numbers is empty, a title or a header. A label and then only numbers is data."""
    if not any(map(_is_number, row.cells)):
        return any(map(_is_label, row.cells)) or not any(row.cells)
    return row.filled != width and _is_label(row.cells[0]) and any(map(_is_label, row.cells[1:]))


def _doubt(subject: str, fix: str) -> InputError:
    return InputError(f"{subject} could be labels or data. Set data.{fix}.")


def _has_numeric_header(path: Path, rows: list[_Row], width: int, is_indexed: bool | None) -> bool:
    """Tell whether the first row, which has numbers in it, names the columns. Columns of words are no evidence."""
    words = _word_columns(rows[1:]).keys() - {0}
    names_a_class = any(_CLASS_NAME.fullmatch(cell) for at, cell in enumerate(rows[0].cells) if at in words)
    is_full = rows[0].filled == width
    rows = [row.without(words) for row in rows[:1000]]
    first = rows[0].cells[: rows[0].filled]
    second = rows[1].cells[: len(first)] if rows[1:] else []
    # Under a corner that is left out, empty or called "id", numbers in order are column names.
    if len(first) == width - len(words) - 1 and _counts_from_zero(first):
        return True
    if _INDEX_NAME.fullmatch(first[0]) and (_rises(first[1:]) or (not first[0] and _is_ordered(_values(first[1:])))):
        labels = _column(rows[1:], 0)
        is_an_index = all(map(_is_label, labels)) or (_are_whole(labels) and len({*labels}) == len(labels))
        return bool(first[0]) or _counts_from_zero(first[1:]) or is_an_index
    skip = _is_label(first[0])
    has_corner = bool(_CORNER_NAME.fullmatch(first[0]) and second and not _CORNER_NAME.fullmatch(second[0]))
    over_numbers = [_is_label(cell) and _is_number(below) for cell, below in zip(first, second, strict=False)]
    if is_full and any(over_numbers[1:]) and (has_corner or _INDEX_NAME.fullmatch(first[0])):
        return True
    is_named = has_corner or names_a_class or any(over_numbers[bool(is_indexed) :])
    if is_full and (is_named or _is_numbering(first[skip:], second[skip:]) or _starts_with_scale(rows)):
        raise _doubt(f"{path}, line {rows[0].number}: {quoted(', '.join(first))}", "header to true or false")
    return False


def _has_index(path: Path, names: list[str], rows: list[_Row]) -> bool:
    """Tell whether the first column names the rows."""
    width = len(rows[0].cells)
    if width == 1:
        return False
    first, second = _column(rows, 0), _column(rows, 1)
    is_marked = bool(names and (len(names) < width or _INDEX_NAME.fullmatch(names[0])))
    is_measured = bool(names and names[0]) and not all(_is_label(cell) or cell.isdecimal() for cell in first)
    if _are_words(first) or (is_marked and not is_measured and (len(names) == width or _rises(first))):
        return True
    is_timed = names and _AXIS_NAME.fullmatch(names[0]) and _is_ordered(_values(first))
    if is_marked or is_timed or _is_numbering(first, second) or _is_an_axis(_values(first), _values(second)):
        raise _doubt(f"{path}: the first column, {quoted(', '.join(first[:20]))},", "index_column to true or false")
    return False


def _is_an_id(path: Path, title: str, cells: Sequence[str], is_first: bool) -> bool:
    """Tell whether a column of numbers names the rows, and ask if it only seems to."""
    known = [cell.removesuffix(".0") for cell in cells if not _MISSING.fullmatch(cell)]
    are_whole = _are_whole([cell.lstrip("-") for cell in known])
    if are_whole and _ID_NAME.fullmatch(title):
        return True
    is_key = _CLASS_NAME.fullmatch(title) or (_KEY_NAME.fullmatch(title) and len({*known}) == len(known))
    counts = are_whole and len(known) >= 6 and {*np.diff(_values(known))} in ({1}, {-1})
    is_axis = not is_first and (counts or (_AXIS_NAME.fullmatch(title) and _is_ordered(_values(known))))
    if (are_whole and is_key) or is_axis:
        fix = 'label_columns to its name or its number from 0 to leave it out, or to "[]" to decompose it'
        raise _doubt(f"{path}: the column {quoted(title or ', '.join(known))}", fix)
    return False


def _values(cells: list[str]) -> np.ndarray:
    """Convert the cells if all are plain numbers of moderate size, with either decimal mark; else give nothing."""
    values = pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce").astype(float)
    return values if (np.abs(values) < 1e15).all() else np.array([])


def _are_whole(cells: list[str]) -> bool:
    return bool(cells) and all(map(str.isdecimal, cells))


def _counts_from_zero(cells: list[str]) -> bool:
    return len(cells) >= 2 and all(cell == str(count) for count, cell in enumerate(cells))


def _rises(cells: list[str]) -> bool:
    return _are_whole(cells) and all(int(earlier) < int(later) for earlier, later in pairwise(cells))


def _is_ordered(values: np.ndarray) -> bool:
    return len(values) >= 3 and bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _is_even(values: np.ndarray) -> bool:
    return _is_ordered(values) and np.ptp(steps := np.diff(values)) <= 0.02 * abs(steps[0])


def _is_numbering(cells: list[str], neighbours: list[str]) -> bool:
    """Tell whether an outer row or column counts from 0, or rises like years while the next does not."""
    if len(cells) < 3 or not _rises(cells) or _rises(neighbours):
        return _counts_from_zero(cells)
    return len(cells) >= 6 or _is_even(_values(cells)) or not _are_whole([cell.lstrip("-") for cell in neighbours])


def _is_an_axis(values: np.ndarray, neighbours: np.ndarray) -> bool:
    """Tell whether an outer row or column is evenly spaced, or long and in order, and unlike the next one."""
    is_even = len(values) >= 4 and _is_even(values)
    if len(neighbours) != len(values) or not (is_even or (len(values) >= 8 and _is_ordered(values))):
        return False
    is_apart = np.abs(values - neighbours).mean() >= 0.3 * np.ptp(values)  # unlike a kernel or a smooth field
    return is_apart and (is_even != _is_even(neighbours) or not _is_ordered(neighbours))


def _starts_with_scale(rows: list[_Row]) -> bool:
    """Tell whether the first row is like wavelengths or years: an axis, or in order and far above all that follows."""
    skip = _is_label(rows[0].cells[0])
    values, *rest = (_values(row.cells[skip : row.filled]) for row in rows[:20])
    two_years = skip and len(values) == 2 and _rises(rows[0].cells[1:3])
    if not (rest and all(map(len, rest)) and (two_years or _is_ordered(values))):
        return False
    is_above = np.abs(values).min() > 5 * max(np.abs(row).max() for row in rest)
    return _is_an_axis(values, rest[0]) or (is_above and (skip or _is_even(values) or max(len(values), len(rest)) >= 6))
