import numpy as np
import pytest

from lsketch.data.graphs import GraphData
from lsketch.errors import InputError
from tests.tiny_files import write_edges

pytestmark = pytest.mark.filterwarnings("error")

EDGES = "5 30\n30 7\n30 9\n7 9\n"
ADJACENCY = [[0, 1, 1, 0], [0, 0, 1, 0], [0, 0, 0, 0], [1, 0, 0, 0]]  # nodes 30, 7, 9, 5


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "graph.edges").write_text(text, encoding="utf-8")
        found = GraphData(path=str(tmp_path / "graph.edges"), **options).read()
        return found[0].toarray().tolist(), found.notes

    return read


SAME = {
    "clean": EDGES,
    "reordered and repeated": "7 9\n30 9\n" + EDGES,
    "snap comments": "# Directed graph\n# FromNodeId\tToNodeId\n\n" + EDGES.replace(" ", "\t"),
    "spreadsheet": "\ufeffMy graph 2024;\r\nwho;whom\r\n" + EDGES.replace(" ", ";").replace("\n", "\r\n;\r\n"),
    "pandas": ",0,1\n0,5,30\n1,30,7\n2,30,9\n3,7,9\n",
    "target first": "target,source\n30,5\n7,30\n9,30\n9,7\n",
    "names": "Source,Target\neve,hub\nhub,ann\nhub,bob\nann,bob\n",
    "titled names": "Our friends,\n,\nSource,Target\neve,hub\nhub,ann\nhub,bob\nann,bob\n",
    "accents": "eve hüb\nhu\u0308b ann\nhüb bob\nann bob\n",
    "full-width digits": EDGES.replace("30", "３０", 1),
    "21 digits": "".join(f"{10**20 + int(a)} {10**20 + int(b)}\n" for a, b in map(str.split, EDGES.splitlines())),
}


@pytest.mark.parametrize("name", SAME)
def test_nodes_are_ordered_by_degree_however_the_file_was_saved(read, name):
    matrix, notes = read(SAME[name])
    left_out = {"reordered and repeated": "2 repeated edge(s)", "spreadsheet": "2 line(s)", "pandas": "1 line(s)"}
    left_out["titled names"] = "1 line(s)"
    assert matrix == ADJACENCY
    assert [f"Left out {left_out[name]}" in note for note in notes] == [True] * (name in left_out)


def test_undirected_graphs_are_symmetric(read):
    assert read(EDGES, directed=False)[0] == np.maximum(ADJACENCY, np.transpose(ADJACENCY)).tolist()


def test_larger_graphs_keep_their_top_nodes_and_smaller_ones_are_padded(read):
    matrix, (note,) = read(EDGES, nodes=2)
    assert matrix == [[0, 1], [0, 0]]
    assert "kept the 2" in note
    assert read(EDGES, nodes=6) == (np.pad(ADJACENCY, (0, 2)).tolist(), [])


def test_the_size_is_the_largest_graphs_and_applies_to_new_ones(tmp_path):
    folder = write_edges(tmp_path / "graphs")
    (folder / "small.edges").write_text(EDGES)
    (folder / "empty.edges").touch()
    (folder / "0.circles").write_text("circle0 1 2 3")
    data = GraphData(path=str(folder))
    found = data.read()
    assert found.names == [*map(str, range(12)), "small"]
    assert {(matrix.shape, matrix.format, matrix.dtype.name) for matrix in found.matrices} == {
        ((32, 32), "csr", "float32")
    }
    assert "1 file(s) without edges" in found.notes[0]
    new = GraphData(path=str(folder / "small.edges"))
    new.fitted = data.fitted
    assert new.read().shape == (32, 32)


def test_a_cut_off_last_line_is_reported(read):
    assert read(EDGES + "12") == (ADJACENCY, ["graph.edges is cut off at line 5: read the 4 edges before it."])


@pytest.mark.parametrize("line", ["1 2 0.5", "1", "NaN 4", "1.16374E+20,1.01765E+20", "5E+00,3"])
def test_a_bad_line_is_named(read, line):
    with pytest.raises(InputError, match="graph.edges, line 5"):
        read(f"{EDGES}{line}\n{EDGES}")
    with pytest.raises(InputError, match="graph.edges, line 1"):
        read(f"{line}\n{EDGES}")
