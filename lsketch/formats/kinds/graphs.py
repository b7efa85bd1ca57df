"""Edge lists as SNAP distributes them, as adjacency matrices: the paper's Social dataset."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import ClassVar

import numpy as np
import scipy.sparse

from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.formats.failures import MAX_SIDE, check_occupied, check_shape, quoted, require_positive
from lsketch.formats.folders import existing_path, list_files, short_names
from lsketch.formats.kinds.base import Reader
from lsketch.formats.text import after_comment_sign, is_filler, read_lines

_TOKEN = re.compile(r'[^\s,;|"]+')
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d+", re.IGNORECASE)
_NUMBER = re.compile(r"[-+.\dE]*\d", re.IGNORECASE)
_MISSING = frozenset({"nan", "NaN", "NA", "n/a", "N/A", "null", "NULL", "#N/A", "#REF!", "#VALUE!", "#DIV/0!"})
_TARGET_NAME = re.compile(r"(target|dst|to|followee)_?(node)?_?(id)?", re.IGNORECASE)
_COLUMN_NAME = re.compile(r"((source|target|src|dst|from|to|node|id|follower|followee)[_\d]*)+", re.IGNORECASE)
_WHOLE = re.compile(r"^(\d+)\.0$")  # an id that pandas has made a float
# An id with a space in it, as in "New York,Boston".
_SPLIT_ID = re.compile(r"\s*([^\s,;|{]+ +[^\s,;|{][^,;|\t{]*[,;|\t]|[^\s,;|{]+[,;|\t] *[^\s,;|{]+ +[^\s,;|{])")
_MAX_TITLE_LINES = 5

Row = tuple[int, str, list[str]]


@dataclass(eq=False, kw_only=True)
class GraphReader(Reader):
    """An edge list, or a folder of .edges or .txt files. Each graph becomes a sparse 0/1 adjacency matrix.

    Nodes are ordered by decreasing degree (in plus out), then by id, so that a row means the same in every graph.

    Args:
        nodes: Rows and columns of every matrix. Smaller graphs are padded with zeros; larger ones keep their nodes
            of highest degree. Null means the largest graph's count.
        directed: True takes the edges as listed. False adds the reverse of each.
        encoding: The files' text encoding, such as cp1252. Null detects it.
        comments: Whether lines that start with #, % or // are comments. Null says yes, and counts those that look like
            edges.
        drop_attributes: Leave out whatever follows an edge's two ids, such as a weight or a time. False refuses it.
    """

    kind: ClassVar[str] = "graphs"
    suffixes: ClassVar[frozenset[str]] = frozenset({".edges"})
    also_reads: ClassVar[frozenset[str]] = frozenset({".csv", ".edgelist", ".tsv", ".txt"})

    nodes: int | None = None
    directed: bool = True
    encoding: str | None = None
    comments: bool | None = None
    drop_attributes: bool = False

    def read(self) -> Collection:
        require_positive(nodes=self.nodes)
        if self.path is None:
            raise InputError(
                "No graphs come with lsketch. Download and unpack SNAP's https://snap.stanford.edu/data/ego-Gplus.html "
                "or ego-Twitter.html, and give the path of the folder of .edges files to --data.path."
            )
        path = existing_path(self.path)
        notes: list[str] = []
        skipped: list[str] = []
        files = list_files(path, self.suffixes, self.also_reads, skipped)
        graphs = {}
        for file, name in zip(files, short_names(files), strict=True):
            graph = read_edges(file, self.encoding, notes, self.comments, self.drop_attributes)
            if graph.nnz:
                graphs[name] = _by_degree(graph if self.directed else graph.maximum(graph.T))
        if not graphs:
            raise InputError(f"There are no edges in {path}. Give files with two node ids on each line.")
        if len(graphs) < len(files):
            notes.append(f"Skipped {len(files) - len(graphs)} file(s) without edges in {path}.")

        sizes = [graph.shape[0] for graph in graphs.values()]
        nodes = self.fitted.setdefault("nodes", self.nodes or max(sizes))
        check_shape("data.nodes", (nodes, nodes), 0)
        check_occupied("data.nodes", (nodes, nodes), max(graph.nnz for graph in graphs.values()))
        if larger := sum(size > nodes for size in sizes):
            notes.append(
                f"{larger} graph(s) have up to {max(sizes)} nodes; kept the {nodes} of highest degree in each."
            )
        if (smaller := sum(size < nodes for size in sizes)) and self.nodes is None:
            notes.append(f"Padded {smaller} graph(s) of as few as {min(sizes)} nodes to {nodes} (data.nodes).")
        for graph in graphs.values():
            graph.resize(nodes, nodes)
        return Collection(list(graphs.values()), list(graphs), str(path), notes=notes + skipped)


def _by_degree(graph: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    order = np.argsort(-(graph.sum(axis=0) + graph.sum(axis=1)), kind="stable")
    return graph[order][:, order].sorted_indices()


def read_edges(
    path: Path, encoding: str | None, notes: list[str], comments: bool | None = None, drop_attributes: bool = False
) -> scipy.sparse.csr_array:
    """The float32 0/1 adjacency matrix, with nodes in order of id. Ids are text: Google+ has 21 digits in them."""
    rows = _rows(path, encoding, comments, notes)
    head = list(islice(rows, 4 * _MAX_TITLE_LINES))
    start = _first_edge([(number, line, tokens[:2]) for number, line, tokens in head] if drop_attributes else head)
    if titles := [line for _, line, tokens in head[:start] if not all(map(_COLUMN_NAME.fullmatch, tokens))]:
        notes.append(f"Left out {len(titles)} line(s) of {path.name} as headings, such as {quoted(titles[0].strip())}.")
    # pandas and R write an index column, and leave its name empty.
    indexed = 0 < start < len(head) and head[start - 1][1].lstrip('"')[0] in ",;\t" and len(head[start][2]) == 3
    step = -1 if start and _TARGET_NAME.fullmatch(head[start - 1][2][0]) else 1  # a header may say "target,source"

    nodes: dict[str, int] = {}
    ends = array("i")
    for pair in _pairs(path, chain(head[start:], rows), indexed, drop_attributes, notes):
        for node in pair[::step]:
            ends.append(nodes.setdefault(_WHOLE.sub(r"\1", node) if "." in node else node, len(nodes)))
        if len(nodes) > MAX_SIDE:
            check_shape(path, (len(nodes), len(nodes)), 0)
    if ends and not indexed and _may_be_header(head[start], ends):
        notes.append(
            f"Read {quoted(head[start][1].strip())} in {path.name} as an edge. If it is a header, put # before it."
        )

    rank = np.empty(len(nodes), np.int32)
    rank[[nodes[node] for node in sorted(nodes, key=lambda node: (len(node), node))]] = np.arange(len(nodes))
    sources, targets = rank[np.array(ends)].reshape(-1, 2).T
    edges = scipy.sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(len(nodes), len(nodes)))
    if repeats := len(sources) - edges.nnz:
        notes.append(f"Left out {repeats:,} repeated edge(s) of {path.name}.")
    return edges.astype(np.float32)


def _rows(path: Path, encoding: str | None, comments: bool | None, notes: list[str]) -> Iterator[Row]:
    """The lines that are not comments. networkx ends each with its edge's attributes, and `{}` means none."""
    doubtful = 0
    first = ""
    for number, line in enumerate(read_lines(path, encoding, notes), 1):
        if not is_filler(line, comments):
            ids = line.rstrip().removesuffix(" {}").removesuffix("\t{}").removesuffix(",{}")
            yield number, line, _TOKEN.findall(ids)
        elif comments is None and _looks_like_an_edge(line):
            doubtful += 1
            first = first or line.strip()
    if doubtful:
        notes.append(
            f"Skipped {doubtful:,} comment line(s) of {path.name} that look like edges, such as {quoted(first)}. "
            "If they are edges, set data.comments to false."
        )


def _looks_like_an_edge(comment: str) -> bool:
    """Two ids, of which the first begins with the comment sign, as a hashtag does, or which are both numbers."""
    tokens, bare = (_TOKEN.findall(text.replace("{}", "")) for text in (comment, after_comment_sign(comment)))
    if len(bare) == 2 and all(map(_COLUMN_NAME.fullmatch, bare)):
        return False
    return (len(tokens) == 2 and bool(tokens[0].strip("#%/"))) or (len(bare) == 2 and all(map(str.isdigit, bare)))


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


def _pairs(path: Path, rows: Iterator[Row], indexed: bool, drop: bool, notes: list[str]) -> Iterator[list[str]]:
    dropped = 0
    for count, (number, line, tokens) in enumerate(rows):
        pair = tokens[indexed:]
        if drop and len(pair) > 2 and not _SPLIT_ID.match(line):
            pair = pair[:2]
            dropped += 1
        if "+" in line and _ROUNDED.search(" ".join(pair) if drop else line):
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
                "Remove any index column and any separator inside an id; data.drop_attributes drops weights and times."
            )
    if dropped:
        notes.append(f"Left out the attributes of {dropped:,} edge(s) of {path.name}.")


def is_edge_list(path: Path) -> bool:
    """Whether a text file begins with lines of two whole numbers, or of two words."""
    rows = [tokens for _, _, tokens in islice(_rows(path, None, True, []), 20)]
    are_ids = all(token.isdigit() or not _NUMBER.fullmatch(token) for tokens in rows for token in tokens)
    return are_ids and {*map(len, rows)} == {2}
