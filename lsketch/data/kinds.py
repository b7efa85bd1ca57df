"""Every kind's DataModule, by the name that configs and checkpoints use for it."""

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
