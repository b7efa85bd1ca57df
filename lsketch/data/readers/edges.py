"""Edge lists as SNAP distributes them: two node ids on each line."""

import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import scipy.sparse

from lsketch.data.readers.failures import quoted
from lsketch.data.readers.text import is_filler, read_lines
from lsketch.errors import InputError

_TOKEN = re.compile(r'[^\s,;|"]+')
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d+", re.IGNORECASE)
_NUMBER = re.compile(r"[-+.\dE]*\d", re.IGNORECASE)
_MISSING = frozenset({"nan", "NaN", "NA", "n/a", "N/A", "null", "NULL", "#N/A", "#REF!", "#VALUE!", "#DIV/0!"})
_TARGET_NAME = re.compile(r"(target|dst|to|followee)_?(node)?_?(id)?", re.IGNORECASE)
_COLUMN_NAME = re.compile(r"((source|target|src|dst|from|to|node|id|follower|followee)[_\d]*)+", re.IGNORECASE)
_MAX_TITLE_LINES = 5

Row = tuple[int, str, list[str]]


def read_edges(path: Path, encoding: str | None, notes: list[str]) -> scipy.sparse.csr_array:
    """The float32 0/1 adjacency matrix, with nodes in order of id. Ids are text: Google+ has 21 digits in them."""
    lines = enumerate(read_lines(path, encoding), 1)
    rows = ((number, line, _TOKEN.findall(line)) for number, line in lines if not is_filler(line))
    head = list(islice(rows, 4 * _MAX_TITLE_LINES))
    start = _first_edge(head)
    # pandas and R write an index column, and leave its name empty.
    indexed = 0 < start < len(head) and head[start - 1][1].lstrip('"')[0] in ",;\t" and len(head[start][2]) == 3
    step = -1 if start and _TARGET_NAME.fullmatch(head[start - 1][2][0]) else 1  # a header may say "target,source"

    nodes: dict[str, int] = {}
    ends = array("i")
    for pair in _pairs(path, chain(head[start:], rows), indexed, notes):
        ends.extend(nodes.setdefault(node.removesuffix(".0"), len(nodes)) for node in pair[::step])
    if ends and not indexed and _may_be_header(head[start], ends):
        notes.append(
            f"Read {quoted(head[start][1].strip())} in {path.name} as an edge. If it is a header, put # before it."
        )

    rank = np.empty(len(nodes), np.int32)
    rank[[nodes[node] for node in sorted(nodes, key=lambda node: (len(node), node))]] = np.arange(len(nodes))
    sources, targets = rank[np.array(ends)].reshape(-1, 2).T
    edges = scipy.sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(len(nodes), len(nodes)))
    return edges.astype(np.float32)


def _first_edge(head: list[Row]) -> int:
    """How many rows of titles and column names come first."""
    numeric_ids = all(token.isdigit() for _, _, tokens in head[-1:] + head[_MAX_TITLE_LINES:] for token in tokens)
    for index, (_, line, tokens) in enumerate(head[:_MAX_TITLE_LINES]):
        words = sum(not _NUMBER.fullmatch(token) for token in tokens)
        if len(tokens) == 2:
            pandas_names = tokens == ["0", "1"] and line.lstrip('"')[0] in ",;"
            heading = pandas_names or all(map(_COLUMN_NAME.fullmatch, tokens)) or (numeric_ids and words == 2)
        else:
            heading = 2 * words > len(tokens)
        if not heading:
            return index
    return 0 if len(head) > 1 else len(head)


def _may_be_header(first: Row, ends: array) -> bool:
    """Whether the first edge is pandas' "0,1", or has words for ids that never come up again."""
    _, line, tokens = first
    once = [ends.count(node) == 1 for node in ends[:2]]
    if tokens == ["0", "1"]:
        return all(once) or " " not in line
    words = [not _NUMBER.fullmatch(token) for token in tokens]
    return any(words) and once == words


def _pairs(path: Path, rows: Iterator[Row], indexed: bool, notes: list[str]) -> Iterator[list[str]]:
    for count, (number, line, tokens) in enumerate(rows):
        pair = tokens[indexed:]
        if "+" in line and _ROUNDED.search(line):
            raise InputError(
                f"{path}, line {number}: a spreadsheet has rounded the ids in {quoted(line.strip())}. "
                "Export them as text, or use the original file."
            )
        if len(pair) == 2 and _MISSING.isdisjoint(pair):
            yield pair
        elif len(pair) < 2 and count and next(rows, None) is None:
            notes.append(f"{path.name} is cut off at line {number}: read the {count:,} edges before it.")
        else:
            raise InputError(
                f"{path}, line {number}: expected two node ids, found {quoted(line.strip())}. "
                "Remove any index, weight or time column, and any separator inside an id."
            )
