"""Reviews streamed from JSON lines or CSV, as (group, text) pairs."""

import csv
import json
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from lsketch.data.readers.failures import quoted
from lsketch.data.readers.text import is_filler, read_lines
from lsketch.errors import InputError

_PREAMBLE_LINES = 50  # titles and comments before the header or the first record
_OPTIONS = "Name the fields with data.group_field and data.text_field."

Lines = Iterator[tuple[int, str]]
Records = Iterator[tuple[int, Any, Any]]


def read_reviews(path: Path, fields: tuple[str, str], encoding: str, notes: list[str]) -> Iterator[tuple[str, str]]:
    """The (group, text) of each review, from the two `fields`. `notes` gets what was left out."""
    lines = enumerate(read_lines(path, encoding), 1)
    head = list(islice(lines, _PREAMBLE_LINES))
    count = incomplete = 0
    cut_off: list[int] = []
    for number, group, text in _records(path, head, lines, fields, cut_off):
        if isinstance(group, list | dict) or not isinstance(text, str | None):
            raise InputError(f"{path}, line {number}: the group must be a name and the text a string. {_OPTIONS}")
        name = "" if group is None else str(group).strip()
        if name and text and not text.isspace():
            count += 1
            yield name, text
        else:
            incomplete += 1
    if count == 0:
        raise InputError(f"{path} has no complete review with both a group and a text. {_OPTIONS}")
    if cut_off:
        notes.append(f"{path.name} is cut off in the record at line {cut_off[0]}: read {count:,} reviews before it.")
    if incomplete:
        notes.append(f"Skipped {incomplete:,} review(s) in {path.name} without a group or a text.")


def _records(path: Path, head: list[tuple[int, str]], rest: Lines, fields: tuple[str, str], cut: list[int]) -> Records:
    """Find where the data starts, and in which format."""
    wanted = [_column_name(field) for field in fields]
    for index, (_, line) in enumerate(head):
        if line.lstrip().startswith("{"):
            return _json_records(path, chain(head[index:], rest), fields, cut)
        if line.strip() == "[" or line.replace(" ", "").startswith("[{"):
            raise InputError(f"{path} is one JSON array. Save it as JSON lines, with one review on each line.")
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:10_000].lstrip("#")], delimiter=delimiter, skipinitialspace=True), [])
            header = [_column_name(cell) for cell in cells]
            if all(field in header for field in wanted):
                if any(header.count(field) > 1 for field in wanted):
                    raise InputError(f"{path} has several columns named {fields[0]!r} or {fields[1]!r}. Rename one.")
                return _csv_records(path, chain(head[index + 1 :], rest), delimiter, header, wanted, cut)
    first = next((line.strip() for _, line in head if not is_filler(line)), "")
    raise InputError(
        f"{path} is neither JSON lines nor CSV with the columns {fields[0]!r} and {fields[1]!r}: it starts with "
        f"{quoted(first)}. {_OPTIONS}"
    )


def _column_name(cell: str) -> str:
    return cell.strip().casefold().replace(" ", "_")


def _json_records(path: Path, lines: Lines, fields: tuple[str, str], cut: list[int]) -> Records:
    decode = json.JSONDecoder(strict=False).decode
    seen: set[str] = set()
    for number, line in lines:
        try:
            record = decode(line.rstrip().removesuffix(","))
        except (ValueError, RecursionError) as error:
            if is_filler(line):
                continue
            unfinished = line.lstrip().startswith("{") and not line.rstrip().endswith("}")
            if unfinished and all(is_filler(later) for _, later in lines):
                cut.append(number)
                break
            raise InputError(
                f"{path}, line {number}: {quoted(line.strip())} is not a whole JSON object. Put one review per line."
            ) from error
        if not isinstance(record, dict):
            raise InputError(f"{path}, line {number}: expected a JSON object. Put one review on each line.")
        if not seen.issuperset(fields):
            seen.update(record)
        yield number, record.get(fields[0]), record.get(fields[1])
    for field in fields:
        if seen and field not in seen:
            raise InputError(f"{path} has no field {field!r}, only {', '.join(sorted(seen)[:20])}. {_OPTIONS}")


def _csv_records(
    path: Path, lines: Lines, delimiter: str, header: list[str], wanted: list[str], cut: list[int]
) -> Records:
    group, text = (header.index(field) for field in wanted)
    for number, line in lines:
        # Inside a quoted text a comment sign is just text, so each record's first line is looked at on its own.
        comment = is_filler(line)
        if comment and (line.lstrip('"#/%')[:1].isspace() or delimiter not in line.rstrip(delimiter + "\n")):
            continue
        record = chain([line], (later for _, later in lines))
        try:
            cells = next(csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=True))
            fits = max(group, text) < len(cells) and not any(cell.strip() for cell in cells[len(header) :])
            problem = None if fits else f"{len(cells)} cells under a header of {len(header)}"
            unfinished = len(cells) < len(header)
        except csv.Error as error:
            problem, unfinished = str(error), "end of data" in str(error)
        if problem is None:
            if [_column_name(cells[group]), _column_name(cells[text])] != wanted:  # a header again
                yield number, cells[group], cells[text]
        elif unfinished and all(is_filler(later) for _, later in lines):
            cut.append(number)
        else:
            raise InputError(
                f"{path}, line {number}: {problem}. Put texts in double quotes, and double the quotes inside them."
            )
