"""What the commands that do not train get by without."""

import pytest

from tests import tiny_files
from tests.commands import python

SCRIPT = """
import sys
from lsketch.cli.main import main
command, *inputs = sys.argv[1:]
for source in inputs:
    assert main([*command.split("|"), source, "--out", source + "-out"]) == 0
print(*{name.partition(".")[0] for name in sys.modules})
"""


@pytest.fixture(scope="module", params=["stream", "apply"])
def imported(request, trained, tmp_path_factory):
    """The packages that a new process holds after the command has run on several kinds of input."""
    folder = tmp_path_factory.mktemp("inputs")
    inputs = [tiny_files.write_video(folder / "clip.mkv"), tiny_files.write_matrix_folder(folder / "npy", rows=96)]
    command = f"apply|{trained.best}"
    if request.param == "stream":
        command = "stream|--rank=2"
        inputs += [tiny_files.write_envi(folder / "cube"), tiny_files.write_edges(folder / "graphs")]
        inputs += [tiny_files.write_reviews(folder / "reviews.jsonl")]
    return set(python("-c", SCRIPT, command, *inputs).stdout.splitlines()[-1].split())


def test_no_library_of_training_is_imported(imported):
    assert "torch" in imported
    assert not imported & {"pytorch_lightning", "lightning_fabric", "torchmetrics", "wandb"}


def test_no_command_needs_pyav_before_it_meets_a_picture():
    commands = ", ".join(f"lsketch.cli.{name}" for name in ("apply", "evaluate", "pca", "stream", "train"))
    assert python("-c", f"import sys, {commands}; print('av' in sys.modules)").stdout.split() == ["False"]
