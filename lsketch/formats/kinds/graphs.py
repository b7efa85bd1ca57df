"""Edge lists as SNAP distributes them, as adjacency matrices: the paper's Social dataset."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import ClassVar
from unicodedata import normalize

import numpy as np
import scipy.sparse

from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.formats.failures import MAX_SIDE, Note, check_occupied, check_shape, quoted, require_positive
from lsketch.formats.folders import existing_path, list_files, short_names
from lsketch.formats.kinds.base import Reader
from lsketch.formats.text import is_filler, read_lines

_TOKEN = re.compile(r'[^\s,;|"]+')
_ROUNDED = re.compile(r"\b\d+E\+\d+", re.IGNORECASE)
_NUMBER = re.compile(r"[-+.\dE]*\d", re.IGNORECASE)
_MISSING = frozenset({"nan", "NaN", "NA", "n/a", "N/A", "null", "NULL", "#N/A", "#REF!", "#VALUE!", "#DIV/0!"})
_TARGET_NAME = re.compile(r"(target|dst|to|followee)_?(node)?_?(id)?", re.IGNORECASE)
_COLUMN_NAME = re.compile(r"((source|target|src|dst|from|to|node|id|follower|followee)[_\d]*)+", re.IGNORECASE)
_WHOLE = re.compile(r"^(\d+)\.0$")  # an id that pandas has made a float
# An id with a space in it, as in "New York,Boston".
_SPLIT_ID = re.compile(r"\s*([^\s,;|{]+ +[^\s,;|{][^,;|\t{]*[,;|\t]|[^\s,;|{]+[,;|\t] *[^\s,;|{]+ +[^\s,;|{])")
_COMMENTED_EDGE = re.compile(r"[#%/]+ ?\d+ \d+|[#%/]+(?!(?i:from|source))\w\S* \S+")  # as is a hashtag's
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
        comments: Whether lines that start with #, % or // are comments. Null says yes, and counts the doubtful ones.
        drop_attributes: Leave out whatever follows an edge's two ids, such as a weight or a time. False refuses it.
        literal: Take a title of two words above a header for an edge, and ids as spelt, with no Unicode normalisation.
    """

    kind: ClassVar[str] = "graphs"
    suffixes: ClassVar[frozenset[str]] = frozenset({".edges"})
    also_reads: ClassVar[frozenset[str]] = frozenset({".csv", ".edgelist", ".tsv", ".txt"})

    nodes: int | None = None
    directed: bool = True
    encoding: str | None = None
    comments: bool | None = None
    drop_attributes: bool = False
    literal: bool = False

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
            graph = self._adjacency(file, notes)
            if graph.nnz:
                graph = graph if self.directed else graph.maximum(graph.T)
                by_degree = np.argsort(-(graph.sum(axis=0) + graph.sum(axis=1)), kind="stable")
                graphs[name] = graph[by_degree][:, by_degree].sorted_indices()
        if not graphs:
            raise InputError(f"There are no edges in {path}. Give files with two node ids on each line.")
        if len(graphs) < len(files):
            notes.append(f"Skipped {len(files) - len(graphs)} file(s) without edges in {path}.")

        sizes = [graph.shape[0] for graph in graphs.values()]
        nodes = self.fitted.setdefault("nodes", self.nodes or max(sizes))
        check_shape("data.nodes", (nodes, nodes), 0)
        check_occupied("data.nodes", (nodes, nodes), max(graph.nnz for graph in graphs.values()))
        if larger := sum(size > nodes for size in sizes):
            notes.append(f"{larger} graph(s) have up to {max(sizes)} nodes; kept the {nodes} of highest degree.")
        if (smaller := sum(size < nodes for size in sizes)) and self.nodes is None:
            notes.append(f"Padded {smaller} graph(s) of as few as {min(sizes)} nodes to {nodes} (data.nodes).")
        for graph in graphs.values():
            graph.resize(nodes, nodes)
        return Collection(list(graphs.values()), list(graphs), str(path), notes=notes + skipped)

    def _adjacency(self, path: Path, notes: list[str]) -> scipy.sparse.csr_array:
        """Read a float32 0/1 matrix, with nodes in order of id. Ids are text: Google+ has 21 digits in them."""
        nodes: dict[str, int] = {}
        spellings: dict[str, str] = {}  # an accent may be part of its letter, or follow it
        ends = array("i")
        for node in chain.from_iterable(self._edges(path, notes)):
            if not (node.isascii() or self.literal):  # digits may be full-width
                composed = normalize("NFKC" if node.isdecimal() else "NFC", node)
                node = composed if composed.isascii() else spellings.setdefault(composed, node)
            ends.append(nodes.setdefault(_WHOLE.sub(r"\1", node) if "." in node else node, len(nodes)))
            if len(nodes) > MAX_SIDE:
                check_shape(path, (len(nodes), len(nodes)), 0)
        rank = np.argsort([nodes[node] for node in sorted(nodes, key=lambda node: (len(node), node))]).astype(np.int32)
        sources, targets = rank[np.array(ends)].reshape(-1, 2).T
        edges = scipy.sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(len(nodes),) * 2)
        if repeats := len(sources) - edges.nnz:
            notes.append(Note(f"Left out {repeats:,} repeated edge(s) of {path.name}.", "repeats", repeats))
        return edges.astype(np.float32)

    def _edges(self, path: Path, notes: list[str]) -> Iterator[list[str]]:
        """Stream the source and the target of each edge below the headings."""
        rows = _rows(path, self.encoding, self.comments, notes)
        head = list(islice(rows, 4 * _MAX_TITLE_LINES))
        start = _first_edge([(*row[:2], row[2][:2]) for row in head] if self.drop_attributes else head, self.literal)
        if titles := sum(not _are_names(tokens) for _, _, tokens in head[:start]):
            notes.append(Note(f"Left out {titles} line(s) of {path.name} as headings.", "headings", titles))
        # pandas and R write an index column, and leave its name empty. A header may also say "target,source".
        indexed = 0 < start < len(head) and head[start - 1][1].lstrip('"')[0] in ",;\t" and len(head[start][2]) == 3
        step = -1 if start and _TARGET_NAME.fullmatch(head[start - 1][2][0]) else 1
        dropped = 0
        rows = chain(head[start:], rows)
        for count, (number, line, tokens) in enumerate(rows):
            pair = tokens[indexed:]
            if self.drop_attributes and len(pair) > 2 and not _SPLIT_ID.match(line):
                pair = pair[:2]
                dropped += 1
            if "+" in line and _ROUNDED.search(" ".join(pair) if self.drop_attributes else line):
                raise InputError(f"{path}, line {number}: a spreadsheet has rounded the ids. Export them as text.")
            if len(pair) == 2 and _MISSING.isdisjoint(pair):
                yield pair[::step]
            elif len(pair) < 2 and count and next(rows, None) is None:
                notes.append(f"{path.name} is cut off at line {number}: read the {count:,} edges before it.")
            else:
                raise InputError(
                    f"{path}, line {number}: expected two node ids, found {quoted(line.strip())}. Remove any index "
                    "column and any separator inside an id; data.drop_attributes drops weights and times."
                )
        if dropped:
            notes.append(Note(f"Left out the attributes of {dropped:,} edge(s) of {path.name}.", "attributes", dropped))


def _rows(path: Path, encoding: str | None, comments: bool | None, notes: list[str]) -> Iterator[Row]:
    """Yield the lines that are not comments. networkx ends each with its edge's attributes, and `{}` means none."""
    doubtful = 0
    for number, line in enumerate(read_lines(path, encoding, notes), 1):
        tokens = _TOKEN.findall(line.rstrip().removesuffix("{}"))
        if not is_filler(line, comments):
            yield number, line, tokens
        elif comments is None and _COMMENTED_EDGE.fullmatch(" ".join(tokens)):
            doubtful += 1
    if doubtful:
        text = f"Skipped {doubtful:,} comment line(s) of {path.name} that look like edges (data.comments)."
        notes.append(Note(text, "comments", doubtful))


def _first_edge(head: list[Row], literal: bool = False) -> int:
    """Count the rows of titles and column names that come first."""
    for index, (above, row) in enumerate(pairwise([] if literal else head[:_MAX_TITLE_LINES]), 1):
        if row[0] > above[0] + 1 and any(map(_TARGET_NAME.fullmatch, row[2])) and _are_names(row[2]):
            return index + _first_edge(head[index:])  # a title of two words, an empty row, and then a header
    numeric_ids = all(token.isdigit() for _, _, tokens in head[-1:] + head[_MAX_TITLE_LINES:] for token in tokens)
    for index, (_, line, tokens) in enumerate(head[:_MAX_TITLE_LINES]):
        words = sum(not _NUMBER.fullmatch(token) for token in tokens)
        if len(tokens) == 2:
            pandas_names = tokens == ["0", "1"] and line.lstrip('"')[0] in ",;"
            heading = pandas_names or _are_names(tokens) or (numeric_ids and words == 2)
        else:
            heading = 2 * words > len(tokens)
        if not heading:
            return index
    return 0 if len(head) > 1 else len(head)


def _are_names(tokens: list[str]) -> bool:
    return all(map(_COLUMN_NAME.fullmatch, tokens))


def is_edge_list(path: Path) -> bool:
    """Tell whether a text file begins with lines of two whole numbers, or of two words."""
    rows = [tokens for _, _, tokens in islice(_rows(path, None, True, []), 20)]
    are_ids = all(token.isdigit() or not _NUMBER.fullmatch(token) for tokens in rows for token in tokens)
    return are_ids and {*map(len, rows)} == {2}
