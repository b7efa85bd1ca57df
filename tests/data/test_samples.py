import pytest

from lsketch.data import samples
from lsketch.data.hyper import HyperData
from lsketch.data.video import VideoData
from lsketch.errors import MissingFileError


def test_no_path_means_the_credited_clip():
    data = VideoData(max_frames=2)
    clip = data.read()
    assert (clip.shape, data.fitted) == ((1920, 360), {"frame_size": [640, 360]})
    assert "bundled sample" in clip.source
    assert "Blender Foundation" in clip.source


@pytest.mark.parametrize("path", ["missing.mp4", "", "http://localhost/clip.mp4"])
def test_a_missing_path_is_never_replaced_by_the_sample(path):
    with pytest.raises(MissingFileError, match="does not exist"):
        VideoData(path=path).read()


def test_no_path_means_the_credited_cube():
    cube = HyperData().read()
    assert (len(cube), cube.shape) == (100, (145, 145))
    assert "Baumgardner" in cube.source
    assert samples.CUBE.stat().st_size <= 3_000_000
