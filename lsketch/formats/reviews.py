"""Reviews streamed from JSON lines or CSV, as (group, text) pairs."""

import csv
import json
from collections import Counter, deque
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from lsketch.errors import InputError
from lsketch.formats.failures import quoted
from lsketch.formats.text import is_blank, is_filler, read_lines

_PREAMBLE_LINES = 50  # titles and comments before the header or the first record
_OPTIONS = "Name the fields with data.group_field and data.text_field."

Lines = Iterator[tuple[int, str]]
Records = Iterator[tuple[int, Any, Any]]


# What the readers count, and the note for each count.
_REMARKS = {
    "titles": "Left out {count:,} line(s) before the first review of {name}.",
    "comments": "Skipped {count:,} comment line(s) of {name} that look like reviews.",
    "plain": "Read the quotes in {count:,} line(s) of {name} as text. If they enclose a cell, set data.quoted to true.",
    "enclosed": "Quotes join {count:,} line(s) of {name} that look like reviews to the one above. If the quotes are "
    "just text, set data.quoted to false.",
    "swallowed": "The quote in the cut-off record of {name} is never closed, which loses {count:,} more line(s).",
}


def read_reviews(
    path: Path, fields: tuple[str, str], encoding: str, notes: list[str], quoted_cells: bool | None = None
) -> Iterator[tuple[str, str]]:
    """The (group, text) of each review, from the two `fields`. `notes` gets what was left out or guessed."""
    lines = enumerate(read_lines(path, encoding), 1)
    count = incomplete = 0
    seen: Counter[str] = Counter()  # and under "cut", the line of a cut-off record
    for number, group, text in _records(path, lines, fields, seen, quoted_cells):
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
    notes += [text.format(count=seen[key], name=path.name) for key, text in _REMARKS.items() if seen[key]]
    if cut_off := seen["cut"]:
        notes.append(f"{path.name} is cut off in the record at line {cut_off}: read {count:,} reviews before it.")
    if incomplete:
        notes.append(f"Skipped {incomplete:,} review(s) in {path.name} without a group or a text.")


def _records(path: Path, lines: Lines, fields: tuple[str, str], tally: Counter[str], quotes: bool | None) -> Records:
    """Find where the data starts, and in which format."""
    head = list(islice(lines, _PREAMBLE_LINES))
    wanted = [_column_name(field) for field in fields]
    for index, (_, line) in enumerate(head):
        if line.lstrip().startswith("{"):
            return _json_records(path, chain(head[index:], lines), fields, tally)
        if line.strip() == "[" or line.replace(" ", "").startswith("[{"):
            raise InputError(f"{path} is one JSON array. Save it as JSON lines, with one review on each line.")
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:10_000].lstrip("#")], delimiter=delimiter, skipinitialspace=True), [])
            header = [_column_name(cell) for cell in cells]
            if all(field in header for field in wanted):
                if any(header.count(field) > 1 for field in wanted):
                    raise InputError(f"{path} has several columns named {fields[0]!r} or {fields[1]!r}. Rename one.")
                return _csv_records(path, chain(head[index + 1 :], lines), delimiter, header, wanted, tally, quotes)
        tally["titles"] += not is_filler(line)
    first = next((line.strip() for _, line in head if not is_filler(line)), "")
    raise InputError(
        f"{path} is neither JSON lines nor CSV with the columns {fields[0]!r} and {fields[1]!r}: it starts with "
        f"{quoted(first)}. {_OPTIONS}"
    )


def _column_name(cell: str) -> str:
    return cell.strip().casefold().replace(" ", "_")


def _json_records(path: Path, lines: Lines, fields: tuple[str, str], tally: Counter[str]) -> Records:
    decode = json.JSONDecoder(strict=False).decode
    seen: set[str] = set()
    for number, line in lines:
        try:
            record = decode(line.rstrip().removesuffix(","))
        except (ValueError, RecursionError) as error:
            if is_filler(line):
                tally["comments"] += "{" in line
                continue
            unfinished = line.lstrip().startswith("{") and not line.rstrip().endswith("}")
            if unfinished and all(is_filler(later) for _, later in lines):
                tally["cut"] = number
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
    path: Path, lines: Lines, delimiter: str, header: list[str], wanted: list[str], tally: Counter, quotes: bool | None
) -> Records:
    (group, text) = (header.index(field) for field in wanted)
    returned = deque[tuple[int, str]]()

    def take() -> tuple[int, str] | None:
        return returned.popleft() if returned else next(lines, None)

    def record(taken: list[tuple[int, str]]) -> Iterator[str]:
        yield taken[0][1]
        for later in iter(take, None):
            taken.append(later)
            yield later[1]

    def is_whole(line: str) -> bool:
        return line.count(delimiter) + 1 == len(header)

    def parse(source: Any, quoting: Any) -> tuple[list[str], str | None, bool]:
        """The cells, what is wrong with them, and whether that could be because the file ends."""
        try:
            cells = next(csv.reader(source, delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True))
        except csv.Error as error:
            return [], str(error), "end of data" in str(error)
        fits = max(group, text) < len(cells) and not any(cell.strip() for cell in cells[len(header) :])
        return cells, None if fits else f"{len(cells)} cells under a header of {len(header)}", len(cells) < len(header)

    for number, line in iter(take, None):
        # Inside a quoted text a comment sign is just text, so each record's first line is looked at on its own.
        if is_filler(line) and (line.lstrip('"#/%')[:1].isspace() or delimiter not in line.rstrip(delimiter + "\n")):
            tally["comments"] += is_whole(line) and not is_blank(line)
            continue
        taken = [(number, line)]
        cells, problem, unfinished = parse(record(taken), csv.QUOTE_NONE if quotes is False else csv.QUOTE_MINIMAL)
        later = [content for _, content in taken[1:] if content.strip()]
        if quotes is None and (later or problem) and '"' in line:
            # Programs that write tabs seldom quote. With commas, only quotes that fail as such are taken for text.
            if (delimiter == "\t" or (problem and later)) and all(map(is_whole, [line, *later])):
                returned.extendleft(reversed(taken[1:]))
                (cells, problem, unfinished) = parse([line], csv.QUOTE_NONE)
                later = []
                tally["plain"] += 1
            tally["enclosed"] += 0 if problem else sum(map(is_whole, later))
        if problem is None:
            if [_column_name(cells[group]), _column_name(cells[text])] != wanted:  # a header again
                yield number, cells[group], cells[text]
        elif unfinished and all(is_filler(rest) for _, rest in iter(take, None)):
            tally["cut"] = number
            tally["swallowed"] = len(later)
        else:
            raise InputError(
                f"{path}, line {number}: {problem}. Put texts in double quotes, and double the quotes inside them; or "
                "if quotes are just text, set data.quoted to false."
            )
