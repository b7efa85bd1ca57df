"""Adjacency matrices of graphs: the paper's Social dataset."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse

from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.formats.edges import read_edges
from lsketch.formats.failures import require_positive
from lsketch.formats.folders import existing_path, list_files, short_names
from lsketch.formats.kinds.base import Reader
from lsketch.formats.limits import check_shape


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
