import csv
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from lsketch import Stream
from tests import tiny_files
from tests.commands import contents, run
from tests.dense_answers import kmeans_cost, optimum, rebuilt


def index(folder="out"):
    with open(Path(folder, "index.csv"), encoding="utf-8") as stream:
        return [(row, dict(np.load(Path(folder, row["file"])))) for row in csv.DictReader(stream)]


def frames():
    return [frame.reshape(24, -1).T.astype(float) for frame in tiny_files.drifting_frames(15)]


def test_a_video_is_solved_without_a_cache_and_the_index_has_the_true_errors(clip, tmp_path, capsys):
    with mock.patch.dict(os.environ, LSKETCH_CACHE=str(tmp_path / "cache")):
        assert run("stream", clip, "--rank", 3, "--out", "out") == 0
    assert not (tmp_path / "cache").exists()
    assert "Solving" in capsys.readouterr().err
    for A, (row, solution) in zip(frames(), index(), strict=True):
        distance = np.linalg.norm(A - rebuilt(solution.values()))
        assert distance < 1.01 * optimum(A, 3)
        assert float(row["error"]) == pytest.approx(distance / np.linalg.norm(A), rel=1e-3)
        assert int(row["passes"]) >= 1


def test_clusters_and_tolerances(clip):
    assert run("stream", clip, "--rank", 3, "--task", "kmeans", "--clusters", 4, "--out", "out") == 0
    (row, solution), A = index()[0], frames()[0]
    assert float(row["error"]) == pytest.approx((kmeans_cost(A, solution["labels"]) / (A**2).sum()) ** 0.5)
    assert run("stream", clip, "--tolerance", 0.1, "--out", "out", "--overwrite") == 0
    assert all(float(row["error"]) <= 0.1 and len(solution["s"]) < 20 for row, solution in index())


@pytest.mark.parametrize(
    "writer", ["write_image_folder", "write_envi", "write_reviews", "write_edges", "write_matrix_folder"]
)
def test_every_kind_of_input_is_found_by_its_suffix(writer, tmp_path):
    source = getattr(tiny_files, writer)(tmp_path / ("in.jsonl" if "reviews" in writer else "in"))
    assert run("stream", source, "--rank", 2, "--out", "out") == 0
    assert len(index()) == 12


def test_an_interrupted_run_keeps_what_it_finished(clip, capsys):
    svd = Stream.svd

    def interrupting(stream, *args, **options):
        if stream.count == 4:
            assert len(index()) == 4  # already on disk
            raise KeyboardInterrupt
        return svd(stream, *args, **options)

    with mock.patch.object(Stream, "svd", interrupting):
        assert run("stream", clip, "--rank", 3, "--out", "out") == 130
    assert len(index()) == 4 == len(list(Path("out").glob("*.npz")))
    assert "is kept" in capsys.readouterr().err


def test_bad_input_loses_no_earlier_result(clip, refused):
    assert run("stream", clip, "--rank", 3, "--out", "out") == 0
    before, stack = contents(Path("out")), tiny_files.drifting_matrices()
    assert "--overwrite" in refused("stream", clip, "--out", "out")
    assert "smaller dimension" in refused("stream", clip, "--rank", 25, "--out", "out", "--overwrite")
    assert "does not exist" in refused("stream", "missing.mp4", "--out", "out", "--overwrite")
    assert contents(Path("out")) == before
    stack[5, 0, 0] = np.inf
    np.save("stack.npy", stack)
    assert "stack-00005" in refused("stream", "stack.npy", "--rank", 3, "--out", "other")
    assert len(index("other")) == 5
