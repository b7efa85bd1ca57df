"""Adjacency matrices of graphs: the paper's Social dataset."""

from dataclasses import dataclass

from lsketch.data.base import MatrixData
from lsketch.formats.kinds.graphs import GraphReader


@dataclass(eq=False, kw_only=True)
class GraphData(GraphReader, MatrixData):
    """An edge list, or a folder of .edges or .txt files. Each graph becomes a sparse 0/1 adjacency matrix.

    It takes the options of `GraphReader` and of `MatrixData`.
    """
