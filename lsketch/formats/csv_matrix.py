"""A matrix in a CSV file: its numbers, without the titles, header and index around them."""

from pathlib import Path

import numpy as np

from lsketch.errors import InputError
from lsketch.formats.cells import parse_numbers, read_rows, with_nan
from lsketch.formats.csv_labels import (
    counts_from_zero,
    has_index,
    has_numeric_header,
    is_a_scale,
    is_heading,
    refuse_words,
)


def read_csv_matrix(
    path: Path,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    encoding: str | None = None,
    comments: bool | None = None,
    gaps: bool = False,
    notes: list[str] | None = None,
) -> np.ndarray:
    """The float64 matrix. What an option leaves as None is detected or, where the file is ambiguous, asked for.

    With `gaps`, empty and NA cells are NaN. `notes` gets what was left out.
    """
    notes = [] if notes is None else notes
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"data.delimiter is {delimiter!r}; give one character, or 'tab'.")
    if decimal not in (None, ".", ","):
        raise InputError(f"data.decimal is {decimal!r}; use '.' or ','.")
    rows, delimiter = read_rows(path, delimiter, encoding, comments, notes, gaps)

    width = max(len(row.cells) + gaps * row.blanks for row in rows[len(rows) // 2 :])
    start = next((at for at, row in enumerate(rows) if row.joined and not is_heading(row.cells, width)), len(rows))
    while start and not rows[start - 1].joined:  # empty rows below the headings are data
        start -= 1
    above, rows = rows[:start], rows[start:]
    names = next((row.cells for row in reversed(above) if len(row.cells) in (width, width - 1) and row.cells[1:]), None)
    # A title can pass for names in words, so the numbers that pandas calls its columns are looked for under those too.
    first = [cell for cell in rows[0].cells if cell] if rows else []
    header_in_doubt = bool(rows) and (names is None or counts_from_zero(first) or is_a_scale(rows))
    if header_in_doubt and (has_numeric_header(path, rows, width) if header is None else header):
        names = rows[0].cells
        above.append(rows.pop(0))
    if not rows:
        raise InputError(f"{path} has no rows of numbers. Check the file, data.delimiter and data.header.")

    for row in rows:
        ends_in_gaps = len(row.cells) < width <= len(row.cells) + row.blanks
        if len(row.cells) != width and not (gaps and ends_in_gaps):
            fix = "set data.fill" if ends_in_gaps else "set data.delimiter or data.header"
            raise InputError(
                f"{path}, line {row.number}: {len(row.cells)} value(s) where other rows have {width}. Fill in or "
                f"remove that row, or {fix}."
            )
    rows = [with_nan(row, width) for row in rows] if gaps else rows
    refuse_words(path, names, rows, first=0 if index_column is False else 1)
    left_out = [f"{len(above):,} line(s) of titles and column names"] if above else []
    if has_index(path, names, rows) if index_column is None else index_column:
        if rows[-1].cells[0].casefold().rstrip(":") in ("total", "totals", "sum", "grand total"):
            raise InputError(f"{path}, line {rows[-1].number}: this is a row of totals. Remove or rename it.")
        rows = [row.part(1) for row in rows]
        left_out.append("the first column, which names the rows")
    if left_out:
        notes.append(f"Left out of {path.name}: {' and '.join(left_out)}.")
    return parse_numbers(path, rows, delimiter, decimal)
