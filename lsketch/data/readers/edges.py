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

    nodes: dict[str, int] = {}
    ends = array("i")
    for pair in _pairs(path, chain(head[start:], rows), indexed, notes):
        ends.extend(nodes.setdefault(node.removesuffix(".0"), len(nodes)) for node in pair)
    if ends and start == 0 and _may_be_header(head[0], ends):
        notes.append(
            f"Read {quoted(head[0][1].strip())} in {path.name} as an edge. If it is a header, put # before it."
        )

    rank = np.empty(len(nodes), np.int32)
    rank[[nodes[node] for node in sorted(nodes, key=lambda node: (len(node), node))]] = np.arange(len(nodes))
    sources, targets = rank[np.array(ends)].reshape(-1, 2).T
    edges = scipy.sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(len(nodes), len(nodes)))
    return edges.astype(np.float32)


def _first_edge(head: list[Row]) -> int:
    """How many rows of titles and column names come first."""
    leading = [tokens for _, _, tokens in head[:_MAX_TITLE_LINES]]
    for index, (_, line, tokens) in enumerate(head[:_MAX_TITLE_LINES]):
        named = len(tokens) == 2 and all(_COLUMN_NAME.fullmatch(token) for token in tokens)
        if named or (tokens == ["0", "1"] and line.lstrip('"')[0] in ",;"):
            return index + 1
    numeric = [all(token.isdigit() for token in tokens) for _, _, tokens in head]
    if True in numeric[:_MAX_TITLE_LINES] and all(numeric[numeric.index(True) :]):
        return numeric.index(True)
    return next((index for index, tokens in enumerate(leading) if len(tokens) == 2), 0)


def _may_be_header(first: Row, ends: array) -> bool:
    """Whether the first edge is pandas' "0,1", or two words that never come up again."""
    _, line, tokens = first
    lone = ends.count(0) == ends.count(1) == 1
    if tokens == ["0", "1"]:
        return lone or " " not in line
    return lone and not any(token.isdigit() for token in tokens)


def _pairs(path: Path, rows: Iterator[Row], indexed: bool, notes: list[str]) -> Iterator[list[str]]:
    for count, (number, line, tokens) in enumerate(rows):
        pair = tokens[indexed:]
        if "+" in line and _ROUNDED.search(line):
            raise InputError(
                f"{path}, line {number}: a spreadsheet has rounded the ids in {quoted(line.strip())}. "
                "Export them as text, or use the original file."
            )
        if len(pair) == 2:
            yield pair
        elif len(pair) < 2 and count and next(rows, None) is None:
            notes.append(f"{path.name} is cut off at line {number}: read the {count:,} edges before it.")
        else:
            raise InputError(
                f"{path}, line {number}: expected two node ids, found {quoted(line.strip())}. "
                "Remove any index, weight or time column, and any separator inside an id."
            )
