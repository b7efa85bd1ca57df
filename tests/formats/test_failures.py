"""Which failures are blamed on the file."""

import json
from pathlib import Path
from types import ModuleType
from unittest import mock

import av
import numpy as np
import pytest
import zarr

from lsketch.data.matrices import MatrixFiles
from lsketch.data.video import VideoData
from lsketch.errors import InputError
from lsketch.formats import video
from lsketch.formats.failures import reading
from tests.tiny_files import write_video


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (mock.patch.object(av, "stream", ModuleType("stream")), AttributeError),
        (mock.patch.object(video, "check_picture", side_effect=DeprecationWarning), DeprecationWarning),
    ],
)
def test_a_library_that_has_changed_is_not_blamed_on_the_file(fault, raised, tmp_path):
    clip = write_video(tmp_path / "clip.mkv")
    with fault, pytest.raises(raised) as caught:
        list(video.read_video(clip, []))
    assert "does not suit an installed library" in caught.value.__notes__[0]


@pytest.mark.parametrize("error", [KeyError("tag"), TypeError("'NoneType' is not iterable"), AttributeError("shape")])
def test_whatever_a_library_raises_on_damaged_bytes_names_the_file(error):
    with pytest.raises(InputError, match="Cannot read a.tif"), reading(Path("a.tif"), "a TIFF file"):
        raise error


def test_a_video_whose_tags_are_not_utf8_is_read(tmp_path):
    clip = write_video(tmp_path / "clip.avi")
    content = clip.read_bytes()
    assert b"Lavf" in content
    clip.write_bytes(content.replace(b"Lavf", b"\xe9\xff\xfe\xe9"))
    assert len(VideoData(path=str(clip)).read()) == 12


def test_a_call_that_fails_inside_a_library_for_damaged_metadata_names_the_file(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=np.ones((3, 4, 5)), zarr_format=2)
    metadata = json.loads((tmp_path / "a.zarr/.zarray").read_text())
    del metadata["shape"]
    (tmp_path / "a.zarr/.zarray").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="Cannot read .*a.zarr"):
        MatrixFiles(path=str(tmp_path / "a.zarr")).read()
