"""Every kind of dataset, by the name that configs and checkpoints use for it."""

from pathlib import Path

from lsketch.data.base import MatrixData
from lsketch.data.graphs import GraphData
from lsketch.data.hyper import HyperData
from lsketch.data.matrices import MatrixFiles
from lsketch.data.reviews import ReviewData
from lsketch.data.synthetic import SpikedData, ZipfData
from lsketch.data.video import VideoData

KINDS: dict[str, type[MatrixData]] = {
    data.kind: data for data in (MatrixFiles, VideoData, HyperData, ReviewData, GraphData, SpikedData, ZipfData)
}


def kinds_that_read(path: Path) -> list[str]:
    """The kinds that could read this file or folder, by its suffixes: those that match most files first."""
    suffixes = [file.suffix.lower() for file in (path.glob("[!.]*") if path.is_dir() else [path])]
    counts = {name: sum(suffix in kind.suffixes for suffix in suffixes) for name, kind in KINDS.items()}
    return sorted((name for name in KINDS if counts[name]), key=lambda name: -counts[name])
