"""A matrix in a CSV file: telling its numbers from the titles, header and index around them."""

import re
from pathlib import Path

import numpy as np

from lsketch.data.readers.cells import Row, is_number, parse_numbers, read_rows
from lsketch.data.readers.failures import quoted
from lsketch.errors import InputError

_INDEX_NAME = re.compile(r"|id|idx|index|row|row_?id|no\.?|nr\.?|unnamed: 0", re.IGNORECASE)
# Cells that stand where a number should: missing values, spreadsheet errors, and amounts such as $5, 5% or (5).
_NOT_A_LABEL = re.compile(r"|n/?a|null|none|#(n/a|.*[!?])|[-?]+|[-$€£(\s]*[\d.,\s]+[-$€£%)\s]*", re.IGNORECASE)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}")


def read_csv_matrix(
    path: Path,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """The float64 matrix. What an option leaves as None is detected or, where the file is ambiguous, asked for."""
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"data.delimiter is {delimiter!r}; give one character, or 'tab'.")
    if decimal not in (None, ".", ","):
        raise InputError(f"data.decimal is {decimal!r}; use '.' or ','.")
    rows, delimiter = read_rows(path, delimiter, encoding)

    width = max(len(row.cells) for row in rows[len(rows) // 2 :])
    start = next((index for index, row in enumerate(rows) if not _is_heading(row.cells, width)), len(rows))
    above, rows = rows[:start], rows[start:]
    names = next((row.cells for row in reversed(above) if len(row.cells) in (width, width - 1) and row.cells[1:]), None)
    # A title can pass for names in words, so the numbers that pandas calls its columns are looked for under those too.
    open_question = bool(rows) and (names is None or _counts_from_zero([cell for cell in rows[0].cells if cell]))
    if open_question and (_has_numeric_header(path, rows, width) if header is None else header):
        names, rows = rows[0].cells, rows[1:]
    if not rows:
        raise InputError(f"{path} has no rows of numbers. Check the file, data.delimiter and data.header.")

    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"{path}, line {row.number}: {len(row.cells)} value(s) where other rows have {width}. Fill in or "
                "remove that row, or set data.delimiter or data.header."
            )
    if _has_index(path, names, rows) if index_column is None else index_column:
        if rows[-1].cells[0].casefold().rstrip(":") in ("total", "totals", "sum", "grand total"):
            raise InputError(f"{path}, line {rows[-1].number}: this is a row of totals. Remove or rename it.")
        rows = [row.part(1) for row in rows]
    return parse_numbers(path, rows, delimiter, decimal)


def _is_label(cell: str) -> bool:
    return not is_number(cell) and (_DATE.fullmatch(cell) is not None or _NOT_A_LABEL.fullmatch(cell) is None)


def _is_heading(cells: list[str], width: int) -> bool:
    """Whether a row above the numbers is a title or a header in words. A label and then only numbers is data."""
    if not any(map(is_number, cells)):
        return any(map(_is_label, cells))
    return len(cells) != width and _is_label(cells[0]) and any(map(_is_label, cells[1:]))


def _has_numeric_header(path: Path, rows: list[Row], width: int) -> bool:
    """Whether the first row, which has numbers in it, names the columns."""
    first = rows[0].cells
    second = rows[1].cells if rows[1:] else []
    # Under a corner that is left out, empty or called "id", rising whole numbers are column names.
    if len(first) == width - 1 and _counts_from_zero(first):
        return True
    if _INDEX_NAME.fullmatch(first[0]) and _rising(first[1:]):
        corner_is_a_gap = not first[0] and not _could_be_index([row.cells[0] for row in rows[1:]])
        return not corner_is_a_gap
    skip = 1 if _is_label(first[0]) else 0
    if len(first) == width and _may_be_numbering(first[skip:], second[skip:]):
        raise InputError(
            f"{path}, line {rows[0].number}: {quoted(', '.join(first))} could be column names or data. "
            "Set data.header to true or false."
        )
    return False


def _has_index(path: Path, names: list[str] | None, rows: list[Row]) -> bool:
    """Whether the first column names the rows."""
    width = len(rows[0].cells)
    if width == 1:
        return False
    first, second = map(list, zip(*(row.cells[:2] for row in rows), strict=True))
    if all(map(_is_label, first)):
        return True
    marked = names is not None and (len(names) < width or _INDEX_NAME.fullmatch(names[0]) is not None)
    if marked and names is not None and (len(names) == width or _could_be_index(first)):
        return True
    if marked or _may_be_numbering(first, second):
        raise InputError(
            f"{path}: the first column ({quoted(', '.join(first[:20]))}) could be row numbers or data. "
            "Set data.index_column to true or false."
        )
    return False


def _whole_numbers(cells: list[str]) -> list[int]:
    """The cells' values if all are plain digits, else nothing."""
    return [int(cell) for cell in cells] if all(cell.isdecimal() and len(cell) < 19 for cell in cells) else []


def _counts_from_zero(cells: list[str]) -> bool:
    return len(cells) >= 2 and _whole_numbers(cells) == list(range(len(cells)))


def _rising(cells: list[str]) -> bool:
    values = _whole_numbers(cells)
    return bool(values) and bool((np.diff(values) > 0).all())


def _could_be_index(cells: list[str]) -> bool:
    return all(map(_is_label, cells)) or _rising(cells)


def _may_be_numbering(cells: list[str], neighbours: list[str]) -> bool:
    """Whether an outer row or column counts from 0, or rises like years or wavelengths while the next does not."""
    if _counts_from_zero(cells):
        return True
    values = _whole_numbers(cells)
    if len(values) < 3 or not _rising(cells) or _rising(neighbours):
        return False
    fractions = not all(cell.lstrip("-").isdecimal() for cell in neighbours)
    return fractions or len(values) >= 6 or len(set(np.diff(values))) == 1
