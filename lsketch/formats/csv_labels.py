"""Telling the labels in a CSV file's first row and column from its data, or asking where that cannot be told."""

import re
from collections.abc import Callable, Collection, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np

from lsketch.errors import InputError
from lsketch.formats.cells import MISSING, Row, is_number
from lsketch.formats.failures import quoted

_INDEX_NAME = re.compile(r"|id|idx|index|row|row_?id|no\.?|nr\.?|unnamed: 0", re.IGNORECASE)
# Cells that stand where a number should: missing values, spreadsheet errors, and amounts such as $5, 5% or (5).
_NOT_A_LABEL = re.compile(r"|n/?a|null|none|#(n/a|.*[!?])|[-?]+|[-$€£(\s]*[\d.,\s]+[-$€£%)\s]*", re.IGNORECASE)
_CORNER_NAME = re.compile(r"(sample|name|label|wave_?(length|number)|freq(uency)?|band|nm)s?([_ ].*)?", re.IGNORECASE)
_AXIS_NAME = re.compile(r"(t|time(stamp)?|date|year|wave_?(length|number)|freq(uency)?)([_ (].*)?", re.IGNORECASE)
_ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|idx|identifier)|id[\W_].*|(sample|subject|patient)id)|.*[a-z]I[Dd]")
_CLASS_NAME = re.compile(
    r"(.*[\W_])?(class|label|target|group|cluster|batch|category|species)|sample|subject|patient", re.I
)
_KEY_NAME = re.compile(r"(.*[\W_])?(no\.?|nr\.?|num(ber)?|#|code|key|index|year|date|time(stamp)?)", re.IGNORECASE)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}")
_SAMPLED_ROWS = 8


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
            f"{path}: the first column ({quoted(', '.join(first[:20]))}) could be row numbers or data. "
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


def is_an_id(path: Path, title: str, cells: Callable[[], list[str]]) -> bool:
    """Whether a column of whole numbers names the rows. If its title only suggests that, the user is asked."""
    if not any(name.fullmatch(title) for name in (_ID_NAME, _CLASS_NAME, _KEY_NAME)):
        return False
    known = [cell.removesuffix(".0") for cell in cells() if not MISSING.fullmatch(cell)]
    if not known or not all(cell.lstrip("-").isdecimal() for cell in known):
        return False
    if _ID_NAME.fullmatch(title):
        return True
    if _CLASS_NAME.fullmatch(title) or len({*known}) == len(known):
        raise InputError(
            f"{path}: the column {quoted(title)} could be labels or data. To leave it out, set data.label_columns to "
            f'"[{title}]"; to decompose it, to "[]".'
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
