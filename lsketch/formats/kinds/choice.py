"""Every kind that reads files, by its name, and which of them suit an input."""

from pathlib import Path

from lsketch.formats import tiff
from lsketch.formats.folders import TIFF_SUFFIXES, is_zarr, list_files, suffix_of
from lsketch.formats.kinds.arrays import HyperReader, MatrixReader
from lsketch.formats.kinds.base import Reader
from lsketch.formats.kinds.graphs import GraphReader, is_edge_list
from lsketch.formats.kinds.reviews import ReviewReader
from lsketch.formats.kinds.video import VideoReader

READERS: dict[str, type[Reader]] = {
    reader.kind: reader for reader in (MatrixReader, VideoReader, HyperReader, ReviewReader, GraphReader)
}


def kinds_that_read(path: Path, shape: tuple[int, int] | None = None) -> list[str]:
    """The kinds that could read this file or folder, by its suffixes: those that match most files first.

    A grey TIFF is matrices, unless as a video it has the `shape` that is wanted. So is plain text, unless it
    holds pairs of ids.
    """
    suffixes = list(map(suffix_of, path.glob("[!.]*") if path.is_dir() and not is_zarr(path) else [path]))
    counts = {
        name: (sum(suffix in kind.suffixes for suffix in suffixes), bool(kind.also_reads & set(suffixes)))
        for name, kind in READERS.items()
    }
    names = [name for name in READERS if any(counts[name])]
    names.sort(key=lambda name: (-counts[name][0], name == "graphs"))
    if not path.exists():
        return names
    preferred = None
    if set(suffixes) & TIFF_SUFFIXES and counts["video"][0] >= counts["matrices"][0]:
        with tiff.open_pages(list_files(path, TIFF_SUFFIXES)[0], []) as (page, *_):
            height, width = page.sides["Y"], page.sides["X"]
        preferred = "video" if shape == (3 * width, height) or (page.is_colour and shape != (height, width)) else None
    elif "graphs" in names and not counts[names[0]][0]:
        preferred = "graphs" if is_edge_list(list_files(path, (), GraphReader.also_reads)[0]) else None
    return sorted(names, key=lambda name: name != preferred)
